"""Versioned ``.npz`` files: written atomically, and checked as they are read."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from .atomic import FilePath, read_path, replacing

_KINDS = {float: "f", int: "iu", bool: "b", str: "U"}


@dataclass(frozen=True)
class Format:
    """What a file holds, such as ``"model"``, and the newest version of its layout."""

    content: str
    version: int

    @property
    def name(self) -> str:
        return f"dolfinx_podsnap {self.content}"

    @contextmanager
    def create(self, path: FilePath) -> Iterator[Callable[[Mapping[str, Any]], None]]:
        """Open a new file, and yield a function that adds arrays, so that they need not coexist."""
        with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

            def add(arrays: Mapping[str, Any]) -> None:
                for name, values in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)

            add({"format": self.name, "version": self.version})
            yield add

    @contextmanager
    def open(self, path: FilePath) -> Iterator[Archive]:
        with open(read_path(path), "rb") as file:
            yield Archive(self, path, file)


class Archive:
    """An open file of some `Format`. Whatever is wrong with it raises ``ValueError``."""

    def __init__(self, expected: Format, path: FilePath, file: BinaryIO) -> None:
        self._path, self._sizes = path, dict[str, int]()
        foreign = f"{path} is not a {expected.name} file"
        if not b"PK".startswith(file.read(2)):
            raise ValueError(f"{foreign}: it is not an .npz archive.")
        with self._unpacking("its table of contents"):
            self._zip = zipfile.ZipFile(file)
        if "format.npy" not in self._zip.namelist():
            raise ValueError(f"{foreign}: it has no array named format.")
        if (found := str(self._load("format"))) != expected.name:
            raise ValueError(f"{foreign}: its format is {found!r:.60}.")
        self.version = self.scalar("version", int)
        self.require(self.version >= 1, "its version is not positive")
        if self.version > expected.version:
            raise ValueError(
                f"{path} has format version {self.version}, but this release reads versions up to "
                f"{expected.version}. Upgrade dolfinx_podsnap."
            )

    def array(self, name: str, *shape: int | str, kind: type = float) -> np.ndarray:
        """Read an array, and check its type, its shape and that it is finite.

        A string in ``shape`` names a size that must be the same wherever it occurs in the file.
        """
        values = self._load(name)
        self.require(values.dtype.kind in _KINDS[kind], f"{name} has the type {values.dtype}")
        wanted = tuple(
            self._sizes.setdefault(size, found) if isinstance(size, str) else size
            for size, found in zip(shape, values.shape)
        )
        fits = values.ndim == len(shape) and values.shape == wanted
        self.require(fits, f"the shape {values.shape} of {name} does not fit the other arrays")
        self.require(kind is not float or np.isfinite(values).all(), f"{name} is not finite")
        return values.astype(kind, copy=False)

    def scalar(self, name: str, kind: type = float) -> Any:
        return self.array(name, kind=kind).item()

    def require(self, condition: Any, fault: str) -> None:
        """Unless ``condition`` holds, raise a ValueError that names the file and the ``fault``."""
        if not condition:
            raise ValueError(f"{self._path} is damaged: {fault}.")

    def _load(self, name: str) -> np.ndarray:
        self.require(f"{name}.npy" in self._zip.namelist(), f"the array {name} is missing")
        with self._unpacking(f"the array {name}"):
            # Reading to the end verifies the checksum, before NumPy trusts the header.
            data = io.BytesIO(self._zip.read(f"{name}.npy"))
            return np.lib.format.read_array(data, allow_pickle=False)

    @contextmanager
    def _unpacking(self, part: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on bad bytes
            raise ValueError(
                f"{self._path} is truncated or damaged: {part} cannot be read ({error})."
            ) from error
