"""The unknown offsets that an estimator adds to a plant. Each is a random walk."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import linalg

from .._util import checks
from .arguments import index_of
from .discrete import DiscreteSystem, lags

# An input whose effect differs by less than this share from those of the chosen ones would explain
# a small misfit by huge opposite offsets.
_DISTINCT = 1e-2
# An input's delay counts as at least this many steps. A faster filter would pass the noise on, and
# would be less robust against a wrong model.
_FEWEST_STEPS = 4
# In a part that stores heat, a jump of the temperature, as from a cold load, must not be read as a
# lasting offset, or the controller overshoots. So the filter allows for pulses of heat that move
# the readings by this many times the noise, and the offset drifts this many times more slowly.
_PULSE, _SLOWER = 5.0, 3.0


@dataclass(frozen=True)
class Disturbances:
    """Offsets on inputs and on sensors.

    Attributes:
        names: The input or the sensor of each offset.
        places: Its index among the named inputs followed by the sensors.
        drifts: The standard deviation of its change in one step.
        pulses: That of a further error of its input, which lasts for one step only.
        inputs: The number of named inputs.
    """

    names: tuple[str, ...]
    places: np.ndarray
    drifts: np.ndarray
    pulses: np.ndarray
    inputs: int

    def added_to(self, system: DiscreteSystem) -> DiscreteSystem:
        """The system with the offsets as its last states. Its first outputs are the sensors."""
        outputs, count = len(system.C), len(self.places)
        loads = np.pad(system.B[:, : self.inputs], [(0, 0), (0, outputs)])[:, self.places]
        direct = np.hstack([system.D[:, : self.inputs], np.eye(outputs)])[:, self.places]
        return DiscreteSystem(
            A=np.block([[system.A, loads], [np.zeros((count, system.size)), np.eye(count)]]),
            B=np.pad(system.B, [(0, count), (0, 0)]),
            C=np.hstack([system.C, direct]),
            D=system.D,
            initial=np.pad(system.initial, (0, count)),
        )

    def process_noise(self, system: DiscreteSystem) -> np.ndarray:
        """Rows G, such that GᵀG is the covariance that a step adds to the state of `added_to`."""
        first = system.size - len(self.places)
        effects = system.A.T[first:]  # An offset changes at the start of a step.
        pulses = self.pulses[:, None] * effects * (np.arange(system.size) < first)
        return np.vstack([self.drifts[:, None] * effects, pulses[self.pulses > 0]])


def read_drift(drift: Any, inputs: Sequence[str], sensors: Sequence[str]) -> Disturbances:
    if not isinstance(drift, Mapping):
        raise TypeError(
            f"drift must be a dictionary by the names {list(inputs)}, not {type(drift).__name__}."
        )
    names = [*inputs, *sensors]
    places = [index_of("drift", key, names) for key in drift]
    drifts = [checks.nonnegative(f"drift[{names[i]!r}]", x) for i, x in zip(places, drift.values())]
    return Disturbances(
        names=tuple(names[place] for place in places),
        places=np.array(places, dtype=int),
        drifts=np.array(drifts),
        pulses=np.zeros(len(drifts)),
        inputs=len(inputs),
    )


def default_drift(
    system: DiscreteSystem,
    *,
    groups: Sequence[Sequence[str]],
    measured: list[int],
    noise: np.ndarray,
    steps: float,
    doubling: float,
) -> Disturbances:
    """One offset for each measured sensor, such that the readings can tell them all apart.

    With that many, a constant misfit leaves no steady error in the measured sensors' estimates
    (Pannocchia and Rawlings, 2003).

    Args:
        system: The plant.
        groups: The names of the controls, of the data and of the sensors. Offsets are taken from
            each group in turn, by their effects after ``steps`` steps.
        measured, noise: The sensors that are read, and their standard deviations.
        steps, doubling: Those of `SampledModel`. An offset is found well before a mode doubles.
    """
    names = [name for group in groups for name in group]
    inputs = len(names) - len(groups[-1])
    times, responses = system.step_responses(max(steps, 16 * _FEWEST_STEPS))
    on_sensors = np.tile(np.eye(len(groups[-1])), (len(times), 1, 1))
    responses = np.concatenate([responses[:, : len(groups[-1]), :inputs], on_sensors], axis=2)
    # An effect counts relative to the most that its offset does to any sensor, measured or not.
    most = np.abs(responses).max(axis=(0, 1), initial=0)
    effects = responses[-1, measured] / np.where(most > 0, most, np.inf)
    chosen = _distinct(effects, [len(group) for group in groups])
    responses = responses[:, measured][..., chosen] / noise[:, None]
    delays = lags(times, responses) if chosen else np.zeros(0)
    delays = np.maximum(np.minimum(delays, doubling / 16), _FEWEST_STEPS)
    # Sizes are in units of the noise. An offset is found in about its input's delay.
    sizes = np.linalg.norm(responses, axis=1).T
    seen, late, later = (
        np.array([np.interp(time, times, size) for time, size in zip(factor * delays, sizes)])
        for factor in (2, 8, 16)
    )
    # This is 1 if the part stores heat, so that its response goes on growing, and 0 if it ends.
    storing = np.clip(later / late - 1, 0, 1)
    return Disturbances(
        names=tuple(names[place] for place in chosen),
        places=np.array(chosen, dtype=int),
        drifts=2 / (seen * delays * _SLOWER**storing),
        pulses=_PULSE * storing / seen,
        inputs=inputs,
    )


def _distinct(effects: np.ndarray, groups: list[int]) -> list[int]:
    """Choose independent columns by pivoted QR, from groups of these sizes in turn."""
    chosen: list[int] = []
    for first, end in pairwise(accumulate(groups, initial=0)):
        if first < end and len(chosen) < len(effects):
            basis, rest = np.linalg.qr(effects[:, chosen])[0], effects[:, first:end]
            triangle, order = linalg.qr(rest - basis @ (basis.T @ rest), mode="r", pivoting=True)
            chosen += sorted(first + order[: np.sum(np.abs(np.diag(triangle)) > _DISTINCT)])
    return chosen
