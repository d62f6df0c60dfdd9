"""Writing a plant, an estimator or a controller as C99, or as an FMI 2.0 unit."""

from __future__ import annotations

from ..._io.atomic import FilePath, read_path, replacing
from .c_code import c_files, identifier
from .fmu import fmu_archive
from .unit import Unit


def export(path: FilePath, unit: Unit) -> None:
    """Write the file that the suffix asks for. Each file appears whole or not at all."""
    target = read_path(path)
    if target.suffix.lower() == ".fmu":
        files = {target: fmu_archive(unit, identifier(target.stem))}
    elif target.suffix == ".c":
        if not target.stem.isprintable() or any(x in target.stem for x in ('"', "\\", "??")):
            raise ValueError(f"C cannot include a header named after {target.name!r}; rename it.")
        header = target.with_suffix(".h")
        texts = c_files(unit, identifier(target.stem), header.name)
        files = {file: text.encode() for file, text in zip((target, header), texts)}
    else:
        raise ValueError(f"path must end in .c or .fmu, not be {target.name!r}.")
    for file, content in files.items():
        with replacing(file) as stream:
            stream.write(content)
