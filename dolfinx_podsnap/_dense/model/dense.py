"""A system in an M-orthonormal basis, and its time stepping."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..time.piecewise import Piecewise
from ..time.schemes import Path
from .marching import Marcher, marchers
from .system import Loads
from .task import Task

_PER_DECADE = (3, 8)  # samples of a response: more for few actuators, whose bases are more exact
_MOST_WAVES = 40  # oscillating modes that get a sample of their own


@dataclass(frozen=True, eq=False)
class DenseSystem:
    """A `System` with M = I.

    Marching is fast only after `diagonalised`, which is how the package always builds one.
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
        """The decay rate of each coordinate."""
        return np.maximum(np.diag(self.stiffness), 0)

    def diagonalised(self, basis: np.ndarray) -> tuple[DenseSystem, np.ndarray]:
        """The system on the span of orthonormal rows, and its own basis of that span.

        The new basis makes the symmetric part of A diagonal.
        """
        symmetric_part = (self.stiffness + self.stiffness.T) / 2
        # One pass couples the slow modes by round-off of the fastest. A second removes that.
        for _ in range(2):
            basis = np.linalg.eigh(basis @ symmetric_part @ basis.T)[1].T[::-1] @ basis
        stiffness, observation, terminal = (
            basis @ matrix @ basis.T for matrix in (self.stiffness, self.observation, self.terminal)
        )
        if self.symmetric:
            stiffness = np.diag(np.diag(stiffness))
        loads, initial = self.loads.tested_with(basis), basis @ self.initial
        return DenseSystem(stiffness, observation, terminal, loads, initial, self.symmetric), basis

    def observe(self, state: Piecewise) -> Piecewise:
        return state @ self.observation

    def weigh_final(self, state: np.ndarray) -> np.ndarray:
        return state @ self.terminal

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        return load

    def total(self, local: np.ndarray) -> np.ndarray:
        return local

    def observed(self, sensor_scales: np.ndarray) -> np.ndarray:
        """The running cost's matrix, with the sensors in it."""
        if not sensor_scales.any():
            return self.observation
        rows = sensor_scales[:, None] * self.loads.outputs
        return self.observation + rows.T @ rows

    def gain(self, task: Task) -> float:
        """An estimate of the norm of the map from controls to states, in the cost's norm."""
        memory, actuators = 1 / (self.rates + 1 / task.duration), self.loads.actuators
        response, final = (task.scales[:, None] * actuators * x for x in (memory, np.sqrt(memory)))
        square = response @ self.observed(task.sensor_scales) @ response.T
        square += final @ self.terminal @ final.T
        return float(np.sqrt(max(np.linalg.eigvalsh(square).max(initial=0), 0)))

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
        """Samples from zero to past the fastest mode, and at those modes that oscillate."""
        poles = self._marchers[0].rates
        highest = max(highest, 10 * lowest, 3 * np.abs(poles).max(initial=0))
        density = np.clip(24 / max(len(self.loads.actuators), 1), *_PER_DECADE)
        spread = np.geomspace(lowest, highest, 1 + int(density * np.log10(highest / lowest)))
        waves = np.sort(poles.imag[poles.imag > np.abs(poles.real) / 10])
        return np.concatenate([[0.0], spread, waves[:: 1 + len(waves) // _MOST_WAVES]])

    def resolve(self, shifts: np.ndarray, loads: np.ndarray, backward: bool = False) -> np.ndarray:
        """``(s + A)⁻¹`` or its transpose times each load, for each complex shift s."""
        return self._marchers[backward].resolve(shifts, loads)

    @cached_property
    def _marchers(self) -> tuple[Marcher, Marcher]:
        return marchers(self.stiffness, self.symmetric)
