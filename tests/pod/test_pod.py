"""The POD of plain lists of Functions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import gram, space

import dolfinx_podsnap as ps


def waves(V, coefficients):
    """Combinations of cos(kπx), which on a uniform P1 mesh are orthogonal in L² and in H¹."""
    x, template = V.tabulate_dof_coordinates()[:, 0], fem.Function(V)
    shapes = np.cos(np.pi * np.outer(np.arange(1, coefficients.shape[1] + 1), x))
    functions = [template.copy() for _ in coefficients]
    for function, values in zip(functions, coefficients @ shapes):
        function.x.array[:] = values
    return functions


def wave_norms(cells, count, name):
    cosine = np.cos(np.pi * np.arange(1, count + 1) / cells)
    return np.sqrt((2 + cosine) / 6 + (name == "H1") * cells**2 * (1 - cosine))


def with_singular_values(rng, V, count, values, name="L2"):
    left = np.linalg.qr(rng.normal(size=(count, len(values))))[0]
    right = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    cells = V.dofmap.index_map.size_global - 1
    return waves(V, (left * values) @ right / wave_norms(cells, len(values), name))


@pytest.mark.parallel
def test_singular_values_down_to_1e_13():
    values = np.geomspace(1, 1e-14, 43)
    snapshots = with_singular_values(np.random.default_rng(0), space("interval", 500), 60, values)
    basis = ps.pod(snapshots, tol=0)
    assert np.sqrt(basis.eigenvalues[:40]) == pytest.approx(values[:40], rel=0.01, abs=0)
    modes = basis.modes[::5]
    assert np.abs(gram(modes) - np.eye(len(modes))).max() < 1e-12


@pytest.mark.parametrize("seed", range(12))
def test_weighted_error_is_the_tail_and_round_off_is_no_mode(seed):
    rng, name = np.random.default_rng(seed), ("L2", "H1")[seed % 2]
    rank, cells = rng.integers(2, 7), rng.choice([9, 40, 300])
    count, scale = rank + rng.integers(0, 15), 10.0 ** rng.integers(-20, 20)
    values, weights = scale * np.geomspace(1, 1e-3, rank), rng.uniform(0.1, 3, count)
    snapshots = with_singular_values(rng, space("interval", cells), count, values, name)
    with pytest.warns(UserWarning, match=f"only {rank}") as caught:
        assert len(ps.pod(snapshots, inner_product=name, modes=30).modes) == rank
    assert caught[0].filename == __file__

    basis = ps.pod(snapshots, inner_product=name, weights=weights, modes=rank - 1)
    products = gram([*basis.modes, *snapshots], name)
    captured = np.sum(products[: rank - 1, rank - 1 :] ** 2, axis=0)
    assert np.abs(products[: rank - 1, : rank - 1] - np.eye(rank - 1)).max() < 1e-12
    assert weights @ (np.diag(products)[rank - 1 :] - captured) == pytest.approx(
        basis.tail, rel=1e-5, abs=0
    )


def test_tolerance_keeps_the_fewest_modes():
    values = np.array([1, 1e-1, 1e-2, 1e-3])
    snapshots = with_singular_values(np.random.default_rng(1), space("interval", 20), 9, values)
    assert [len(ps.pod(snapshots, tol=tol).modes) for tol in (0.5, 0.05, 5e-3, 0)] == [1, 2, 3, 4]


def test_more_snapshots_than_one_gram_matrix_takes():
    values = np.geomspace(1, 1e-10, 6)
    snapshots = with_singular_values(np.random.default_rng(2), space("interval", 30), 1300, values)
    assert np.sqrt(ps.pod(snapshots, tol=0).eigenvalues) == pytest.approx(values, rel=1e-4, abs=0)


def test_vector_fields_in_the_users_product():
    W = fem.functionspace(space("triangle", 3).mesh, ("Lagrange", 1, (2,)))
    field = fem.Function(W)
    field.interpolate(lambda x: np.stack([x[0], 1 + 0 * x[0]]))
    product = 3 * ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
    basis = ps.pod([field, field], inner_product=product, tol=1e-8)
    assert basis.eigenvalues == pytest.approx([2 * 3 * (1 / 3 + 1)])
    assert basis.modes[0].x.array == pytest.approx(field.x.array / 2)


def test_zero_snapshots_have_no_modes():
    assert len(ps.pod([fem.Function(space("interval", 4))], tol=0).modes) == 0
