"""A Galerkin reduced system in an M-orthonormal basis, with its time and frequency responses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..time.piecewise import Piecewise
from ..time.schemes import Path
from .marching import Marcher, marchers
from .system import Loads
from .task import Task

# A frequency response gets 24/m samples per decade for m controls, within this range. With few
# controls the basis is more exact, and coarse samples would miss the peaks of its error.
_PER_DECADE = (3, 8)
# About this many oscillating modes at most get a sample, or advection would make hundreds.
_MOST_WAVES = 40


@dataclass(frozen=True, eq=False)
class DenseSystem:
    """A `System` of n unknowns with M = I.

    Marching is fast only after `diagonalised`, which is how the package always builds one.

    Attributes:
        stiffness, observation, terminal: The matrices A, C and γ M₀, each of shape (n, n).
        initial: The state y₀, of shape (n,).
        symmetric: Whether A is symmetric. Marching then reads only its diagonal.
    """

    stiffness: np.ndarray
    observation: np.ndarray
    terminal: np.ndarray
    loads: Loads
    initial: np.ndarray
    symmetric: bool

    @property
    def size(self) -> int:
        return len(self.stiffness)

    @property
    def rates(self) -> np.ndarray:
        """The decay rate of each coordinate, in 1/time: the eigenvalues of A's symmetric part."""
        return np.maximum(np.diag(self.stiffness), 0)

    def diagonalised(self, basis: np.ndarray) -> tuple[DenseSystem, np.ndarray]:
        """Project the system on the span of the orthonormal rows of ``basis``.

        Returns the projected system and its basis, a rotation of ``basis`` in which the symmetric
        part of A is diagonal, with the fastest mode first.
        """
        symmetric_part = (self.stiffness + self.stiffness.T) / 2
        # One pass leaves the slow modes coupled by about eps times the fastest rate. A second pass
        # removes that coupling.
        for _ in range(2):
            basis = np.linalg.eigh(basis @ symmetric_part @ basis.T)[1].T[::-1] @ basis
        stiffness, observation, terminal = (
            basis @ matrix @ basis.T for matrix in (self.stiffness, self.observation, self.terminal)
        )
        if self.symmetric:
            stiffness = np.diag(np.diag(stiffness))
        projected = DenseSystem(
            stiffness=stiffness,
            observation=observation,
            terminal=terminal,
            loads=self.loads.tested_with(basis),
            initial=basis @ self.initial,
            symmetric=self.symmetric,
        )
        return projected, basis

    def observe(self, state: Piecewise) -> Piecewise:
        return state @ self.observation

    def weigh_final(self, state: np.ndarray) -> np.ndarray:
        return state @ self.terminal

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        return load

    def total(self, local: np.ndarray) -> np.ndarray:
        return local

    def observed(self, sensor_scales: np.ndarray) -> np.ndarray:
        """The running cost's matrix ``C + Lᵀ diag(sensor_scales)² L``, sensors included."""
        if not sensor_scales.any():
            return self.observation
        rows = sensor_scales[:, None] * self.loads.outputs
        return self.observation + rows.T @ rows

    def gain(self, task: Task) -> float:
        """Estimate the operator norm of the map from controls in L² to states in the cost's norm.

        Mode j is taken to respond with its time constant ``1 / (rate_j + 1/T)``.
        """
        times, actuators = 1 / (self.rates + 1 / task.duration), self.loads.actuators
        response, final = (task.scales[:, None] * actuators * x for x in (times, np.sqrt(times)))
        gram = response @ self.observed(task.sensor_scales) @ response.T
        gram += final @ self.terminal @ final.T
        return float(np.sqrt(max(np.linalg.eigvalsh(gram).max(initial=0), 0)))

    def march(
        self,
        load: Piecewise,
        start: np.ndarray,
        backward: bool = False,
        restarts: np.ndarray | None = None,
    ) -> Path:
        """See `System.march`. The solution is reset to zero at the times ``restarts``."""
        if backward:
            load, restarts = load.mirrored(), None if restarts is None else -restarts
        carries = np.ones(len(load.widths), dtype=bool)
        if restarts is not None:
            carries = ~np.isin(load.breaks[:-1], restarts)
        steps = self._marchers[backward].march(load, start, carries)
        return Path(steps.mirrored() if backward else steps, start, backward)

    def frequencies(self, lowest: float, highest: float = 0.0) -> np.ndarray:
        """Angular frequencies at which to sample a transfer function of the system.

        They are zero, a geometric sequence from ``lowest`` to beyond the fastest pole, and the
        imaginary parts of the poles that oscillate.
        """
        poles = self._marchers[0].rates
        highest = max(highest, 10 * lowest, 3 * np.abs(poles).max(initial=0))
        density = np.clip(24 / max(len(self.loads.actuators), 1), *_PER_DECADE)
        spread = np.geomspace(lowest, highest, 1 + int(density * np.log10(highest / lowest)))
        waves = np.sort(poles.imag[poles.imag > np.abs(poles.real) / 10])
        return np.concatenate([[0.0], spread, waves[:: 1 + len(waves) // _MOST_WAVES]])

    def resolve(self, shifts: np.ndarray, loads: np.ndarray, backward: bool = False) -> np.ndarray:
        """Apply ``(s + A)⁻¹``, or its transpose if ``backward``, for each complex shift s.

        The result has the shape (shifts, loads, n).
        """
        return self._marchers[backward].resolve(shifts, loads)

    @cached_property
    def _marchers(self) -> tuple[Marcher, Marcher]:
        return marchers(self.stiffness, self.symmetric)
