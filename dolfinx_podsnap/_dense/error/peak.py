"""The H∞ norm of a small linear system: its largest gain over all frequencies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.dense import DenseSystem

HEADROOM = 1.25
"""The proven norm is this far above the largest sampled gain, so that one test usually shows it."""

# Round-off moves imaginary eigenvalues off the axis, so all within this relative distance count.
_NEAR_AXIS = 0.2


@dataclass(frozen=True)
class Transfer:
    """``G(s) = direct + loads (s + shift + A)⁻ᵀ readout``, or with Aᵀ for A if ``backward``."""

    system: DenseSystem
    loads: np.ndarray
    direct: np.ndarray
    readout: np.ndarray
    shift: float
    backward: bool

    def states(self, frequencies: np.ndarray) -> np.ndarray:
        """The reduced responses, of shape (frequencies, loads, modes)."""
        return self.system.resolve(self.shift + 1j * frequencies, self.loads, self.backward)

    def gains(self, frequencies: np.ndarray) -> np.ndarray:
        """The largest singular value of G(iω) at each frequency."""
        states = self.states(frequencies)
        values = states.real @ self.readout + self.direct + 1j * (states.imag @ self.readout)
        return np.sqrt(np.abs(np.linalg.eigvalsh(values @ values.conj().mT)[:, -1]))

    def sampled(self, lowest: float) -> float:
        """An estimate of the peak, from below."""
        return float(
            max(self.gains(self.system.frequencies(lowest)).max(), np.linalg.norm(self.direct, 2))
        )

    def peak(self, sampled: float) -> float:
        """At least ``‖G(iω)‖`` for all ω, or infinity if that cannot be shown.

        The gain can cross a level only where a Hamiltonian matrix has the eigenvalue iω. So it
        is below the level everywhere if it is so between each two such frequencies.
        """
        if self.system.size == 0 or not self.readout.any():
            return sampled
        for _ in range(8 if sampled else 0):
            level = HEADROOM * sampled
            crossings = self._crossings(level)
            between = (crossings[1:] + crossings[:-1]) / 2, np.sqrt(crossings[1:] * crossings[:-1])
            highest = self.gains(np.concatenate([crossings, *between])).max()
            if highest < (level + sampled) / 2:
                return level
            sampled = highest
        return np.inf

    def _crossings(self, level: float) -> np.ndarray:
        """Zero, and a superset of the frequencies at which a singular value equals ``level``."""
        stiffness = self.system.stiffness.T if self.backward else self.system.stiffness
        inputs, direct, readout = self.loads.T, self.direct / level, self.readout / level
        inverse = np.linalg.inv(np.eye(len(direct)) - direct @ direct.T)
        cross = readout @ direct.T
        drift = inputs @ inverse @ cross.T - stiffness - self.shift * np.eye(len(stiffness))
        drive, cost = inputs @ inverse @ inputs.T, readout @ readout.T + cross @ inverse @ cross.T
        values = np.linalg.eigvals(np.block([[drift, drive], [-cost, -drift.T]]))
        noise = 1e-10 * np.abs(values).max()
        near = np.abs(values.real) <= _NEAR_AXIS * np.abs(values) + noise
        return np.unique(np.append(0.0, np.abs(values[near].imag)))
