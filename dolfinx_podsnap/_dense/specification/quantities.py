"""The arithmetic of quantities, and the limits that comparing them gives.

A quantity is a weighted sum of terms. It refers to the user's own sensors, actuators and regions,
which `constraints.resolve` later looks up among the names of a problem or a model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._util import checks

Branch = tuple[tuple["Term", float], ...]
"""A weighted sum of terms, none of which is an absolute value."""

# Each abs() in a limit doubles its number of linear inequalities.
_MOST_BRANCHES = 256


@dataclass(frozen=True)
class Term:
    """One summand of a quantity.

    Attributes:
        kind: ``"sensor"``, ``"actuator"``, a region's ``"mean"``, ``"max"`` or ``"min"``,
            ``"profile"`` for a function of t, ``"one"`` for the number 1, or ``"abs"``.
        owner: The user's sensor, actuator, region or function of t; for ``"abs"``, a quantity.
        is_rate: Whether the term is the owner's change over each hold, per unit of time.
    """

    kind: str
    owner: Any = None
    is_rate: bool = False

    def __hash__(self) -> int:
        return hash((self.kind, self.is_rate))  # A function such as a polynomial may have no hash.


class Quantity:
    """A number that varies in time. Quantities add, subtract and scale, and compare to a limit."""

    __array_ufunc__ = None  # This makes NumPy's scalars defer to the operators below.

    @property
    def terms(self) -> Branch:
        """The summands, each with its weight."""
        raise NotImplementedError

    @property
    def rate(self) -> Quantity:
        """The change over each hold, per unit of time.

        An actuator's rate is its jump, divided by the length of the earlier hold.
        """
        for term, _ in self.terms:
            if term.is_rate:
                raise ValueError("A rate has no rate of its own.")
            if term.kind in ("max", "min", "abs"):
                raise ValueError(
                    "min, max, spread and abs have no rate, since a limit on it would not be "
                    "convex. Take the rate of a sensor or of a region's mean, as in abs(core.rate)."
                )
            if term.kind == "profile":
                raise ValueError("A function of t has no rate; give its slope as the limit.")
        varying = [(term, weight) for term, weight in self.terms if term.kind != "one"]
        return Sum(tuple((replace(term, is_rate=True), weight) for term, weight in varying))

    def __add__(self, other: Any) -> Quantity:
        weights = dict(self.terms)
        for term, weight in as_quantity(other).terms:
            weights[term] = weights.get(term, 0.0) + weight
        return Sum(tuple((term, weight) for term, weight in weights.items() if weight))

    def __radd__(self, other: Any) -> Quantity:
        return as_quantity(other) + self

    def __sub__(self, other: Any) -> Quantity:
        return self + -as_quantity(other)

    def __rsub__(self, other: Any) -> Quantity:
        return as_quantity(other) + -self

    def __mul__(self, factor: Any) -> Quantity:
        factor = checks.number("The factor of a quantity", factor)
        return Sum(tuple((term, factor * weight) for term, weight in self.terms if factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Quantity:
        return self * (1 / checks.number("The divisor of a quantity", divisor))

    def __neg__(self) -> Quantity:
        return self * -1.0

    def __pos__(self) -> Quantity:
        return self

    def __abs__(self) -> Quantity:
        return single("abs", self)

    def __le__(self, other: Any) -> Comparison:
        return Comparison(self, 1, as_quantity(other, may_be_infinite=1))

    def __ge__(self, other: Any) -> Comparison:
        return Comparison(self, -1, as_quantity(other, may_be_infinite=-1))

    # No computed result can tell a strict inequality from the other.
    __lt__, __gt__ = __le__, __ge__


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Quantity):
    """The result of arithmetic on quantities."""

    summands: Branch

    @property
    def terms(self) -> Branch:
        return self.summands

    def __repr__(self) -> str:
        return f"<Quantity {describe(self)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The limit ``sign * (left - right) <= 0``, on the closed interval from start to end."""

    left: Quantity
    sign: int
    right: Quantity
    start: float = -np.inf
    end: float = np.inf

    def __post_init__(self) -> None:
        branches(self.excess, "A limit")

    @property
    def excess(self) -> Quantity:
        """The quantity that may not be positive."""
        return (self.left - self.right) * self.sign

    def during(self, start: float | None, end: float | None) -> Comparison:
        """The same limit, on the closed interval from ``start`` to ``end`` alone.

        A limit on a rate counts on the holds that lie inside. None leaves an end open.
        """
        first = -np.inf if start is None else _time("start", start)
        last = np.inf if end is None else _time("end", end)
        if first > last:
            raise ValueError(f"during needs start <= end, but got {first:g} and {last:g}.")
        if first > self.end or last < self.start:
            raise ValueError(f"The limit {self} has no time in common with [{first:g}, {last:g}].")
        return replace(self, start=max(first, self.start), end=min(last, self.end))

    def describe(self, name_of: Any = None) -> str:
        """The limit as it would be typed. ``name_of`` is as for the function `describe`."""
        relation = "<=" if self.sign > 0 else ">="
        text = f"{describe(self.left, name_of)} {relation} {describe(self.right, name_of)}"
        if np.isfinite([self.start, self.end]).any():
            text += f" during [{self.start:g}, {self.end:g}]"
        return text

    def __bool__(self) -> bool:
        raise TypeError(
            "A limit has no truth value, so it cannot be chained or joined by 'and'. Write "
            "low <= q <= high as two limits: [q >= low, q <= high]."
        )

    def __str__(self) -> str:
        return self.describe()

    def __repr__(self) -> str:
        return f"<Limit {self}>"


def _time(name: str, value: Any) -> float:
    is_infinite = checks.is_number(value) and np.isinf(value)
    return float(value) if is_infinite else checks.number(f"The {name} of during", value)


def single(kind: str, owner: Any) -> Quantity:
    """The quantity that consists of one term."""
    return Sum(((Term(kind, owner), 1.0),))


def as_quantity(value: Any, may_be_infinite: int = 0) -> Quantity:
    """Convert a number, a function of t or a `TimeSeries`.

    ``may_be_infinite`` is the sign of the one infinity that is allowed, which is no limit at all.
    """
    if isinstance(value, Quantity):
        return value
    if checks.is_number(value):
        if not (may_be_infinite and value == may_be_infinite * np.inf):
            checks.number("A number in a limit or a quantity", value)
        return Sum(((Term("one"), float(value)),) if value else ())
    if callable(value) and not hasattr(value, "ufl_shape"):
        return single("profile", value)
    advice = " Take its mean, min, max or spread." if hasattr(value, "spread") else ""
    raise TypeError(
        "A quantity combines with a number, a function of t, a TimeSeries or another quantity, "
        f"not with {type(value).__name__}.{advice}"
    )


def branches(quantity: Quantity, label: str) -> list[Branch]:
    """Write a convex quantity as the greatest of several sums that are free of abs.

    Raises:
        ValueError: The quantity is not convex in the state and the controls.
    """
    found: list[Quantity] = [Sum(())]
    for term, weight in quantity.terms:
        if weight * {"max": 1, "abs": 1, "min": -1}.get(term.kind, 0) < 0:
            side = "below" if term.kind != "min" else "above"
            raise ValueError(
                f"{label} that bounds {describe(single(term.kind, term.owner))} from {side} is not "
                "convex: it could be met in many unrelated ways. Bound max, spread and abs from "
                "above and min from below, or use a sensor or a region's mean."
            )
        choices = [Sum(((term, weight),))]
        if term.kind == "abs":
            signed = [term.owner * (sign * weight) for sign in (1, -1)]
            choices = [Sum(branch) for each in signed for branch in branches(each, label)]
        found = [part + choice for part in found for choice in choices]
        if len(found) > _MOST_BRANCHES:
            raise ValueError(f"{label} may add up at most 8 absolute values.")
    return [each.terms for each in found]


def describe(quantity: Quantity, name_of: Any = None) -> str:
    """The quantity as it would be typed. ``name_of(term)`` gives the name of a term's owner."""
    weights, parts = dict(quantity.terms), []
    for term, weight in quantity.terms:
        opposite = replace(term, kind={"max": "min", "min": "max"}.get(term.kind, ""))
        is_spread = weights.get(opposite) == -weight
        if term.kind == "one":
            parts.append((weight, f"{abs(weight):.10g}"))
        elif not (is_spread and term.kind == "min"):
            factor = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            parts.append((weight, factor + _describe_term(term, is_spread, name_of)))
    text = " ".join(f"{'-' if weight < 0 else '+'} {part}" for weight, part in parts)
    return "-" + text[2:] if text.startswith("-") else text[2:] or "0"


def _describe_term(term: Term, is_spread: bool, name_of: Any) -> str:
    if term.kind == "abs":
        return f"abs({describe(term.owner, name_of)})"
    if term.kind == "profile":
        name = getattr(term.owner, "__name__", "schedule")
        return f"{name if name.isidentifier() else 'f'}(t)"
    name = name_of(term) if name_of else term.owner.name
    name = type(term.owner).__name__.lower() if name is None else name
    name = name if isinstance(name, str) else f"u_{name + 1}"
    if term.kind in ("mean", "max", "min"):
        name += ".spread" if is_spread else f".{term.kind}"
    return name + ".rate" * term.is_rate
