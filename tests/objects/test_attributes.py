"""What can be set on a problem, and the classes that annotations can name."""

import pytest
from problems import heaters, space

import dolfinx_podsnap as ps


@pytest.mark.parametrize("name", ["T", "V", "bounds", "budget", "initial", "target", "sensors"])
def test_an_attribute_that_would_be_ignored_is_refused(name):
    problem = heaters(space("interval", 8))
    with pytest.raises(AttributeError, match=f"{name} cannot be set"):
        setattr(problem, name, 2.0)


def test_a_new_alpha_takes_effect():
    V = space("interval", 8)
    problem = heaters(V)
    problem.alpha = 0.37
    expected = ps.solve(heaters(V, alpha=0.37), tol=1e-2).cost
    assert ps.solve(problem, tol=1e-2).cost == pytest.approx(expected, rel=1e-12)


def test_the_classes_of_results_are_exported():
    problem = heaters(space("interval", 8))
    solution = ps.solve(problem, tol=1e-2)
    terms = ps.error_terms(solution)
    for result, kind in [
        (solution.control, ps.Control),
        (solution.basis, ps.Basis),
        (solution.location, ps.Location),
        (solution.model.state_space(), ps.StateSpace),
        (ps.simulate(problem, solution.control), ps.Simulation),
        (terms, ps.ErrorTerms),
        (terms.zeta_reduced, ps.Perturbation),
    ]:
        assert type(result) is kind
