"""The values of a quantity along a result, for `Simulation.read`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..model.readout import Readout
from ..time.piecewise import containing
from ..time.series import sampler
from .holds import just_before
from .probes import Probes
from .quantities import Quantity, Term

_CHUNK = 10**7  # A region's values are formed for this many dofs and times at once.


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """Reads quantities from one result.

    Attributes:
        probes: Its rows act on what ``state`` gives at an array of times. The problem's own sensors
            need no rows.
        holds: Those of a plan, or None for a result that has none.
    """

    readout: Readout
    probes: Probes
    state: Callable[[np.ndarray], np.ndarray]
    holds: np.ndarray | None

    def __call__(self, quantity: Quantity, times: np.ndarray) -> np.ndarray:
        values = np.zeros(len(times))
        for term, weight in quantity.terms:
            values += weight * (self._rate if term.is_rate else self._term)(term, times)
        return values

    def _rate(self, term: Term, times: np.ndarray) -> np.ndarray:
        if (holds := self.holds) is None:
            raise ValueError("A rate is a change over a hold, and only a plan has holds.")
        ends, widths = np.append(holds[0], just_before(holds[1:])), np.diff(holds)
        changes = np.diff(self._term(replace(term, is_rate=False), ends))
        rates = changes / (np.roll(widths, 1) if term.kind == "actuator" else widths)
        return rates[containing(holds, times)]

    def _term(self, term: Term, times: np.ndarray) -> np.ndarray:
        names = self.probes.names
        if term.kind == "one":
            return np.ones(len(times))
        if term.kind == "profile":
            return sampler("A function of t", term.owner)(times)[:, 0]
        if term.kind == "abs":
            return np.abs(self(term.owner, times))
        name = names.of(term) + ".mean" * (term.kind == "mean")
        if term.kind == "actuator":
            return self.readout.control(times)[:, names.controls.index(name)]
        if term.kind == "sensor" and name in (sensors := self.readout.task.layout.sensors):
            return self.readout.sensors(times)[:, sensors.index(name)]
        walls, control = self.readout.task.dirichlet_profiles(times), self.readout.control(times)
        signal = np.column_stack([self.state(times), control, walls, np.ones(len(times))])
        if term.kind in ("sensor", "mean"):
            return signal @ self.probes.readings.matrix[names.readings.index(name)]
        rows, pick = self.probes.regions[names.regions.index(name)], getattr(np, term.kind)
        parts = np.array_split(signal, 1 + len(signal) * len(rows) // _CHUNK)
        return np.concatenate([pick(part @ rows.matrix.T, axis=1) for part in parts])
