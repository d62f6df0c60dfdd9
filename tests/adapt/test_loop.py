"""The adaptive loop on a toy problem, whose errors are just what its refiners have set."""

from dataclasses import dataclass

import pytest

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.adapt.advice import conclude
from dolfinx_podsnap._dense.adapt.budget import SHARES, Budget
from dolfinx_podsnap._dense.adapt.error_report import ErrorReport, QuantityError
from dolfinx_podsnap._dense.adapt.loop import adapt
from dolfinx_podsnap._util.checkpoints import checkpoint
from dolfinx_podsnap._util.report import Report


@dataclass
class Shrink:
    cause: str
    by: float
    calls: int = 0

    def refine(self, errors, result, factor):
        self.calls += 1
        return errors | {self.cause: self.by * errors[self.cause]}


def step(errors, previous):
    checkpoint(work=1)
    error = QuantityError(name="x", by_cause=errors, allowed=1.0, tolerance="limit_tol")
    return errors, ErrorReport(errors=(error,), proven=True, points=5, modes=3)


def test_the_shares_add_up_to_one():
    assert sum(SHARES.values()) == pytest.approx(1)


def test_only_causes_over_budget_are_refined():
    time, data, basis = Shrink("time", 0.1), Shrink("data", 0.1), Shrink("basis", 0.1)
    start = {"time": 300.0, "data": 1e-3, "basis": 20.0}
    adapted = adapt(step, start, [time, data, basis], Budget(Report()))
    assert conclude(adapted, "result") == "result"
    assert (time.calls, data.calls, basis.calls) == (3, 0, 2)


def test_a_cause_that_stagnates_is_given_up_and_named_with_the_right_tolerance():
    basis = Shrink("basis", 1.1)
    adapted = adapt(step, {"basis": 5.0}, [basis], Budget(Report()))
    assert basis.calls == 4
    with pytest.raises(ps.ToleranceError, match=r"basis of 3 modes; raise limit_tol\.") as raised:
        conclude(adapted, adapted.best.result)
    assert raised.value.solution == {"basis": 5.0}


def test_the_limit_on_work_is_a_count():
    budget = Budget(Report(), work_limit=lambda errors: 3)
    adapted = adapt(step, {"time": 1e9}, [Shrink("time", 0.5)], budget)
    assert len(adapted.reports) == 3
    with pytest.raises(ps.ToleranceError, match="alpha too small"):
        conclude(adapted, None)


def test_an_error_after_the_first_round_carries_the_best_result():
    def failing(errors, previous):
        if previous:
            raise ZeroDivisionError
        return step(errors, previous)

    adapted = adapt(failing, {"time": 9.0}, [Shrink("time", 0.5)], Budget(Report()))
    with pytest.raises(ZeroDivisionError) as raised:
        conclude(adapted, "first")
    assert raised.value.solution == "first"
