"""Limits as plain linear rows, in the order of the names that a problem or a model has."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..time.piecewise import Piecewise, merge
from ..time.series import as_piecewise, sampler
from .quantities import Branch, Comparison, Quantity, Term, branches


@dataclass(frozen=True)
class Names:
    """What the terms of a quantity may refer to.

    Attributes:
        controls: The name of each control.
        readings: The names of the sensors. A plan adds ``"NAME.mean"`` for each of its regions.
        regions: The names of the regions whose dofs are known.
        aliases: The names of those of the user's sensors and regions that have none of their own.
    """

    controls: tuple[str, ...]
    readings: tuple[str, ...]
    regions: tuple[str, ...] = ()
    aliases: Mapping[Any, str] = field(default_factory=dict)

    def has(self, term: Term) -> bool:
        try:
            return bool(self.of(term))
        except ValueError:
            return False

    def of(self, term: Term) -> str:
        """Find the name of a term's sensor, actuator or region, which must be known."""
        name = self.aliases.get(term.owner, term.owner.name)
        kind, known = "region", self.regions
        if term.kind == "sensor":
            kind, known = "sensor", self.readings
        elif term.kind == "actuator":
            kind, known = "control", self.controls
            if not isinstance(name, str) and -len(known) <= name < len(known):
                return known[name]
        remedy = " Call plan with a limit on that region, and use the result's model."
        remedy *= kind == "region"
        if name is None:
            raise ValueError(
                f"A {kind} with no name cannot be found in this model, whose {kind}s are "
                f"{list(known)}. Give it one of these names.{remedy}"
            )
        if name not in known:
            message = f"There is no {kind} {name!r}; the {kind}s are {list(known)}."
            raise ValueError(message + remedy)
        return name


@dataclass(frozen=True, eq=False)
class Inequality:
    """The convex inequality, for the readings r and the controls u, ::

        readings @ r + controls @ u + reading_rates @ rate(r) + control_rates @ rate(u)
            + Σ max over the dofs i of the region of (weight * y_i)  <=  level(t).

    Attributes:
        extremes: The index of a region and a weight, for each term of the last sum. A negative
            weight stands for the region's ``min``.
        level: One component. Evaluate it at any time: it keeps its end values outside its breaks.
        level_error: The estimated largest error of the level's fit in time.
    """

    readings: np.ndarray
    controls: np.ndarray
    reading_rates: np.ndarray
    control_rates: np.ndarray
    extremes: tuple[tuple[int, float], ...]
    level: Piecewise
    level_error: float = 0.0

    @property
    def has_rates(self) -> bool:
        return bool(self.reading_rates.any() or self.control_rates.any())

    @property
    def has_state(self) -> bool:
        """False for a limit on actuators alone."""
        return bool(self.readings.any() or self.reading_rates.any() or self.extremes)


@dataclass(frozen=True, eq=False)
class Constraint:
    """One limit: all its inequalities hold on the closed interval from ``start`` to ``end``.

    The greatest of their excesses is the limit's own. An infinite level leaves no inequality.
    ``sign`` is -1 for a lower limit. The rows include it, and only a picture needs it.
    """

    name: str
    inequalities: tuple[Inequality, ...]
    start: float
    end: float
    sign: int = 1


def read_limits(label: str, limits: Any) -> tuple[Comparison, ...]:
    """Check the user's list of limits. A single limit stands for a list of one."""
    if limits is None or isinstance(limits, Comparison):
        return () if limits is None else (limits,)
    if not isinstance(limits, Iterable) or isinstance(limits, str | Mapping):
        raise TypeError(f"{label} must be a list of limits, not {type(limits).__name__}.")
    limits = tuple(limits)
    for index, limit in enumerate(limits):
        if not isinstance(limit, Comparison):
            advice = " == gives no limit; use abs(q - x) <= tolerance." * isinstance(limit, bool)
            raise TypeError(
                f"{label}[{index}] must be a limit such as sensor <= 400, "
                f"not {type(limit).__name__}.{advice}"
            )
    return limits


def resolve(limit: Comparison, names: Names, span: np.ndarray) -> Constraint:
    """Look up a limit's terms, and fit its functions of t.

    ``span`` holds the first time, any breakpoints, and T.
    """
    name = limit.describe(names.of)
    first, last = float(span[0]), float(span[-1])
    slack = 1e-9 * (last - first)  # A time such as 3 * 0.1 is not quite 0.3.
    if limit.start > last + slack or limit.end < first - slack:
        raise ValueError(f"The limit {name} lies outside the problem's [{first:g}, {last:g}].")
    start, end = np.clip([limit.start, limit.end], first, last).tolist()
    times = merge(np.array([start, end]), span)
    found = [
        inequality(branch, names, times, f"The level of {name}")
        for branch in branches(limit.excess, "A limit")
        if all(np.isfinite(weight) for _, weight in branch)
    ]
    return Constraint(name=name, inequalities=tuple(found), start=start, end=end, sign=limit.sign)


def inequality(branch: Branch, names: Names, times: np.ndarray, label: str) -> Inequality:
    """Sort the terms of ``branch <= 0`` into rows, with the level fitted between the ``times``."""
    readings, controls = np.zeros((2, len(names.readings))), np.zeros((2, len(names.controls)))
    extremes, error = [], 0.0
    # One more piece holds the value at the last time itself, which may differ from its left limit.
    beyond = np.append(times, times[-1] + max(np.ptp(times), abs(times[-1])) or 1.0)
    level = Piecewise.constant(beyond, 0.0)
    for term, weight in branch:
        if term.kind == "one":
            level -= Piecewise.constant(beyond, weight)
        elif term.kind == "profile":
            profile, deviation = _fitted(label, term.owner, beyond)
            level, error = level - profile * weight, error + abs(weight) * deviation
        elif term.kind == "actuator":
            controls[int(term.is_rate), names.controls.index(names.of(term))] += weight
        elif term.kind in ("max", "min"):
            extremes.append((names.regions.index(names.of(term)), weight))
        else:
            name = names.of(term) + ".mean" * (term.kind == "mean")
            readings[int(term.is_rate), names.readings.index(name)] += weight
    return Inequality(
        readings=readings[0],
        controls=controls[0],
        reading_rates=readings[1],
        control_rates=controls[1],
        extremes=tuple(extremes),
        level=level,
        level_error=error,
    )


def _fitted(label: str, profile: Any, times: np.ndarray) -> tuple[Piecewise, float]:
    """Fit a profile up to ``times[-2]``, and hold its value at that time until ``times[-1]``."""
    if len(times) == 2:
        return Piecewise.constant(times, sampler(label, profile)(times[:1])[0]), 0.0
    fit = as_piecewise(label, profile, times[:-1])
    last = np.zeros_like(fit.function.coefficients[:1])
    last[0, 0] = sampler(label, profile)(times[-2:-1])[0]
    breaks = np.append(fit.function.breaks, times[-1])
    whole = Piecewise(breaks, np.concatenate([fit.function.coefficients, last]))
    return whole.simplified(), float(fit.deviation.max())


def owners(quantity: Quantity) -> Iterator[Term]:
    """Every term of a quantity that names a sensor, an actuator or a region, in order."""
    for term, _ in quantity.terms:
        if term.kind == "abs":
            yield from owners(term.owner)
        elif term.kind not in ("one", "profile"):
            yield term
