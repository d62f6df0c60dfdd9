"""A nonlinear model in a file, and its linearisation."""

import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hot_parts import Rod
from scipy import linalg

import dolfinx_podsnap as ps

TIMES = np.linspace(0, 1, 21)
OLD_FILE = Path(__file__).parents[1] / "data" / "model_format_3_nonlinear.npz"


def warmth(t):
    return 1 + t


@pytest.fixture(scope="module")
def rod():
    return Rod(12)


def with_data(rod, profile=warmth, wall=np.cos, **changes):
    """The rod with a film coefficient in time and a prescribed Dirichlet value."""
    s = rod.s
    source = [(1.0, rod.keywords["source"]), (profile, (1.2 - s.state) * s.v * ufl.ds)]
    sensors = [ps.Sensor(0.5, name="middle"), ps.Sensor(0.04, name="edge")]
    return rod.problem(source=source, bcs=[(wall, rod.wall(0))], sensors=sensors, **changes)


@pytest.fixture(scope="module")
def planned(rod):
    limits = [ps.Region(ufl.dx, name="whole").max <= 1.9]
    return ps.plan(with_data(rod, alpha=1e-2), hold=0.125, limits=limits)


@pytest.fixture(scope="module")
def path(planned, tmp_path_factory):
    planned.model.save(path := tmp_path_factory.mktemp("nonlinear") / "model.npz")
    return path


@pytest.mark.parallel
def test_a_loaded_model_simulates_other_data_like_the_mesh(rod, path):
    changes = {"profile": lambda t: 2 - t, "wall": lambda t: 1 - t / 3}
    truth = ps.simulate(with_data(rod, **changes), [2.0, 1.0], tol=1e-4)
    model = ps.load_model(path)
    run = model.simulate([2.0, 1.0], source=[None, changes["profile"]], bcs=[changes["wall"]])
    assert run.readings(TIMES) == pytest.approx(truth.readings(TIMES), abs=1e-3)
    later = model.simulate(
        [2.0, 1.0], start=0.5, initial=model.simulate([2.0, 1.0]).reduced_state(0.5)
    )
    assert later.readings(1) == pytest.approx(model.simulate([2.0, 1.0]).readings(1), abs=2e-4)


def test_a_loaded_model_plans_and_solves_unchecked_and_says_so(planned, path):
    limits, model = [ps.Region("whole").max <= 1.6], ps.load_model(path)
    with pytest.warns(UserWarning, match="plan is unchecked"):
        plan = model.plan(limits=limits)
    assert "unchecked" in str(plan)
    assert plan.cost == pytest.approx(planned.model.plan(limits=limits).cost, rel=2e-3)
    with pytest.warns(UserWarning, match="solution is unchecked"):
        solution = model.solve(alpha=0.1, tol=1e-2)
    assert solution.cost == pytest.approx(planned.model.solve(alpha=0.1, tol=1e-2).cost, rel=1e-2)


def test_a_loaded_model_warns_outside_its_range(path):
    with pytest.warns(UserWarning, match=r"built for the range from 0\.5\d* to 1\.\d"):
        ps.load_model(path).simulate([20.0, 0.0], tol=1e-2)


def test_a_file_needs_neither_dolfinx_nor_pickles(planned, path):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'ufl', 'mpi4py', 'petsc4py']))\n"
        f"import dolfinx_podsnap as ps; model = ps.load_model({str(path)!r})\n"
        "model.state_space(at=0.5); print(model.simulate(model.plan().control).readings(1)[0])"
    )
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert float(ran.stdout) == pytest.approx(planned.readings(1)[0], abs=2e-3)
    with np.load(path, allow_pickle=False) as arrays:
        assert "power" in {name for key in arrays if "operations" in key for name in arrays[key]}


def test_a_formula_with_an_unknown_operation_is_refused(path, tmp_path):
    arrays = dict(np.load(path))
    arrays["term_0_fluxes_operations"][-1] = "eval"
    np.savez(tmp_path / "odd.npz", **arrays)
    with pytest.raises(ValueError, match=r"damaged: term_0_fluxes is no formula.*'eval'"):
        ps.load_model(tmp_path / "odd.npz")


def test_a_file_of_format_3_keeps_its_response():
    """Its equation is ``(1 + y/2) y' = u - y⁴/5``, which rests at 1 under this control."""
    assert ps.load_model(OLD_FILE).simulate(0.2).readings(1) == pytest.approx([1.0], abs=1e-5)


def lumped(comm=MPI.COMM_WORLD):
    """A rod of one temperature, with ``(1 + y/2) y' = u₁ - y⁴/5 - u₂ y``."""
    rod = Rod(4, comm)
    s = rod.s
    stiffness = 1e6 * s.y.dx(0) * s.v.dx(0) * ufl.dx
    controls = [1.0, rod.keywords["controls"][1]]
    return rod.problem(stiffness=stiffness, controls=controls, sensors=[ps.Sensor(0.5)])


def test_the_linearisation_has_the_derivatives_of_the_equation():
    run = ps.simulate(lumped(), [5.0, 1.0], tol=1e-5)
    space, (y,) = run.model.state_space(at=0.3), run.readings(0.3)
    (A, B, C, D), capacity = space, 1 + y / 2
    rate = (5 - y**4 / 5 - y) / capacity
    pole = (-0.8 * y**3 - 1 - rate / 2) / capacity
    assert np.linalg.eigvals(A).real.max() == pytest.approx(pole, rel=1e-4)
    gains = -C @ np.linalg.solve(A, B) + D
    assert gains[0, :2] == pytest.approx(np.array([-1, y]) / capacity / pole, rel=1e-4)
    inputs = np.concatenate([[5.0, 1.0], space.data(0.3)])
    assert C @ space.initial + D @ inputs == pytest.approx([y])
    assert C @ (A @ space.initial + B @ inputs) == pytest.approx([rate], rel=1e-3)
    with pytest.raises(ValueError, match="Give at=t"):
        run.model.state_space()


def test_the_linearisation_follows_a_small_step_of_a_dirichlet_value(rod):
    def problem(step):
        wall = ps.TimeSeries([0, 0.5, 1], [1, 1 + step, 1 + step], kind="constant")
        return with_data(rod, wall=wall)

    base, moved = (ps.simulate(problem(step), [4.0, 1.0], tol=1e-5) for step in (0, 0.01))
    A, B, C, D = space = base.model.state_space(at=0.51)
    wall = space.inputs.index("wall_1")
    response = C @ np.linalg.solve(A, (linalg.expm(0.02 * A) - np.eye(len(A))) @ B) + D
    change = moved.readings(0.52) - base.readings(0.52)
    assert change[1] == pytest.approx(0.01 * response[1, wall], rel=0.02)
