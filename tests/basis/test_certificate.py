"""A certificate's norms against dense algebra, and the choice between the sparse solvers."""

from mpi4py import MPI

import numpy as np
import pytest
import work_record

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._dense.error.residuals import Residuals
from dolfinx_podsnap._mesh.basis.growth import Growth
from dolfinx_podsnap._mesh.basis.reduction import reduce
from dolfinx_podsnap._mesh.basis.space import KrylovSpace
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel import solvers
from dolfinx_podsnap._mesh.parallel.matrices import local_rows
from dolfinx_podsnap._mesh.parallel.workspace import workspace
from dolfinx_podsnap._mesh.solvers import resolvents


@pytest.mark.parametrize("make", [work_record.duct, work_record.square])
def test_true_norms_lie_between_the_estimate_and_the_bound(make):
    """Nothing has been solved for the residuals here, so the defects decide the bound."""
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(make()), work)
        growth = Growth(KrylovSpace(operators, 1e-12), 1e-12)
        estimate, bound = (reduce(growth, proven=proven) for proven in (False, True))
        V, shift = growth.space.pool.fields(bound.basis), growth.space.shift
        M, A = (local_rows(getattr(operators.matrices, n)).toarray() for n in ("mass", "stiffness"))
    K, loads = (A + A.T) / 2 + shift * M, np.vstack([V @ A.T, V @ A, operators.loads.actuators])
    mixing = np.random.default_rng(0).normal(size=(20, len(loads)))
    residuals = mixing @ (loads - loads @ V.T @ V @ M)
    solved = np.linalg.solve(K, residuals.T).T
    true = {"energy": np.vecdot(solved, residuals), "weak": np.vecdot(solved @ M, solved)}

    def squares(reduction, norm):
        measure = Residuals(reduction.reduced.system, reduction.reduced.certificate, 1.0)
        coordinates = measure.outside(norm, "stiffness", "transposed", "actuators")
        return np.sum((mixing @ coordinates) ** 2, axis=1)

    assert np.all(squares(estimate, "energy") <= true["energy"])
    for norm, exact in true.items():
        assert np.all(exact <= squares(bound, norm))
    assert np.all(squares(bound, "energy") <= 1e3 * true["energy"])


def test_a_symmetric_certificate_takes_few_solves_beyond_the_basis():
    found = ps.solve(work_record.square(), tol=1e-4)
    assert found.counts["solves"] < 2 * found.model.size


@pytest.mark.slow
@pytest.mark.parametrize("make", [work_record.duct, work_record.hot_plate])
def test_iterative_solvers_give_the_control_of_direct_ones(make, monkeypatch):
    """With the limits of a large mesh, the shifts get ILU and multigrid, which must suit a flow."""
    direct = ps.solve(make(), tol=1e-2)
    monkeypatch.setattr(resolvents, "_SMALL", 0)
    monkeypatch.setattr(solvers, "DIRECT_LIMIT", limits := {1: np.inf, 2: 0, 3: 0})
    monkeypatch.setattr(resolvents, "DIRECT_LIMIT", limits)
    iterative = ps.solve(make(), tol=1e-2)
    assert iterative.counts["setups"] < direct.counts["setups"]
    assert iterative.control.distance(direct.control) <= iterative.error_bound + direct.error_bound
