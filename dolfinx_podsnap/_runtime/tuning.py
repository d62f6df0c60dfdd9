"""The weights of a controller, and the tail of its horizon, from the plant's step responses."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from .discrete import lags
from .preview import Preview
from .sampled import DOUBLINGS
from .schedule import FAR

# The penalty on changes gives the Hessian of a single loop about this condition number (Shridhar
# and Cooper, 1997). The closed loop's time constant is then about a sixth of the horizon.
_CONDITION = 500
# A short horizon is tuned as one of this many steps, and of this many lags of the plant. A faster
# loop would not stand a wrong model.
_FEWEST_STEPS, _FEWEST_LAGS = 10, 3
# The last stage of the tail is this many horizons long, and this many lags, to see slow modes
# settle. A longer one would extrapolate the offsets' noise, and spoil the Hessian's condition.
_TAIL_HORIZONS, _TAIL_LAGS = 20, 12
_GROWTH = 3.5  # Each stage of the tail is at most this many times as long as the one before.
# While the first controls' effect may still be on its way, the times of the samples grow by no more
# than this factor. A flow would carry a pulse through between samples that were further apart.
_SAMPLING = 1.25
# To exceed a soft limit costs this many times as much as to miss all targets by the same amount.
_SOFT = 1e4
# With more controls than targets, some combinations move no target, and round-off in single
# precision would carry them off. They return to rest in this share of the tail's last stage.
_RETURN = 0.5
_NO_GAIN = 1e-6  # A combination with less than this share of the greatest gain moves no target.

# Controls act alike if the targets see less than this share of their difference. Under a budget,
# even the asymmetry of a mesh would give all the power to the better one.
_HARDLY_SEEN = 0.03
# Their uneven sharing costs as if it missed the targets by this share of what it moves. Its square
# is the offset that is left, as a share of that, if a limit forces them apart.
_EVEN = 0.02


@dataclass(frozen=True)
class Tuning:
    """The stages of a programme, and its weights.

    Attributes:
        stages: For each held control, the steps from one sample of the outputs to the next. Over
            the horizon a stage is one step. In the tail the stages grow.
        outputs: The weight of each output's squared miss, for one step.
        changes: That of each control's squared change from one step to the next.
        excesses: That of each soft limit's squared excess, for one step.
        idle: Rows on the controls' distance from rest, whose squares cost for one step. They see
            only the combinations that move no target in the long run.
        sharing: Rows on the controls' changes, whose squares cost too. See `_alike`.
    """

    stages: list[np.ndarray]
    outputs: np.ndarray
    changes: np.ndarray
    excesses: np.ndarray
    idle: np.ndarray
    sharing: np.ndarray


def tune(preview: Preview, horizon: int, tracked: tuple[bool, ...]) -> Tuning:
    """Choose the stages and the weights for these tracked sensors. All times are in steps."""
    sampled, sweep = preview.sampled, preview.sweep
    outputs = felt = preview.output_weights(tracked)
    if not outputs.any():  # With no target, the limits alone move the controls.
        felt = np.full(len(outputs), 1 / (len(outputs) * sweep**2))
    shortest = max(horizon, _FEWEST_STEPS)
    times, responses = preview.system.step_responses(max(sampled.steps, shortest))
    responses = responses[..., : len(preview.ranges)]
    lag = _longest_lag(preview, times, responses * preview.ranges, felt > 0)
    reach = max(_TAIL_HORIZONS * shortest, _TAIL_LAGS * lag)
    reach = max(min(reach, DOUBLINGS * sampled.doubling), horizon)

    # Each control is tuned for a span of its own: its penalty is span Σ |response|² / condition.
    responses = responses * np.sqrt(felt)[:, None]
    spans = np.maximum(_FEWEST_LAGS * lags(times, responses), reach / _TAIL_HORIZONS)
    spans = np.maximum(np.minimum(spans, sampled.doubling), shortest)
    widths = np.diff(np.minimum(np.append(0, times)[:, None], spans), axis=0)
    changes = spans / _CONDITION * np.sum(widths * np.sum(responses**2, axis=1), axis=0)
    # A control with next to no effect must not cross its range for a gain below the accuracy.
    ranges = np.where(preview.ranges > 0, preview.ranges, 1.0)
    changes = np.maximum(changes, (preview.accuracy / sweep / ranges) ** 2)

    idle = sharing = np.zeros((0, len(changes)))
    if outputs.any():
        tracking = preview.system.step_responses(max(sampled.steps, reach))[1][..., : len(changes)]
        tracking = np.sqrt(outputs)[:, None] * tracking
        idle = linalg.null_space(tracking[-1] / np.sqrt(changes), _NO_GAIN).T * np.sqrt(changes)
        alike = _alike(tracking, ranges)
        idle = np.vstack([idle / (_RETURN * reach), _EVEN * alike])
        sharing = _EVEN * min(sampled.steps, reach) * alike

    # A rate counts by what it adds up to in the time that the sweep takes at its limit.
    durations = np.ones(len(preview.soft))
    for index, limit in enumerate(preview.soft):
        if limit.rate.any():
            levels = np.abs(limit.level.values)
            pace = max(levels[levels < FAR].max(initial=0), sweep / sampled.model.duration)
            durations[index] = max(sweep / pace, sampled.clock.dt)
    excesses = _SOFT * (durations / sweep) ** 2
    tail = _tail(horizon, max(shortest, _FEWEST_LAGS * lag), reach)
    stages = [np.ones(1, dtype=int)] * horizon + tail
    return Tuning(
        stages=stages,
        outputs=outputs,
        changes=changes,
        excesses=excesses,
        idle=idle,
        sharing=sharing,
    )


def _alike(responses: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Rows that measure how unevenly controls share a task that they do alike at all times.

    The rows vanish where such controls use equal shares of their ranges, and have the size of the
    steady gains. No steady target needs a combination that they see.
    """
    gains = np.linalg.norm(responses[-1], axis=0)
    if not gains.any():
        return np.zeros((0, len(ranges)))
    scales = np.sqrt(ranges / np.maximum(gains, _NO_GAIN * (gains * ranges).max() / ranges))
    idle = linalg.null_space(responses[-1] * scales, _NO_GAIN)
    # Each time counts alike, once the response has reached a tenth of its size.
    sizes = np.linalg.norm(responses * scales, axis=(1, 2), keepdims=True)
    shapes = responses * scales / np.maximum(sizes, sizes.max() / 10)
    seen, combinations = np.linalg.eigh(np.sum((shapes @ idle).mT @ (shapes @ idle), axis=0))
    is_hidden = seen < _HARDLY_SEEN**2 * np.sum(shapes**2)
    return sizes[-1].item() * (idle @ combinations[:, is_hidden]).T / scales


def _longest_lag(
    preview: Preview, times: np.ndarray, responses: np.ndarray, is_tracked: np.ndarray
) -> float:
    """The steps until the controls together move each tracked sensor, each limit and the field."""
    each = lags(times, responses.mT)
    each[preview.sensors] *= is_tracked[preview.sensors]
    if is_tracked[preview.field].any():
        each[preview.field] = lags(times, responses[:, preview.field].reshape(len(times), -1, 1))
    else:
        each[preview.field] = 0
    return float(each.max(initial=0))


def _tail(horizon: int, span: float, reach: float) -> list[np.ndarray]:
    lengths = _geometric(np.ceil(horizon / 2), reach, _GROWTH)
    ends = horizon + np.cumsum(np.append(0, lengths))
    return [
        np.diff(_geometric(start, end, _SAMPLING if start < 2 * span else _GROWTH))
        for start, end in pairwise(ends)
    ]


def _geometric(first: float, last: float, ratio: float) -> np.ndarray:
    """Whole numbers from ``first`` to ``last`` that grow by no more than about ``ratio``."""
    count = 1 + int(np.ceil(np.log(last / first) / np.log(ratio)))
    return np.unique(np.geomspace(first, last, count).round().astype(int))
