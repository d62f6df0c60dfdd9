"""The error of a target's fit in time, counted in the cost's own norm. See docs/theory/method.md.

A target that is off by δ acts on the optimality condition like a state that is off by δ. So it can
join the proof's a, where it is divided by √α, and not b, where it would be divided by α.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.profiles import L2
from ..model.task import Task

# A fit's error is measured at samples, and so from below: by half, near a pole. This term of the
# bound can be attained, so it has no slack of its own to cover that.
_SAFETY = 2.0


def split_target_errors(task: Task) -> tuple[Task, float]:
    """The task without the errors of those targets whose ``‖δ‖_J`` is known, and a bound on that.

    They are the sensors' targets, and the field's ``(profile, shape)`` pairs.
    """
    target, size = task.target, 0.0
    shape_norms = np.sqrt(np.abs(np.diag(task.target_gram)))
    is_known = (np.arange(len(shape_norms)) < target.pairs) & (shape_norms > 0)
    size += float(target.errors[L2] @ (shape_norms * is_known))
    task = replace(task, target=replace(target, errors=target.errors * ~is_known))
    if (outputs := task.outputs) is not None:
        size += float(np.linalg.norm(task.sensor_scales * outputs.targets.errors[L2]))
        exact = replace(outputs.targets, errors=0 * outputs.targets.errors)
        task = replace(task, outputs=replace(outputs, targets=exact))
    return task, _SAFETY * size
