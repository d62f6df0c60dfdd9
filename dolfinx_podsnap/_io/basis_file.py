"""The basis file. docs/reference/formats.md describes its arrays.

Only the first rank opens the file. The dofs pass through it a block at a time, each with a key
by which any partition of the mesh finds it again.
"""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._mesh.basis.pod import Modes
from .._mesh.forms.embedding import Embedding
from .._mesh.parallel.ranks import on_root, raise_on_all_ranks
from .._mesh.statement.inputs import check_space
from .archive import Archive, Format
from .atomic import FilePath
from .dof_keys import dof_keys, has_keys, resolution

_FORMAT = Format("basis", version=2)
# A block has this many numbers (17 MB), so that the first rank never holds the whole basis.
_BLOCK_NUMBERS = 2**21


def write_basis(basis: Modes, path: FilePath) -> None:
    """Write the basis in blocks of dofs, which each rank sends to the first in turn. Collective."""
    space, comm = basis.embedding.space, basis.embedding.comm
    _check_lagrange("The space of a basis to be saved", space)
    unit, walls = resolution(space), len(basis.embedding.walls)
    copies = 1 if basis.duals is None else 2
    keys, length = dof_keys(space, unit), _BLOCK_NUMBERS // (copies * len(basis.rows) + walls + 2)
    blocks = [
        (owner, range(first, min(first + length, owned)))
        for owner, owned in enumerate(comm.allgather(len(keys)))
        for first in range(0, owned, length)
    ]
    header = {
        "basis_id": basis.identifier,
        "inner_product": basis.inner_product or "",
        "eigenvalues": basis.eigenvalues,
        "modes": len(basis.rows),
        "walls": walls,
        "dofs": _count_dofs(space),
        "resolution": unit,
        "blocks": len(blocks),
    }
    if basis.inner_product is None:
        header["duals"] = copies - 1
    with ExitStack() as files:
        with raise_on_all_ranks(comm):
            if comm.rank == 0:
                add = files.enter_context(_FORMAT.create(path))
                add(header)
        for number, (owner, dofs) in enumerate(blocks):
            sent = comm.gather(_block(basis, keys, dofs) if comm.rank == owner else None)
            with raise_on_all_ranks(comm):
                if sent is not None:
                    add({f"{name}_{number}": values for name, values in sent[owner].items()})
        with raise_on_all_ranks(comm):
            files.close()


def _block(basis: Modes, keys: np.ndarray, dofs: range) -> dict[str, np.ndarray]:
    """The file's arrays for a range of this rank's owned dofs."""
    embedding = basis.embedding
    first, last = np.searchsorted(embedding.free, [dofs.start, dofs.stop])
    duals = {} if basis.duals is None else {"duals": basis.duals[:, first:last]}
    return duals | {
        "keys": keys[dofs.start : dofs.stop],
        "lift": embedding.lift.x.array[dofs.start : dofs.stop],
        "walls": embedding.walls[:, dofs.start : dofs.stop],
        "free": np.isin(np.arange(dofs.start, dofs.stop), embedding.free[first:last]),
        "modes": basis.rows[:, first:last],
    }


def read_basis(path: FilePath, V: fem.FunctionSpace) -> Modes:
    """Read a basis onto V, whose dofs may be numbered and distributed in any way. Collective."""
    check_space("V", V)
    _check_lagrange("V", V)
    comm = V.mesh.comm
    with ExitStack() as files:
        with raise_on_all_ranks(comm):
            file: Any = files.enter_context(_FORMAT.open(path)) if comm.rank == 0 else None
        header = on_root(comm, partial(_read_header, file))
        other = f"The basis in {path} belongs to another mesh or space"
        if header["dofs"] != _count_dofs(V):
            raise ValueError(f"{other}: it has {header['dofs']} dofs, and V {_count_dofs(V)}.")
        count = header["modes"] * (1 + header["duals"])
        local = _LocalPart(dof_keys(V, header["resolution"]), count, header["walls"])
        for number in range(header["blocks"]):
            local.take(*on_root(comm, partial(_read_block, file, number, header)))
    if not comm.allreduce((local.found == 1).all(), op=MPI.LAND):
        raise ValueError(f"{other}: V has as many dofs, but in other cells or at other points.")

    embedding = Embedding(V)
    embedding.free, embedding.fixed = np.flatnonzero(local.free), np.flatnonzero(~local.free)
    embedding.lift.x.array[: embedding.owned] = local.lifts[0]
    embedding.walls = local.lifts[1:]
    embedding.lift.x.scatter_forward()
    rows, product = local.modes.compress(local.free, axis=1), header["inner_product"] or None
    rows, duals = np.split(rows, 2) if header["duals"] else (rows, None)
    return Modes(
        embedding=embedding,
        rows=rows,
        eigenvalues=header["eigenvalues"],
        inner_product=product,
        identifier=header["basis_id"],
        duals=duals,
    )


class _LocalPart:
    """Picks from each block the dofs that this rank owns. Each array has a column for each.

    Attributes:
        found: How often the dof's key has occurred. It must end at one.
        free: Whether the dof is free of Dirichlet conditions.
        lifts: The constant Dirichlet lift, and then those of the time-dependent Dirichlet values.
        modes: The modes, and then their duals if the file has any.
    """

    def __init__(self, keys: np.ndarray, modes: int, walls: int) -> None:
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]
        self.found, self.free = np.zeros(len(keys), dtype=int), np.zeros(len(keys), dtype=bool)
        self.lifts, self.modes = np.zeros((1 + walls, len(keys))), np.zeros((modes, len(keys)))

    def take(
        self, keys: np.ndarray, lifts: np.ndarray, free: np.ndarray, modes: np.ndarray
    ) -> None:
        place = np.searchsorted(self._sorted, keys)
        mine = place < np.searchsorted(self._sorted, keys, side="right")
        dofs = self._order[place[mine]]
        np.add.at(self.found, dofs, 1)
        self.lifts[:, dofs], self.free[dofs] = lifts[:, mine], free[mine]
        self.modes[:, dofs[free[mine]]] = modes[:, mine[free]]


def _read_header(file: Archive) -> dict[str, Any]:
    header = {name: file.scalar(name, int) for name in ("modes", "dofs", "blocks")}
    header |= {name: file.scalar(name, str) for name in ("basis_id", "inner_product")}
    header |= {"resolution": file.scalar("resolution")}
    header |= {"eigenvalues": file.array("eigenvalues", "eigenvalues")}
    header |= {"walls": file.scalar("walls", int) if file.version > 1 else 0}
    own_product = file.version > 1 and not header["inner_product"]
    header |= {"duals": own_product and bool(file.scalar("duals", int))}
    if file.version > 1:  # Check the count against an array before memory is allocated for it.
        file.array("walls_0", header["walls"], "length of block 0")
    file.require(0 <= header["modes"] <= len(header["eigenvalues"]), "modes is out of range")
    file.require(header["inner_product"] in ("L2", "H1", ""), "inner_product is unknown")
    file.require(header["resolution"] > 0, "resolution is not positive")
    return header


def _read_block(file: Archive, number: int, header: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """One block's keys, lifts, mask of free dofs and modes, as `_LocalPart.take` needs them."""
    keys = file.array(f"keys_{number}", f"length of block {number}", kind=int)
    lifts = file.array(f"lift_{number}", len(keys))[None]
    if file.version > 1:
        lifts = np.vstack([lifts, file.array(f"walls_{number}", header["walls"], len(keys))])
    free = file.array(f"free_{number}", len(keys), kind=bool)
    names = ("modes", "duals") if header["duals"] else ("modes",)
    rows = [file.array(f"{name}_{number}", header["modes"], int(free.sum())) for name in names]
    return keys, lifts, free, np.concatenate(rows)


def _count_dofs(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def _check_lagrange(name: str, space: fem.FunctionSpace) -> None:
    if not has_keys(space):
        raise ValueError(f"{name} must be a Lagrange space whose dofs are values at points.")
