"""Checks of a trajectory for values that its formulas were not meant for."""

from __future__ import annotations

import numpy as np

from .collocation import StageTrajectory
from .equations import negative_material
from .terms import StageData, Term

# The terms are evaluated at this many instants at once. More would make the arrays large.
_BATCH = 16
# Elements undershoot a little beside a sharp front, by less than this share of the state's size.
_UNDERSHOOT = 1e-3


def check_materials(terms: list[Term], motion: StageTrajectory) -> None:
    """Raise if a capacity or a conductivity is negative at the end of a step."""
    for at in _ends(motion):
        if error := negative_material(terms, at):
            raise error


def fourth_power_warning(
    terms: list[Term], motion: StageTrajectory, size: float, lack_initial: list[bool]
) -> str | None:
    """What to say if a temperature inside a fourth power is negative, or starts at a default of 0.

    ``size`` is a usual value of the state. ``lack_initial`` marks the terms on the boundary, where
    radiation acts, of a problem that gives no initial state.
    """
    for term, is_suspect in zip(terms, lack_initial):
        leasts = [term.least_in_fourth_power(at) for at in _ends(motion)]
        if (least := min(leasts, default=np.inf)) == np.inf:
            continue
        advice = "Radiation needs kelvin: give initial in kelvin, or write (state + 273.15)**4."
        start = motion.step(0).with_incoming()[:1]
        if is_suspect and term.least_in_fourth_power(start) <= 0:
            return (
                f"{term.integrand.name} has the fourth power of a temperature that starts at "
                f"{term.least_in_fourth_power(start):.4g}, since initial is not given. {advice}"
            )
        if least < -_UNDERSHOOT * size:
            return f"{term.integrand.name} has the fourth power of a value of {least:.4g}. {advice}"
    return None


def _ends(motion: StageTrajectory) -> list[StageData]:
    """The ends of the steps, in batches."""
    if not len(motion.stages):
        return []
    stages = motion.stages.shape[1]
    ends = motion.instants[stages - 1 :: stages]
    return [ends[first : first + _BATCH] for first in range(0, len(ends.times), _BATCH)]
