"""The cost on the whole field, as the distance of a few outputs from their targets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._dense.time.piecewise import Piecewise
from .linear_model import LinearModel

_NULL = 1e-12  # An eigenvalue of the cost's matrix below this share of the largest is round-off.


@dataclass(frozen=True)
class FieldTarget:
    """Up to a constant, the cost is ``½ |rows @ [x, w] - shapes @ profiles(t)|²``."""

    rows: np.ndarray
    shapes: np.ndarray
    profiles: Piecewise

    @classmethod
    def of(cls, model: LinearModel) -> FieldTarget:
        """The running cost on the field. A problem with no running cost gives its terminal one.

        With ``v = [x, u]`` that cost is ``½ vᵀ H v - θ(t)ᵀ G v``, and the rows are a factor of H.
        """
        system, task, outputs = model.system, model.task, model.task.outputs
        size, controls = system.size, task.bounds.size
        profiles, is_running = (
            task.target.function,
            system.observation.any() or any(task.layout.tracked),
        )
        matrix, loads = system.observation, system.loads.target
        if not is_running:
            profiles = Piecewise.constant(task.breaks, 1.0)
            matrix, loads = system.terminal, system.loads.terminal_target[None]
        matrix, loads = np.pad(matrix, (0, controls)), np.pad(loads, [(0, 0), (0, controls)])
        if outputs is not None and is_running:  # A Dirichlet control is a part of the field.
            matrix[size:] = outputs.walls.T @ np.hstack([system.loads.outputs, outputs.feedthrough])
            matrix[:size, size:] = matrix[size:, :size].T
            loads[:, size:] = -outputs.by_target @ outputs.walls
        # The state and the controls have different units, so each is scaled to its own size.
        scales = np.sqrt(np.abs(np.diag(matrix)))
        scales[:size] = scales[:size].max(initial=0)
        scales[scales == 0] = 1
        values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
        is_seen = values > _NULL * values.max(initial=0)
        roots, vectors = np.sqrt(values[is_seen, None]), vectors.T[is_seen]
        rows = np.pad(roots * vectors * scales, [(0, 0), (0, model.data.size)])
        shapes = vectors / roots @ (loads / scales).T
        if is_running:  # A prescribed Dirichlet value is an input, since it may be measured.
            block, inputs = task.dirichlet_block(task.target), task.dirichlet_block(task.source)
            rows[:, size + controls :][:, inputs] = -shapes[:, block]
            shapes[:, block] = 0
        is_used = shapes.any(axis=0)
        return cls(rows=rows, shapes=shapes[:, is_used], profiles=profiles.part(is_used))
