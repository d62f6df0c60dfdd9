"""The weights of a controller, and the tail of its horizon, from the plant's step responses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .discrete import lags
from .preview import Preview
from .schedule import FAR

# The penalty on changes gives the Hessian of a single loop about this condition number (Shridhar
# and Cooper, 1997). The closed loop's time constant is then about a sixth of the horizon.
_CONDITION = 500
# A short horizon is tuned as one of this many steps, and of this many lags of the plant. A faster
# loop would not stand a wrong model.
_FEWEST_STEPS, _FEWEST_LAGS = 10, 3
_TAIL = 20  # The last stage of the tail is this many tuned horizons long, to see slow modes settle.
_GROWTH = 3.5  # Stages of the tail grow by no more than this factor, to keep the delays in view.
# To exceed a soft limit costs this many times as much as to miss all targets by the same amount.
_SOFT = 1e4


@dataclass(frozen=True)
class Tuning:
    """Attributes:
    lengths: The steps in each stage. They are one over the horizon, and grow in the tail.
    outputs: The weight of each output's squared miss, for one step.
    changes: That of each control's squared change from one step to the next.
    excesses: That of each soft limit's squared excess, for one step.
    """

    lengths: np.ndarray
    outputs: np.ndarray
    changes: np.ndarray
    excesses: np.ndarray


def tune(preview: Preview, horizon: int, tracked: tuple[bool, ...]) -> Tuning:
    sampled, sweep = preview.sampled, preview.sweep
    outputs = felt = preview.output_weights(tracked)
    if not outputs.any():  # With no target, the limits alone move the controls.
        felt = np.full(len(outputs), 1 / (len(outputs) * sweep**2))
    shortest = max(horizon, _FEWEST_STEPS)
    times, responses = preview.system.step_responses(max(sampled.steps, shortest))
    responses = responses[..., : len(preview.ranges)] * np.sqrt(felt)[:, None]
    spans = np.maximum(_FEWEST_LAGS * lags(times, responses), shortest)
    widths = np.diff(np.minimum(np.append(0, times)[:, None], spans), axis=0)
    changes = spans / _CONDITION * np.sum(widths * np.sum(responses**2, axis=1), axis=0)
    # A control with next to no effect must not cross its range for a gain below the accuracy.
    ranges = np.where(preview.ranges > 0, preview.ranges, 1.0)
    changes = np.maximum(changes, (preview.accuracy / sweep / ranges) ** 2)

    first, last = np.ceil(horizon / 2), _TAIL * spans.max()
    stages = 1 + int(np.ceil(np.log(last / first) / np.log(_GROWTH)))
    lengths = np.append(np.ones(horizon), np.geomspace(first, last, stages).round()).astype(int)

    # A rate counts by what it adds up to in the time that the sweep takes at its limit.
    durations = np.ones(len(preview.soft))
    for index, limit in enumerate(preview.soft):
        if limit.rate.any():
            levels = np.abs(limit.level.values)
            pace = max(levels[levels < FAR].max(initial=0), sweep / sampled.model.task.duration)
            durations[index] = max(sweep / pace, sampled.clock.dt)
    excesses = _SOFT * (durations / sweep) ** 2
    return Tuning(lengths=lengths, outputs=outputs, changes=changes, excesses=excesses)
