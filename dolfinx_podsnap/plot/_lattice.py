"""Values at a few points of every cell, gathered on the first rank for drawing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

from .._mesh.forms.embedding import Embedding
from .._mesh.parallel.ranks import raise_on_all_ranks
from .._mesh.statement.clocked import clocked
from .._mesh.statement.compiler import compiled_expression
from .._mesh.statement.regions import owned_cells
from ._faces import check_face, surface_facets, visible

__all__ = ["Lattice", "clocked", "gathered", "vertices"]


class Lattice:
    """Evenly spaced points in each cell, as many as the space's degree can tell apart.

    Of a solid, only the cells at its surface have any. Collective. On all ranks but the first its
    arrays are empty.

    Attributes:
        points: A row for each coordinate. In 1D they increase.
        triangles: Triples of points that tile a mesh of 2D cells, or the surface of a solid.
        shown: The coordinates that are drawn. A face leaves out the one along which it is seen.
    """

    def __init__(self, embedding: Embedding, face: Any = None) -> None:
        """``face`` is a measure of outer facets, or a side such as ``"+z"``."""
        self._mesh = domain = embedding.space.mesh
        self._jit_options = embedding.jit_options
        topology, degree = domain.topology, embedding.space.ufl_element().degree
        self._cells = owned_cells(domain)
        self._reference = basix.create_lattice(
            domain.basix_cell(), degree, basix.LatticeType.equispaced, True
        )
        with raise_on_all_ranks(domain.comm):
            check_face(face, domain)
        if topology.dim == 3:
            self._cells, sides = surface_facets(domain, face).T.copy()
            tiles = _facet_tiles(domain.basix_cell(), self._reference)
        elif topology.dim == 2:
            sides, tiles = np.zeros_like(self._cells), [Delaunay(self._reference).simplices]
        x = self._evaluator(ufl.SpatialCoordinate(domain))().reshape(-1, domain.geometry.dim).T
        self._order = np.argsort(x[0]) if topology.dim == 1 else np.arange(x.shape[1])
        if topology.dim == 1:
            # Neighbouring cells share a point, and contours need increasing ones.
            gaps = np.diff(x[0, self._order], prepend=-np.inf)
            self._order = self._order[gaps > 1e-14 * np.abs(x).max(initial=0)]
        else:
            sides = gathered(domain.comm, sides)
            firsts = np.arange(0, x.shape[1], len(self._reference))[:, None, None]
            by_side = [(firsts[sides == k] + tile).reshape(-1, 3) for k, tile in enumerate(tiles)]
            self.triangles = np.concatenate(by_side)
        self.points, self.shown = x[:, self._order], list(range(len(x)))
        if face is not None:
            self._keep_face(face)

    def normals(self) -> np.ndarray:
        """For a solid's whole surface: each triangle's outward normal, of twice its area."""
        corners, per_cell = self.points.T[self.triangles], len(self._reference)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        centres = self.points.T.reshape(-1, per_cell, 3).mean(axis=1)
        outwards = corners.mean(axis=1) - centres[self.triangles[:, 0] // per_cell]
        return normals * np.sign(np.sum(normals * outwards, axis=1, keepdims=True))

    def _keep_face(self, face: Any) -> None:
        """Keep the triangles that face the viewer, the farthest first, and only their points."""
        with raise_on_all_ranks(self._mesh.comm):
            axis, kept = 2, np.zeros(0, dtype=int)
            if self._mesh.comm.rank == 0:
                axis, kept = visible(
                    self.points.T[self.triangles].mean(axis=1), self.normals(), face
                )
        self._order, numbers = np.unique(self.triangles[kept], return_inverse=True)
        self.points, self.triangles = self.points[:, self._order], numbers.reshape(-1, 3)
        self.shown.remove(axis)

    def sampler(self, scalar: Any) -> Callable[[], np.ndarray]:
        """A collective function that gives the expression's present values at the points."""
        # A plain number belongs to no mesh, which an Expression needs.
        zero = fem.Constant(self._mesh, 0.0) * ufl.SpatialCoordinate(self._mesh)[0]
        evaluate = self._evaluator(scalar + zero)
        return lambda: evaluate()[self._order]

    def _evaluator(self, item: Any) -> Callable[[], np.ndarray]:
        comm = self._mesh.comm
        expression = compiled_expression(item, self._mesh, self._reference, self._jit_options)
        return lambda: gathered(comm, expression.eval(self._mesh, self._cells).ravel())


def vertices(embedding: Embedding) -> np.ndarray:
    """The increasing nodes of a 1D mesh, on the first rank. Collective."""
    return np.unique(gathered(embedding.comm, embedding.space.mesh.geometry.x[:, 0]))


def gathered(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.gather(local) or [np.zeros(0)])


def _facet_tiles(cell: basix.CellType, points: np.ndarray) -> list[np.ndarray]:
    """For each facet of the reference cell, triples of the points on it that tile it."""
    tiles = []
    for corners in basix.topology(cell)[2]:
        origin, *others = basix.geometry(cell)[corners[:3]]
        edges = np.array(others) - origin
        on_facet = np.flatnonzero(np.abs((points - origin) @ np.cross(*edges)) < 1e-9)
        tiles.append(
            on_facet[Delaunay((points[on_facet] - origin) @ np.linalg.pinv(edges)).simplices]
        )
    return tiles
