"""A preconditioner for the space-time Jacobian that needs only solves in space.

The eigenvectors of the time matrices decouple the system (fast diagonalisation). For the frequency
ω, eliminating w leaves ``ω²M + A M⁻¹A`` for p. That is spectrally equivalent to ``H M⁻¹H`` with
``H = A + ωM``, even when ω is rounded to a power of two and the term at t = 0 is included. The
projection's term has low rank, and is kept exactly by a Schur complement. So the number of
iterations depends neither on the mesh, nor on the time grid, nor on α.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from ..._mesh.parallel.blocks import multiply
from ..._mesh.parallel.ranks import total
from .slab import Slab


class FrequencyPreconditioner:
    """The context of a PETSc ``PC`` of type ``python``."""

    def __init__(self, slab: Slab, alpha: float) -> None:
        self._slab, self._alpha, problem = slab, alpha, slab.problem
        stiffness, mass = slab.time_stiffness.toarray(), slab.time_mass.toarray()
        squares, self._eigenvectors = linalg.eigh(stiffness, mass)
        duration = problem.task.duration
        octaves = np.rint(np.log2(np.maximum(squares * duration**2, 1)) / 2)
        # The frequencies of one octave form a band, which shares one shift and so one solver.
        self._bands = [(2.0**k / duration, octaves == k) for k in np.unique(octaves)]

        actuators = problem.loads.actuators
        self._responses = [self._solve(shift, actuators, 0 * actuators) for shift, _ in self._bands]
        # This matrix takes a load on the controls at the time nodes to the resulting Bᵀp.
        self._transfer = sum(
            np.kron(
                total(slab.comm, actuators @ p.T),
                self._eigenvectors[:, band] @ self._eigenvectors[:, band].T,
            )
            for (_, band), (p, _) in zip(self._bands, self._responses)
        )

    def _solve(self, shift: float, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Solve ``(ω²M + 2ωA) p + A w = first`` and ``A p - M w = second``, for ω = shift."""
        solve = self._slab.problem.resolvent(shift)
        shifted = solve(first - shift * second)
        p = solve(second + multiply(self._slab.problem.mass, shifted))
        return np.array([p, shifted - shift * p])

    def linearise(self, derivative: Any) -> None:
        """Factorise the Schur complement for z, given a new `Slab.clip_derivative`."""
        self._derivative = derivative.tocsr()
        border = self._alpha * np.eye(derivative.shape[0]) + self._transfer @ self._derivative
        self._border = linalg.lu_factor(border)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve for p and w with z = 0, then for z, and add the response to z."""
        slab, actuators = self._slab, self._slab.problem.loads.actuators
        fields = self._eigenvectors.T @ slab.fields(residual.array_r)
        for shift, band in self._bands:
            fields[:, band] = self._solve(shift, *fields[:, band])

        shares, *last = slab.borders(residual.array_r)
        gradient = (self._eigenvectors @ (fields[0] @ actuators.T)).T.ravel()
        z = linalg.lu_solve(self._border, total(slab.comm, shares + sum(last) - gradient))
        driving = self._eigenvectors.T @ (self._derivative @ z).reshape(slab.controls, slab.nodes).T
        for (_, band), response in zip(self._bands, self._responses):
            fields[:, band] += driving[band] @ response

        unknowns = result.array_w
        slab.fields(unknowns)[:] = fields = self._eigenvectors @ fields
        borders = slab.borders(unknowns)
        borders[0], borders[1:] = (actuators @ fields[0].T).ravel() - shares, z
