"""From the end of the loop to what the user gets: a result, or an error with advice."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TypeVar

from ..._util.checkpoints import TIME_LIMIT, WORK_LIMIT, Stopped
from ..._util.errors import ToleranceError
from .budget import SHARES
from .error_report import ErrorReport, QuantityError
from .loop import Adapted

R = TypeVar("R")

_TIME_STAGNATED = "time, stagnated"
# By what stands in the way: its description, and its remedies in the order to try them. A remedy is
# offered only if the call lists it. Raising the tolerance always is.
_ADVICE = {
    "time": ("the time grid, at {points} points", ("max_points", "scheme", "alpha")),
    "basis": ("the basis of {modes} modes", ("mesh", "ksp")),
    "quadrature": ("the quadrature of the nonlinear terms", ("tables",)),
    "working set": ("the dofs at which the limits bind, which keep changing", ("alpha",)),
    "optimiser": ("the optimiser, stopped by round-off or by kinks", ("alpha", "tables")),
    "data": ("the approximation of the data in time", ("data",)),
    "rounding": ("round-off", ("alpha",)),
    _TIME_STAGNATED: ("round-off or a kink, since finer grids in time no longer help", ("alpha",)),
    WORK_LIMIT: (
        "an alpha too small for the control to be bounded with reasonable work",
        ("alpha",),
    ),
    TIME_LIMIT: ("the time limit", ("time_limit",)),
}
_REMEDIES = {
    "max_points": "raise max_points",
    "scheme": "use the scheme 'dg2'",
    "alpha": "raise alpha",
    "mesh": "call dolfinx_podsnap.solve on the changed problem",
    "ksp": "unset ksp_rtol and ksp_atol",
    "tables": "widen any narrow peak or step in a table",
    "data": "give smoother data",
    "time_limit": "raise time_limit",
}
# A part within this factor of the allowance for round-off may itself be round-off.
_NEAR_ROUND_OFF = 100


def conclude(
    adapted: Adapted,
    result: R,
    remedies: Collection[str] = (),
    wording: Mapping[str, str] | None = None,
) -> R:
    """Return ``result`` if the loop met its tolerances. Otherwise raise, with it as ``.solution``.

    Args:
        adapted: How the loop ended.
        result: What the user gets of ``adapted.best``.
        remedies: The keys of those remedies that are open to this call's user.
        wording: The call's own words for some remedies, such as one with a figure.
    """
    stop, report = adapted.stop, adapted.best.report
    if stop is not None and not isinstance(stop, Stopped):
        stop.solution = result  # type: ignore[attr-defined]
        stop.add_note("This error's .solution is the best result found before it.")
        raise stop
    if report.is_met:
        return result
    obstacle, offered = _ADVICE[_limiting_cause(adapted) if stop is None else stop.args[0]]
    words = _REMEDIES | dict(wording or {})
    advice = [words[key] for key in offered if key in remedies or key == "time_limit"]
    if tolerances := dict.fromkeys(error.tolerance for error in report.missed):
        advice.append(f"raise {' and '.join(tolerances)}")
    raise ToleranceError(
        f"{_shortfall(report)} The cause is "
        f"{obstacle.format(points=report.points, modes=report.modes)}; {'; or '.join(advice)}. "
        "This error's .solution is the best found.",
        result,
    )


def _limiting_cause(adapted: Adapted) -> str:
    """The cause that is furthest over its share of the worst error, or else round-off."""
    report = adapted.best.report
    if not report.missed:
        return min(report.pending)
    parts = report.worst.by_cause
    cause = max(parts, key=lambda name: parts[name] - SHARES[name] * report.worst.allowed)
    if cause == "time" and cause in adapted.stagnated:
        return _TIME_STAGNATED
    return "rounding" if parts[cause] < _NEAR_ROUND_OFF * parts.get("rounding", 0.0) else cause


def _shortfall(report: ErrorReport) -> str:
    """For each tolerance that is missed, a sentence on its worst error."""
    kind = "bound" if report.proven else "estimate"
    if report.pending:  # Its errors are those of an easier problem than the user's.
        return "The tolerance has not been reached."
    worst = {error.tolerance: error for error in sorted(report.missed, key=QuantityError.ratio)}
    return " ".join(
        f"The error {kind} {error.total:.2e} for {error.name} is above the {error.allowed:.2e} "
        f"allowed by {error.tolerance}."
        for error in worst.values()
    )
