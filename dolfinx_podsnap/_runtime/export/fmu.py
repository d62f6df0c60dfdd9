"""An FMI 2.0 unit for co-simulation: its description, its sources and, if possible, a binary."""

from __future__ import annotations

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from itertools import accumulate, count
from pathlib import Path
from string import Template
from xml.etree import ElementTree

from .c_code import c_files, numbers, template, with_prefix
from .unit import Unit

_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_STATUS = "0: optimal, 1: reading skipped, 2: limit violated, 3: infeasible, 4: iteration limit"
# XML cannot hold some of these characters, and FMI allows none of them in a name.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def fmu_archive(unit: Unit, prefix: str) -> bytes:
    """The content of the ``.fmu`` file. The same unit always gives the same sources and GUID."""
    names = f"{prefix}_model.c", f"{prefix}_model.h"
    sources = dict(zip(names, c_files(unit, prefix, names[1])))
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, sources[names[0]])}}}"
    sources[f"{prefix}_fmu.c"] = _interface(unit, prefix, names[1], guid)
    compiled = [name for name in sources if name.endswith(".c")]
    entries = {"modelDescription.xml": _description(unit, prefix, guid, compiled)}
    entries |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    entries |= _binary(sources, compiled, prefix)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in entries.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16  # It is a regular file that all may read.
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _interface(unit: Unit, prefix: str, header: str, guid: str) -> str:
    """The functions of the standard. ``unit.inputs`` has its optional groups last."""
    groups = unit.inputs + unit.outputs
    firsts = list(accumulate((len(group.names) for group in groups), initial=0))
    arrays = {group.key: f"values + {first}" for group, first in zip(groups, firsts)}
    return Template(with_prefix(template("fmu.c"), prefix)).substitute(
        header=header,
        guid=guid,
        reals=firsts[-1],
        inputs=firsts[len(unit.inputs)],
        first_optional=sum(len(group.names) for group in unit.inputs if not group.is_optional),
        integers=int(unit.kind == "controller"),
        starts="\n" + numbers([start for group in groups for start in group.starts]),
        step=with_prefix(unit.step.format(**arrays), prefix),
        show=with_prefix(unit.show.format(**arrays), prefix),
    )


def _description(unit: Unit, prefix: str, guid: str, sources: list[str]) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=prefix,
        guid=guid,
        description=f"A communication step must be a multiple of {unit.dt!r}.",
        generationTool="dolfinx_podsnap",
        variableNamingConvention="flat",
    )
    kind = add(
        root, "CoSimulation", modelIdentifier=prefix, canNotUseMemoryManagementFunctions="true"
    )
    files = add(kind, "SourceFiles")
    for name in sources:
        add(files, "File", name=name)
    add(add(root, "LogCategories"), "Category", name="logStatusError")
    times = {"startTime": 0.0, "stopTime": unit.steps * unit.dt, "stepSize": unit.dt}
    add(root, "DefaultExperiment", {key: repr(value) for key, value in times.items()})

    reals = [
        (name + group.suffix, causality, group.description, float(start))
        for causality, groups in (("input", unit.inputs), ("output", unit.outputs))
        for group in groups
        for name, start in zip(group.names, group.starts)
    ]
    own = {*unit.names["CONTROLS"], *unit.names["SENSORS"]}
    *names, status = _distinct([*(name for name, *_ in reals), "status"], own)
    variables = add(root, "ModelVariables")
    for reference, (name, (_, causality, description, start)) in enumerate(zip(names, reals)):
        attributes = {"name": name, "valueReference": str(reference), "causality": causality}
        variable = add(variables, "ScalarVariable", attributes, description=description)
        add(variable, "Real", {"start": repr(start)} if causality == "input" else {})
    if unit.kind == "controller":
        attributes = {"name": status, "valueReference": "0", "causality": "output"}
        variable = add(variables, "ScalarVariable", attributes, variability="discrete")
        variable.set("description", _STATUS)
        add(variable, "Integer")
    outputs = [str(i) for i, x in enumerate(variables, 1) if x.get("causality") == "output"]
    structure = add(root, "ModelStructure")
    for section in ("Outputs", "InitialUnknowns") if outputs else ():
        unknowns = add(structure, section)
        for index in outputs:  # An output changes only in a step, and never with an input.
            add(unknowns, "Unknown", index=index, dependencies="")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _distinct(names: list[str], own: set[str]) -> list[str]:
    """Names that FMI allows. One that is taken gets a number, and the user's own come first."""
    wanted = [_UNPRINTABLE.sub(lambda x: ascii(x[0])[1:-1], name) for name in names]
    found: dict[int, str] = {}
    for index in sorted(range(len(names)), key=lambda index: names[index] not in own):
        name = wanted[index]
        if name in found.values():
            numbered = (f"{name}_{number}" for number in count(2))
            name = next(x for x in numbered if x not in wanted and x not in found.values())
        found[index] = name
    return [found[index] for index in range(len(names))]


def _binary(sources: dict[str, str], compiled: list[str], prefix: str) -> dict[str, bytes]:
    """The shared library for this machine, by its path in the archive; or none, with a warning."""
    command = shlex.split(os.environ.get("CC", ""))
    command = command or [x for x in ("cc", "gcc", "clang") if shutil.which(x)][:1]
    reason = "no C compiler was found; set CC"
    if sys.platform not in _PLATFORMS:
        reason = f"FMI 2.0 has no folder for {sys.platform}"
    elif command and shutil.which(command[0]):
        system, suffix = _PLATFORMS[sys.platform]
        options = [
            "-std=c99",
            "-O2",
            "-shared",
            "-fPIC",
            "-fvisibility=hidden",
            "-o",
            prefix + suffix,
        ]
        with tempfile.TemporaryDirectory() as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text, encoding="utf-8")
            run = subprocess.run(
                [*command, *options, *compiled, "-lm"],
                cwd=folder,
                capture_output=True,
                text=True,
                errors="replace",
            )
            if run.returncode == 0 and (library := Path(folder, prefix + suffix)).exists():
                bits = 64 if sys.maxsize > 2**32 else 32
                return {f"binaries/{system}{bits}/{library.name}": library.read_bytes()}
        reason = f"{command[0]} failed: {run.stderr.strip()[:500]}"
    warnings.warn(f"The FMU has sources but no binary, since {reason}.", stacklevel=5)
    return {}
