"""Solving a controller's programme by DAQP, from the working set of the last step."""

from __future__ import annotations

from enum import StrEnum

import numpy as np

from .programme import Programme

_SOFT_ROW, _INFEASIBLE = 8, -1  # These are DAQP's codes for a row's kind and for an outcome.
_TOLERANCE = 1e-10  # A row may be violated by this much, where the sweep is of size one.


class Status(StrEnum):
    """How a step went, from best to worst. The C code numbers them in this order, from zero."""

    OPTIMAL = "optimal"
    SKIPPED = "reading skipped"
    VIOLATED = "limit violated"
    INFEASIBLE = "infeasible"
    UNFINISHED = "iteration limit"


class Solver:
    """A dual active-set method (Arnström, Bemporad and Axehill, 2022).

    Attributes:
        iterations: Those of the last solve.
    """

    def __init__(self, programme: Programme) -> None:
        import daqp  # noqa: PLC0415  A model, a plant and an estimator run without it.

        self.programme, self.iterations, size = programme, 0, programme.size
        # DAQP has one two-sided row for both bounds of an unknown.
        self._softness, self._margins = programme.softness[size:], programme.margins[size:]
        self._kinds = (_SOFT_ROW * (self._softness > 0)).astype(np.int32)
        self._upper, self._lower = np.ones(len(self._kinds)), np.full(len(self._kinds), -np.inf)
        self._daqp = daqp.Model()
        self._daqp.settings = {"iter_limit": programme.most_iterations, "primal_tol": _TOLERANCE}
        rows = programme.rows[2 * size :].toarray()
        code, _ = self._daqp.setup(
            programme.hessian, np.zeros(size), rows, self._upper, self._lower, self._kinds.copy()
        )
        if code < 0:
            raise RuntimeError(f"DAQP could not set up the controller's programme (code {code}).")
        self._daqp.soft_weights(rho_l=self._softness.copy(), rho_u=self._softness.copy())

    def __reduce__(self) -> tuple[type, tuple[Programme]]:
        """DAQP's workspace cannot be copied, so a copy starts from an empty working set."""
        return Solver, (self.programme,)

    def reset(self) -> None:
        """Empty the working set."""
        self._daqp.update(sense=self._kinds.copy())

    def solve(self, gradient: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, Status]:
        """The minimiser for f and b. It is of no use if the status is worse than a violation."""
        size, upper, lower = len(gradient), self._upper, self._lower
        upper[:size], lower[:size], upper[size:] = (
            levels[:size],
            -levels[size : 2 * size],
            levels[2 * size :],
        )
        if self._daqp.update(f=gradient, bupper=upper, blower=lower) < 0:  # The bounds cross.
            return gradient, Status.INFEASIBLE
        unknowns, _, code, details = self._daqp.solve()
        self.iterations = details["iterations"]
        if code < 0:  # Round-off may have spoilt the factors of an old working set.
            self.reset()
            unknowns, _, code, details = self._daqp.solve()
            self.iterations += details["iterations"]
        if code < 0:
            self.reset()
            return unknowns, Status.INFEASIBLE if code == _INFEASIBLE else Status.UNFINISHED
        is_violated = (self._softness * details["lam"] > self._margins).any()
        return unknowns, Status.VIOLATED if is_violated else Status.OPTIMAL
