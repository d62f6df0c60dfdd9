"""Snapshots for the POD, each weighted by how much its error matters."""

from __future__ import annotations

import numpy as np

from ..._dense.model.dense import DenseSystem
from ..._util.tall import qr_r
from .snapshots import Snapshots
from .targets import MeasuredResidual, partner_sizes

_BESIDE_THE_STATE = (
    0.03  # the most that any other kind may weigh, so that eigenvalues are the state's
)


def weighted_snapshots(
    system: DenseSystem, taken: Snapshots, found: list[MeasuredResidual], earlier: np.ndarray
) -> np.ndarray:
    """The state, in its own units, and below it whatever else the needs are about."""
    state, kinds, unit = taken.state.steps.rows(), [], 0.0
    for each, factor in zip(found, partner_sizes(found)):
        need, rate = each.need, each.roughness
        weight = need.weight * factor * (np.sqrt(rate) if need.norm == "energy" else 1.0)
        paths = need.blocks[..., need.blocks.shape[2] - system.size :]
        # A dropped part leaves a residual through its rate of change too.
        if need.frequencies is not None:
            rows = np.concatenate(paths * (1 + need.frequencies / rate)[:, None, None])
        elif need.in_time is not None:
            path = taken.adjoint if need.backward else taken.state
            slopes = (path.continuous().derivative() * (1 / rate)).rows()
            rows = np.concatenate([paths[0], slopes, path.start[None] / np.sqrt(rate)])
            unit = unit if need.backward else max(unit, weight)
        else:
            rows = taken.adjoint.start[None]
        kinds.append(weight * rows)
    size = float(np.linalg.norm(state))
    if not size:  # nothing moves, so the responses to controls of size one set the scale
        memory = 1 / (system.rates + 1 / np.ptp(taken.state.steps.breaks))
        size = float(np.linalg.norm(system.loads.actuators * memory)) or 1.0
    most, parts = _BESIDE_THE_STATE * size, [state]
    for rows in [earlier, *(rows / unit if unit else rows for rows in kinds)]:
        if length := np.linalg.norm(rows):
            parts.append(rows * (min(1.0, most / length) if unit else most / length))
    return qr_r(np.concatenate(parts))
