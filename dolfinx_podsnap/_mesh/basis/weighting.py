"""Snapshots for the POD, each weighted by how much its error matters."""

from __future__ import annotations

import numpy as np

from ..._util.tall import qr_r
from .targets import Factor, Measurement

# The most that any other kind of snapshot may weigh beside the state's. The leading eigenvalues of
# the POD are then the state's, whatever the tolerance is.
_BESIDE_THE_STATE = 0.03


def weighted_snapshots(measured: Measurement, earlier: np.ndarray) -> np.ndarray:
    """The triangular factor of the snapshots of the state, and of those behind each residual.

    The state keeps its own units. Every other kind, and the ``earlier`` snapshots, is scaled to at
    most `_BESIDE_THE_STATE` of its norm. All rows are in the coordinates of the survey's system.
    """
    system, state = measured.survey.system, measured.survey.snapshots.state.steps
    kinds, unit = [], 0.0
    for factor in measured.survey.factors:
        weight, rows = _weighted(measured, factor)
        kinds.append(weight * rows)
        if factor[0].in_time is not None and not factor[0].backward:
            unit = max(unit, weight)
    size = state.norm()
    if not size:  # Nothing moves, so the responses to controls of size one set the scale.
        memory = 1 / (system.rates + 1 / measured.survey.duration)
        size = float(np.linalg.norm(system.loads.actuators * memory)) or 1.0
    most, parts = _BESIDE_THE_STATE * size, [qr_r(state.rows())]
    for rows in [earlier, *(rows / unit if unit else rows for rows in kinds)]:
        if length := np.linalg.norm(rows):
            parts.append(rows * (min(1.0, most / length) if unit else most / length))
    return qr_r(np.concatenate(parts))


def _weighted(measured: Measurement, factor: Factor) -> tuple[float, np.ndarray]:
    """The snapshots behind one residual, and what a unit of error in them adds to a target."""
    (signal, norm), taken = factor, measured.survey.snapshots
    if signal.frequencies is None and signal.in_time is None:
        per_error = measured.survey.gauge.constants.shift**-0.5 if norm == "energy" else 1.0
        return measured.slope(factor) * per_error, signal.fields[0]
    # An error e that decays at this rate leaves a residual of about e' + rate * e. So the fields'
    # derivatives in time count too, divided by the rate.
    rate = measured.rate(signal)
    weight = measured.slope(factor) * (np.sqrt(rate) if norm == "energy" else 1.0)
    if signal.frequencies is not None:
        rows = signal.fields * (1 + signal.frequencies / rate)[:, None, None]
        return weight, np.concatenate(rows)
    path = taken.adjoint if signal.backward else taken.state
    slopes = qr_r(path.continuous().derivative().rows()) / rate
    return weight, np.concatenate([signal.fields[0], slopes, path.start[None] / np.sqrt(rate)])
