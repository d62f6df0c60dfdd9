"""Good conductors that touch only at a vertex or, in 3D, along an edge.

The exact solution there goes like r^λ, with λ near ``√(k_low / k_high)``, and the contact conducts
about as well as a material of ``√(k_low k_high)`` would (Dykhne's law for a checkerboard). The
shared dofs conduct like k_high at every degree, so no richer space shows this error. Instead, the
conductivity of the cells at the contact is lowered until they conduct as the exact contact does.
A conductor that touches a Dirichlet boundary in the same way is such a contact too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from ..forms.assembler import Assembler
from ..forms.embedding import Embedding
from ..parallel.workspace import Workspace
from ..statement.lowering import lowered
from ..statement.regions import outer_dofs
from ..statement.statement import Statement
from .walls import held_dofs

# A square of some material conducts this many times as well as a shared vertex of degree 2 in it.
# It is fitted to checkerboards. A contrast below its square needs no correction.
_RESISTANCE = 3.4
_INSULATOR = 1e-8  # of the best conductivity at a vertex; it stands for the void between two parts


@dataclass(frozen=True)
class Contacts:
    """A problem whose contacts are weakened, and the DG0 factor on its conductivity."""

    problem: Statement
    factor: fem.Function

    def shares(self, indicators: fem.Function) -> np.ndarray:
        """Weights that add up to one over the weakened cells, in the ratios of ``indicators``."""
        weights = (self.factor.x.array < 1) * (indicators.x.array + np.finfo(float).tiny ** 0.5)
        owned = self.factor.function_space.dofmap.index_map.size_local
        return weights / self.problem.comm.allreduce(weights[:owned].sum())


def weakened_contacts(problem: Statement, state: fem.Function, work: Workspace) -> Contacts | None:
    """None if there is no contact. A nonlinear problem is judged at ``state``. Collective."""
    mesh = problem.V.mesh
    if mesh.topology.dim == 1:
        return None
    cells = Embedding(fem.functionspace(mesh, ("DG", 0)))
    stiffness = lowered(problem.form("stiffness"))
    conductivity = _conductivity(problem, stiffness, state, Assembler(work, cells))
    caps = _caps(problem, conductivity)
    is_weakened = conductivity > caps
    if not problem.comm.allreduce(int(is_weakened.sum())):
        return None
    factor = cells.field(np.divide(caps, conductivity, out=np.ones(len(caps)), where=is_weakened))
    gradient = ufl.grad(ufl.TestFunction(problem.V))
    integrals = [
        part.reconstruct(ufl.replace(part.integrand(), {gradient: factor * gradient}))
        if part.integral_type() == "cell"
        else part
        for part in stiffness.integrals()
    ]
    forms = problem.forms | {"stiffness": ufl.Form(integrals)}
    return Contacts(replace(problem, forms=forms), factor)


def _conductivity(
    problem: Statement, stiffness: ufl.Form, state: fem.Function, by_cell: Assembler
) -> np.ndarray:
    """The mean over each owned cell of the trace of k, for the term ``∇v · k ∇y``."""
    y, v, mesh = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V), problem.V.mesh
    now = {problem.state: state, problem.time: fem.Constant(mesh, problem.T / 2)}
    now.pop(None, None)
    # Literal vectors belong to no mesh, so a second derivative of them could not be taken.
    axes = [fem.Constant(mesh, axis) for axis in np.eye(mesh.geometry.dim)]
    one, zero, integrals = by_cell.test, fem.Constant(mesh, 0.0), []
    for part in stiffness.integrals_by_type("cell"):
        trace = zero * one
        for axis in axes:
            gradients = {ufl.grad(y): axis, ufl.grad(v): axis * one, y: zero, v: zero * one}
            trace += ufl.replace(ufl.replace(part.integrand(), gradients), now)
        integrals.append(part.reconstruct(trace))
    volumes = by_cell.vectors("V", one * by_cell.dx)()
    if not integrals:
        return np.zeros(len(volumes))
    return np.abs(by_cell.vectors("stiffness", ufl.Form(integrals))()) / volumes


def _caps(problem: Statement, conductivity: np.ndarray) -> np.ndarray:
    """For each owned cell, the conductivity that it may keep; infinite away from any contact."""
    mesh, comm = problem.V.mesh, problem.comm
    linear = fem.functionspace(mesh, ("Lagrange", 1))
    vertices = linear.dofmap.list[: len(conductivity)]
    bcs = [wall.bc for wall in (*problem.walls, *problem.controlled_walls.values())]
    fixed = np.concatenate([np.zeros(0, dtype=np.int32), *(bc.dof_indices()[0] for bc in bcs)])
    is_held = held_dofs(linear, problem.V, fixed)

    # Only a vertex on an interface or on the boundary can be a contact. Its cells may lie on
    # several ranks, so these few are collected on all.
    def mean_around(values: np.ndarray) -> np.ndarray:
        sums = la.vector(linear.dofmap.index_map, 2)
        np.add.at(sums.array.reshape(-1, 2), vertices, np.c_[values, 1 + 0 * values][:, None])
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array[::2] / np.maximum(sums.array[1::2], 1)

    arithmetic = mean_around(conductivity)
    geometric = np.exp(mean_around(np.log(conductivity + np.finfo(float).tiny)))
    is_candidate = is_held | (arithmetic > 1.01 * geometric)
    is_candidate[outer_dofs(linear)] = True
    near = np.flatnonzero(is_candidate[vertices].any(axis=1))
    numbers = linear.dofmap.index_map.local_to_global(np.arange(len(is_held), dtype=np.int32))
    local = numbers[vertices[near]], conductivity[near], is_held[vertices[near]]
    all_vertices, all_k, all_held = map(np.concatenate, zip(*comm.allgather(local)))
    facets = basix.topology(mesh.basix_cell())[-2]
    by_corner = _corner_caps(all_vertices, all_k, all_held, np.array(facets))
    first = sum(comm.allgather(len(near))[: comm.rank])
    own = np.where(is_candidate[vertices[near]], by_corner[first : first + len(near)], np.inf)
    caps = np.full(len(conductivity), np.inf)
    caps[near] = own.min(axis=1, initial=np.inf)
    return caps


def _corner_caps(
    vertices: np.ndarray, conductivity: np.ndarray, is_held: np.ndarray, facets: np.ndarray
) -> np.ndarray:
    """For each corner of each cell, the cap ``_RESISTANCE √(k k_bridge)`` at that vertex.

    Heat goes round a vertex through the facets that meet in it. The *bridge* of a cell is the
    least conductivity on its best such path to the best conductor there, or to a Dirichlet facet.

    Args:
        vertices, is_held: The number of each cell's vertices, and whether they are Dirichlet dofs.
        conductivity: That of each cell.
        facets: The corners of each facet of the reference cell, as rows.
    """
    vertex = np.unique(vertices, return_inverse=True)[1].ravel()  # of each corner
    k = np.repeat(conductivity, vertices.shape[1])
    # A passage is one corner of one facet. The two cells at that facet have it in common.
    corner = np.arange(vertices.size).reshape(vertices.shape)[:, facets]
    keys = np.sort(vertices[:, facets], axis=2).reshape(-1, facets.shape[1])
    facet = np.unique(keys, axis=0, return_inverse=True)[1].reshape(*corner.shape[:2], 1)
    passage = np.unique(facet * len(vertex) + vertex[corner], return_inverse=True)[1].ravel()

    order = np.lexsort([k, vertex])
    best = order[np.diff(vertex[order], append=-1) != 0]  # one corner at each vertex
    starts = np.append(best[~is_held.ravel()[best]], corner[is_held[:, facets].all(axis=2)])
    bridge, before, corner = _INSULATOR * k[best][vertex], np.zeros(0), corner.ravel()
    bridge[starts] = k[starts]
    while not np.array_equal(bridge, before):
        before, through = bridge.copy(), np.zeros(len(passage))
        np.maximum.at(through, passage, bridge[corner])
        np.maximum.at(bridge, corner, np.minimum(through[passage], k[corner]))

    caps = np.zeros(len(best))
    is_cut_off = k > _RESISTANCE**2 * bridge
    np.maximum.at(caps, vertex[is_cut_off], _RESISTANCE * np.sqrt(k * bridge)[is_cut_off])
    return np.where(caps > 0, caps, np.inf)[vertex].reshape(vertices.shape)
