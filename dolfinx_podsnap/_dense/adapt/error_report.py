"""What a step of the adaptive loop tells about its result: each error, split by cause."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf


@dataclass(frozen=True, kw_only=True)
class QuantityError:
    """The error of one quantity, in that quantity's units, beside what the user allows.

    Attributes:
        name: For messages, such as ``"the control"``.
        by_cause: Parts that add up to the error. The causes are those of `budget.SHARES`.
        allowed: The largest acceptable error.
        tolerance: The user's argument that sets ``allowed``, such as ``"limit_tol"``.
    """

    name: str
    by_cause: Mapping[str, float]
    allowed: float
    tolerance: str

    @property
    def total(self) -> float:
        return float(sum(self.by_cause.values()))

    def ratio(self, cause: str | None = None) -> float:
        """The error, or one cause's part of it, over what is allowed."""
        size = self.total if cause is None else self.by_cause.get(cause, 0.0)
        if size == 0:
            return 0.0
        return size / self.allowed if self.allowed else inf


@dataclass(frozen=True, kw_only=True)
class ErrorReport:
    """The errors of one round's result.

    Attributes:
        errors: The result is accepted once each is within what is allowed.
        proven: Whether they are bounds. Otherwise they are estimates.
        points, modes: The sizes of the time grid and of the basis.
        pending: Causes that have to be refined before the result can be accepted, though their
            part of the error is not known. A first, rough basis is one.
    """

    errors: tuple[QuantityError, ...]
    proven: bool
    points: int
    modes: int
    pending: frozenset[str] = frozenset()

    @property
    def worst(self) -> QuantityError:
        return max(self.errors, key=QuantityError.ratio)

    @property
    def missed(self) -> list[QuantityError]:
        """The errors that are larger than allowed, or are not a number."""
        return [error for error in self.errors if not error.ratio() <= 1]

    @property
    def is_met(self) -> bool:
        return not self.missed and not self.pending

    def ratio(self, cause: str | None = None) -> float:
        """The largest `QuantityError.ratio`."""
        return max(error.ratio(cause) for error in self.errors)

    def is_comparable(self, other: ErrorReport) -> bool:
        """Whether the two measure the same quantities in the same way."""
        names = ([error.name for error in report.errors] for report in (self, other))
        return self.proven == other.proven and next(names) == next(names)

    def __str__(self) -> str:
        worst, kind = self.worst, "bound" if self.proven else "estimate"
        largest = max(worst.by_cause, key=worst.by_cause.__getitem__)
        counts = {"points": self.points, "modes": self.modes}
        sizes = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        return (
            f"{sizes and sizes + ': '}{kind} {worst.total:.2e} for "
            f"{worst.name}, {worst.ratio():.2g} times the {worst.allowed:.2e} allowed by "
            f"{worst.tolerance}, mostly {largest}"
        )


@dataclass(frozen=True)
class Round:
    """One round of an adaptive solve, as users see it.

    Attributes:
        points, modes: The sizes of the time grid and of the basis.
        error_bound, error_by_cause: The control's error, and its parts.
        certified: Whether that error is a bound. Otherwise it is an estimate.
    """

    points: int
    modes: int
    error_bound: float
    error_by_cause: dict[str, float]
    certified: bool = True

    @classmethod
    def of(cls, report: ErrorReport) -> Round:
        """From the first of a report's errors."""
        first = report.errors[0]
        return cls(
            points=report.points,
            modes=report.modes,
            error_bound=first.total,
            error_by_cause=dict(first.by_cause),
            certified=report.proven,
        )
