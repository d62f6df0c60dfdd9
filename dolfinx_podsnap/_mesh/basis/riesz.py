"""Approximate solutions of ``K y = term`` in the pool, each as exact as its weight requires."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..parallel.blocks import EPS, diagonal, eigenpairs, gram, lengths, multiply, subtract
from .auxiliary import AuxiliaryBasis

_ROUND_OFF = 20 * EPS  # of |K| |y|: a defect below this cannot be told from the error in finding it
_SPARE = 0.3  # of the defect allowed, so that a slightly larger weight needs no new solve
_BLOCK_NUMBERS = 2e7  # formed at a time on a rank, which bounds the memory
_PASSES = 4


@dataclass(frozen=True)
class OperatorTerm:
    """Some terms: ``make`` forms the chosen ones on the mesh, and ``tested`` with the pool.

    Attributes:
        loosest: The largest defect, relative to its term, that is ever left.
        largest: At least the norm of any term. Where that is an allowed defect, y stays zero.
    """

    size: int
    make: Callable[[np.ndarray], np.ndarray]
    tested: Callable[[np.ndarray], np.ndarray]
    loosest: float
    largest: float = np.inf


class RieszRepresenters:
    """For the symmetric matrix K of ``solver``, which is ``projected()`` on the pool.

    Attributes:
        coordinates: By family, those of each y.
        defects: The norm of each ``term - K y`` in ``weights``.
    """

    def __init__(
        self,
        pool: AuxiliaryBasis,
        solver: Callable,
        matrix: PETSc.Mat,
        projected: Callable[[], np.ndarray],
        weights: np.ndarray,
    ) -> None:
        self._pool, self._solver, self._projected = pool, solver, projected
        self._matrix = matrix
        self._weights, self._entries = weights, diagonal(matrix) ** 2 * weights
        per_rank = matrix.getSize()[0] / pool.comm.size
        self._block = int(np.clip(_BLOCK_NUMBERS / per_rank, 8, 128))
        self.coordinates: dict[str, np.ndarray] = {}
        self.defects: dict[str, np.ndarray] = {}

    def forget(self, name: str, kept: int) -> None:
        """All but the first ``kept`` terms of a family have changed."""
        if name in self.defects:
            self.coordinates[name] = self.coordinates[name][:kept]
            self.defects[name] = self.defects[name][:kept]

    def refine(self, families: dict[str, OperatorTerm], allowed: dict[str, np.ndarray]) -> None:
        """Bring each defect down to what is ``allowed``, or to round-off. Collective."""
        pool, due = self._pool, []
        for name, family in families.items():
            old = self.defects.get(name, np.zeros(0))
            self.defects[name] = np.append(old, np.full(family.size - len(old), family.largest))
            known = pool.padded(self.coordinates.get(name, np.zeros((0, 0))))
            self.coordinates[name] = np.pad(known, [(0, family.size - len(old)), (0, 0)])
            is_due = np.isinf(self.defects[name]) | (self.defects[name] > allowed[name])
            due += [(name, row) for row in np.flatnonzero(is_due)]
        for first in range(0, len(due), self._block):
            block = due[first : first + self._block]
            chosen = {n: np.array([row for m, row in block if m == n]) for n, _ in block}
            found, defects = self._solved(families, chosen, allowed)
            self.coordinates = {name: pool.padded(rows) for name, rows in self.coordinates.items()}
            for (name, row), coordinates, defect in zip(block, found, defects):
                self.coordinates[name][row], self.defects[name][row] = coordinates, defect

    def _solved(
        self,
        families: dict[str, OperatorTerm],
        chosen: dict[str, np.ndarray],
        allowed: dict[str, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Start from the best that the pool offers, and solve for what that leaves."""
        pool, comm, weights = self._pool, self._pool.comm, self._weights
        left = np.concatenate([families[name].make(rows) for name, rows in chosen.items()])
        left = np.ascontiguousarray(left)
        tested = np.concatenate([families[name].tested(rows) for name, rows in chosen.items()])
        wanted = np.concatenate([allowed[name][rows] for name, rows in chosen.items()])
        loosest = np.concatenate([[families[n].loosest] * len(rows) for n, rows in chosen.items()])
        sizes = lengths(comm, left, weights)
        found = np.linalg.solve(self._projected(), tested.T).T
        guess = pool.fields(found)
        noise = _ROUND_OFF * (sizes + lengths(comm, guess, self._entries))
        wanted = np.maximum(np.minimum(wanted, loosest * sizes), noise)
        left -= multiply(self._matrix, guess)
        del guess
        defects = lengths(comm, left, weights)
        for _ in range(_PASSES):
            if not (due := defects > wanted).any():
                break
            # Remainders are often of low rank, so solve only for their main directions.
            units = np.divide(1, wanted, out=np.zeros(len(due)), where=due)
            products = gram(comm, left, weights) * units * units[:, None]
            squares, vectors = eigenpairs(comm, products)
            keep = squares > max(_SPARE**2, 1e-12 * squares[-1])
            amounts, vectors = np.sqrt(squares[keep]), vectors[:, keep]
            rtol = np.clip(_SPARE / amounts, 1e-13, 0.1)
            solutions = self._solver((vectors / amounts).T * units @ left, rtol)
            mixing = (wanted * due)[:, None] * vectors * amounts
            subtract(left, mixing, multiply(self._matrix, solutions))
            norms = lengths(comm, solutions, 1 / weights)
            solutions /= norms[:, None]
            added = (mixing * norms) @ pool.add(solutions, EPS)
            found = pool.padded(found) + added
            defects = lengths(comm, left, weights)
        return found, np.where(defects > noise, defects, 0.0)
