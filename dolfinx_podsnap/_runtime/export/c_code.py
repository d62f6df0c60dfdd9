"""The C source and the header of a unit: its numbers, followed by fixed templates.

The templates are C with the prefixes ``unit_`` and ``UNIT_``, which the export's own name replaces.
The user's names appear only inside string literals, with every special character escaped.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable
from importlib.resources import files
from string import Template

import numpy as np

from .unit import Unit

_TYPES = {"float64": "real", "int32": "int", "int64": "long", "uint32": "position"}
_LONGEST_NAME = 4095  # C99 promises string literals of no more bytes than this.


def template(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


def identifier(stem: str) -> str:
    """A C identifier that resembles a file's name."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")[:40]
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def with_prefix(code: str, prefix: str) -> str:
    return re.sub(
        r"\b(unit|UNIT)_", lambda x: f"{prefix.upper() if x[1].isupper() else prefix}_", code
    )


def c_files(unit: Unit, prefix: str, header: str) -> tuple[str, str]:
    """The source and the header. The source includes the header by the given name."""
    return _source(unit, prefix, header), _header(unit, prefix)


def _header(unit: Unit, prefix: str) -> str:
    definitions = [f"#define {prefix.upper()}_STEP {unit.dt!r} /* The length of a step. */"]
    for kind, names in unit.names.items():
        listed = "".join(f"\n   {index}: {_literal(name)}" for index, name in enumerate(names))
        definitions.append(
            f"\n/* The {kind.lower()}, in the order of their arrays:{listed or ' none.'} */\n"
            f"#define {prefix.upper()}_{kind} {len(names)}\n"
            f"extern const char *const {prefix}_{kind.lower()}_names[];"
        )
    members = [
        f"  {kind} {name}{'' if length is None else f'[{length}]'};"
        for name, (kind, length) in unit.members.items()
    ]
    parts = [unit.kind, *(["kalman"] if "kalman" in unit.templates else [])]
    return Template(with_prefix(template("header.h"), prefix)).substitute(
        definitions="\n".join(definitions),
        members=with_prefix("\n".join(members), prefix),
        declarations=with_prefix("\n".join(template(f"{part}.h") for part in parts), prefix),
    )


def _source(unit: Unit, prefix: str, header: str) -> str:
    lines = [f"/* This {unit.kind} was written by dolfinx_podsnap. See its header. */\n"]
    lines += [f'#include "{header}"\n', with_prefix(template("preamble.c"), prefix)]
    counts = {kind: len(names) for kind, names in unit.names.items()}
    for name, value in (counts | unit.constants).items():
        lines.append(f"#define {name} {value if isinstance(value, int) else f'((real){value!r})'}")
    if positions := [array.max(initial=0) for array in unit.arrays.values() if array.dtype == "u4"]:
        lines.append(
            f"\ntypedef unsigned {'short' if max(positions) < 2**16 else 'long'} position;"
        )
    for kind, names in unit.names.items():
        literals = ",\n  ".join([*map(_literal, names), "NULL"])
        lines.append(f"\nconst char *const {prefix}_{kind.lower()}_names[] = {{\n  {literals}}};")
    for name, array in unit.arrays.items():
        lines.append(
            f"\nstatic const {_TYPES[array.dtype.name]} {name}[] = {{\n{numbers(array)}}};"
        )
    lines += ["", *(with_prefix(template(f"{part}.c"), prefix) for part in unit.templates)]
    return "\n".join(lines)


def numbers(values: Iterable[float] | np.ndarray) -> str:
    """The entries of an initialiser, to all their digits. An empty array gets one zero."""
    entries = [repr(value) for value in np.ravel(np.asarray(values)).tolist()] or ["0"]
    rows = (", ".join(entries[first : first + 4]) for first in range(0, len(entries), 4))
    return textwrap.indent(",\n".join(rows), "  ")


def _literal(name: str) -> str:
    """A string literal in UTF-8 that is safe inside a comment too."""
    data = name.encode(errors="backslashreplace")[:_LONGEST_NAME]
    safe = re.sub(rb"[^A-Za-z0-9 _.,:;+()\[\]=-]", lambda x: b"\\%03o" % x[0][0], data)
    return f'"{safe.decode()}"'
