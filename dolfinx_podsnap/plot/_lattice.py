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

from .._assembly.embedding import Embedding
from .._problem.clocked import clocked

__all__ = ["Lattice", "clocked", "vertices"]


class Lattice:
    """Evenly spaced points in each cell, as many as the space's degree can tell apart.

    Collective. On all ranks but the first its arrays are empty.

    Attributes:
        points: A row for each coordinate. In 1D they increase.
        triangles: In 2D, triples of points that tile the mesh.
    """

    def __init__(self, embedding: Embedding) -> None:
        self._mesh = embedding.space.mesh
        topology, degree = self._mesh.topology, embedding.space.ufl_element().degree
        self._cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        self._reference = basix.create_lattice(
            self._mesh.basix_cell(), degree, basix.LatticeType.equispaced, True
        )
        x = self._evaluator(ufl.SpatialCoordinate(self._mesh))().reshape(-1, topology.dim).T
        self._order = np.argsort(x[0]) if topology.dim == 1 else np.arange(x.shape[1])
        if topology.dim == 1:
            # Neighbouring cells share a point, and contours need increasing ones.
            gaps = np.diff(x[0, self._order], prepend=-np.inf)
            self._order = self._order[gaps > 1e-14 * np.abs(x).max(initial=0)]
        else:
            firsts = np.arange(0, x.shape[1], len(self._reference))[:, None, None]
            self.triangles = (firsts + Delaunay(self._reference).simplices).reshape(-1, 3)
        self.points = x[:, self._order]

    def sampler(self, scalar: Any) -> Callable[[], np.ndarray]:
        """A collective function that gives the expression's present values at the points."""
        # A plain number belongs to no mesh, which an Expression needs.
        zero = fem.Constant(self._mesh, 0.0) * ufl.SpatialCoordinate(self._mesh)[0]
        evaluate = self._evaluator(scalar + zero)
        return lambda: evaluate()[self._order]

    def _evaluator(self, item: Any) -> Callable[[], np.ndarray]:
        comm = self._mesh.comm
        expression = fem.Expression(item, self._reference, comm=comm)
        return lambda: _gathered(comm, expression.eval(self._mesh, self._cells).ravel())


def vertices(embedding: Embedding) -> np.ndarray:
    """The increasing nodes of a 1D mesh, on the first rank. Collective."""
    return np.unique(_gathered(embedding.comm, embedding.space.mesh.geometry.x[:, 0]))


def _gathered(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.gather(local) or [np.zeros(0)])
