"""Names for the dofs that depend on the mesh's geometry alone.

Global dof numbers change with the number of ranks. So do cell numbers, once a mesh has been
refined or written to a file. A key is instead a hash of the cells around a dof and of its place
in them, so equal keys also show that two meshes are the same.
"""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np
from dolfinx import fem, la

from .._mesh.parallel.ranks import largest
from .._mesh.releases import cell_nodes, interpolation_points


def has_keys(space: fem.FunctionSpace) -> bool:
    """Whether the dofs are values at points of a Lagrange element."""
    element = space.ufl_element()
    lagrange = not element.is_mixed and element.element_family == basix.ElementFamily.P
    return lagrange and space.element.interpolation_ident and not len(space.component())


def resolution(space: fem.FunctionSpace) -> float:
    """A length to which coordinates can be rounded, well above their round-off. Collective.

    It is a power of two, about 2⁻³⁶ of the largest coordinate.
    """
    reach = largest(space.mesh.comm, np.abs(space.mesh.geometry.x))
    return float(2.0 ** (np.frexp(reach)[1] - 36))


def dof_keys(space: fem.FunctionSpace, unit: float) -> np.ndarray:
    """A key for each dof that this rank owns, with coordinates rounded to ``unit``. Collective."""
    mesh, dofmap = space.mesh, space.dofmap
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = np.zeros(len(mesh.geometry.x), dtype=np.uint64)
    for coordinate in mesh.geometry.x.T:
        nodes = _mix(nodes + (np.rint(coordinate / unit) + 0.0).view(np.uint64))  # no -0.0
    nodes = nodes[cell_nodes(mesh)[:cells]]

    # Sums do not depend on the order of a cell's vertices, nor on that of the cells.
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    weights = linear.tabulate(0, interpolation_points(space))[0, :, :, 0]
    places = nodes[:, : linear.dim] @ np.rint(np.abs(weights.T) * 2**20).astype(np.uint64)
    in_cell = _mix(places + _mix(nodes.sum(axis=1))[:, None])

    # A dof's key sums its hashes over all its cells, also on other ranks. The ghost update adds
    # floats, so each hash is split into halves of 32 bits, whose sums are exact.
    sums = la.vector(dofmap.index_map, 2)
    halves = np.stack([in_cell >> 32, in_cell & 0xFFFFFFFF], axis=-1)
    np.add.at(sums.array.reshape(-1, 2), dofmap.list[:cells], halves.astype(float))
    sums.scatter_reverse(la.InsertMode.add)
    high, low = sums.array.reshape(-1, 2)[: dofmap.index_map.size_local].astype(np.uint64).T
    components = np.arange(dofmap.index_map_bs, dtype=np.uint64)
    return (((high << 32) + low)[:, None] + components).ravel().view(np.int64)


def _mix(values: np.ndarray) -> np.ndarray:
    """Hash by one step of SplitMix64. Saved files depend on it, so it must never change."""
    values = values + 0x9E3779B97F4A7C15
    values = (values ^ (values >> 30)) * 0xBF58476D1CE4E5B9
    values = (values ^ (values >> 27)) * 0x94D049BB133111EB
    return values ^ (values >> 31)
