"""The user's own forms, walls, actuators and costs, against the reference."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plate import LEFT, RIGHT, SEAM, SIDES, Plate, assert_all_solve, assert_solves, reference_for
from scipy.linalg import eigvalsh

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.forms import definiteness
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel import solvers
from dolfinx_podsnap._mesh.parallel.workspace import workspace
from dolfinx_podsnap._mesh.solvers.constants import verified_constants


def two_materials(p):
    conductivity = p.by_half([[1.0, 0.3], [0.3, 0.5]], [[0.02, 0.0], [0.0, 0.1]])
    return {
        "mass": p.u * p.v * p.dx(LEFT) + 4.0 * p.u * p.v * p.dx(RIGHT),
        "stiffness": ufl.dot(conductivity * ufl.grad(p.u), ufl.grad(p.v)) * ufl.dx,
        "bounds": (-0.3, [0.5, 0.2]),
    }


def convective_walls_with_tags_of_their_own(p):
    """The source and the stiffness use one number for different facets."""
    top = ufl.Measure("ds", p.mesh, subdomain_data=p.tags(1, {RIGHT: lambda x: x[1] > 0.999}))
    return {
        "stiffness": p.diffusion + 0.5 * p.u * p.v * ufl.dx + 2.0 * p.u * p.v * top(RIGHT),
        "source": p.hill * p.v * p.ds(RIGHT),
        "bcs": [p.wall(LEFT, 0.7)],
    }


def advection(p):
    flow = ufl.dot(p.constant([3.0, 0.0]), ufl.grad(p.u)) * p.v * ufl.dx
    return {"stiffness": 0.2 * p.diffusion + flow, "bounds": (-0.4, 0.4)}


def walls_that_disagree_with_the_initial_value(p):
    walls = [p.wall(LEFT, 1.0), p.wall(RIGHT, p.field(lambda x: x[1] - 1))]
    return {"bcs": walls, "initial": p.bump(0.1, 0.5, 2.0)}


def insulated(p):
    return {"bcs": [], "initial": p.hill, "bounds": (-0.2, 0.3)}


def tagged_actuators_and_sensor(p):
    return {
        "controls": [p.v * p.dx(LEFT), p.v * p.ds((RIGHT, SIDES))],
        "observation": p.u * p.v * p.dx(RIGHT),
        "bounds": (0.0, 0.5),
    }


def fifty_controls(p):
    centres = np.random.default_rng(0).uniform(0, 1, (50, 2))
    return {"controls": [p.bump(*centre) for centre in centres]}


def twin_controls(p):
    return {"controls": [p.hill, p.hill], "bounds": (-1.0, [0.3, 2.0])}


def boundary_tracking_and_final_cost(p):
    final = {"terminal_weight": 0.5, "terminal_target": p.hill}
    return {"observation": p.u * p.v * p.ds(RIGHT), **final}


def seam(p):
    """A conducting foil between the halves, which is heated and watched."""
    u, v, dS = ufl.avg(p.u), ufl.avg(p.v), p.dS(SEAM)
    return {
        "stiffness": p.diffusion + ufl.avg(p.u.dx(1)) * ufl.avg(p.v.dx(1)) * dS,
        "observation": u * v * dS,
        "controls": [v * dS],
        "bcs": [p.wall(LEFT, 0.7)],
    }


def point_sensors(p):
    points = p.tags(0, {1: lambda x: (x[0] > 0.6) & (x[1] > 0.9)})
    return {"observation": p.u * p.v * ufl.Measure("dP", p.mesh, subdomain_data=points)(1)}


def lumped_mass_and_gradient_tracking(p):
    return {
        "mass": p.u * p.v * ufl.dx(scheme="vertex", degree=1),
        "observation": p.diffusion,
        "target": [(np.sin, p.hill), (np.cos, 1.0)],
        "bcs": [p.wall(LEFT, 0.7)],
    }


def linearised_radiation(p):
    residual = ufl.action(p.diffusion, p.hill) + p.hill**4 * p.v * ufl.ds
    return {"stiffness": ufl.derivative(residual, p.hill), "bcs": [p.wall(LEFT, 0.7)]}


def no_conduction(p):
    return {"stiffness": p.constant(0.0) * p.u * p.v * ufl.dx}


def capacity_at_quadrature_points(p):
    element = basix.ufl.quadrature_element("triangle", degree=2)
    capacity = fem.Function(fem.functionspace(p.mesh, element))
    capacity.x.array[:] = 2.0
    return {"mass": capacity * p.u * p.v * ufl.dx, "controls": [capacity]}


@pytest.mark.parametrize(
    "state",
    [
        two_materials,
        convective_walls_with_tags_of_their_own,
        advection,
        walls_that_disagree_with_the_initial_value,
        insulated,
        pytest.param(tagged_actuators_and_sensor, marks=pytest.mark.parallel),
        fifty_controls,
        twin_controls,
        boundary_tracking_and_final_cost,
        pytest.param(seam, marks=pytest.mark.parallel),
        pytest.param(point_sensors, marks=pytest.mark.since_0_10),
        lumped_mass_and_gradient_tracking,
        linearised_radiation,
        no_conduction,
        capacity_at_quadrature_points,
    ],
)
def test_every_method_finds_the_optimum(comm, state):
    plate = Plate(comm)
    assert_all_solve(plate.problem(**state(plate)), reference_for(state))


def test_final_cost_alone_however_zero_is_written(comm):
    def state(p):
        zero = p.constant(0.0) * p.u * p.v * ufl.dx
        return {"observation": zero, "terminal_weight": 2.0, "terminal_target": p.hill}

    plate, reference = Plate(comm), reference_for(state)
    assert_all_solve(plate.problem(**state(plate)), reference)
    moving = ufl.sin(plate.x[0] - plate.t)
    for zero, target in [(0, None), (0.0, moving), (0 * plate.u * plate.v * plate.dx, 3)]:
        changes = state(plate) | {"observation": zero, "target": target}
        assert_solves(plate.problem(**changes), reference)


def test_insulated_body_has_the_exact_optimum(comm):
    """Uniform heating gives y' = u, so u = sinh(k (T - t)) k / cosh(k T) with k² = 1 / α."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 5), ("Lagrange", 3))
    solution = ps.solve(ps.ControlProblem(V, T=1, alpha=1 / 25, controls=[1], target=1), tol=1e-7)
    t = (np.arange(2000) + 0.5) / 2000
    error = solution.control(t)[:, 0] - 5 * np.sinh(5 * (1 - t)) / np.cosh(5)
    assert np.sqrt(np.mean(error**2)) <= solution.error_bound
    assert solution.state(1).x.array == pytest.approx(1 - 1 / np.cosh(5), rel=1e-6)
    assert solution.cost == pytest.approx(np.tanh(5) / 10, rel=1e-7)


def test_state_takes_the_wall_values(comm):
    """With the heater held off, the state relaxes to the line between its two walls."""
    plate = Plate(comm)
    walls = [plate.wall(LEFT, 300.0), plate.wall(RIGHT, 350.0)]
    problem = plate.problem(T=10.0, bcs=walls, bounds=(0, 0), target=None)
    line = plate.field(lambda x: 300 + 50 * x[0]).x.array
    state = ps.solve_full(problem, grid=np.linspace(0, 10, 21)).state(10)
    assert state.x.array == pytest.approx(line, rel=1e-9)


class TestLargeSolids:
    """Past `DIRECT_LIMIT` nothing is factorised, and the constants come from single cells."""

    @pytest.fixture(autouse=True)
    def every_solid_is_large(self, monkeypatch):
        monkeypatch.setitem(solvers.DIRECT_LIMIT, 3, 0)

    @staticmethod
    def block(p, measure="dx"):
        return {
            "mass": p.by_half(0.2, 5.0) * p.u * p.v * ufl.dx,
            "stiffness": p.diffusion + p.u * p.v * p.ds(RIGHT),
            "observation": p.by_half(1.0, 7.0) * p.u * p.v * getattr(p, measure)(RIGHT),
            "terminal_weight": 0.5,
        }

    @pytest.mark.parametrize("measure", [pytest.param("dx", marks=pytest.mark.parallel), "ds"])
    def test_constants_enclose_the_dense_eigenvalues(self, comm, monkeypatch, measure):
        monkeypatch.setattr(definiteness, "is_positive_definite", None)  # must not be called
        plate, whole = Plate(comm, (4, 2, 2)), Plate(MPI.COMM_SELF, (4, 2, 2))
        dense = whole.system(**self.block(whole, measure))
        with workspace(comm) as work:
            operators = assemble(statement_of(plate.problem(**self.block(plate, measure))), work)
            constants, floor = (
                verified_constants(operators, 1.0, 1.0, operators.loads.actuators[:0]),
                operators.matrices.definiteness.mass_floor,
            )
        assert 1 <= constants.observation / eigvalsh(dense.C, dense.M)[-1] <= 5
        assert 1 <= constants.terminal / eigvalsh(dense.gamma * dense.M0, dense.M)[-1] <= 5
        assert 1 <= eigvalsh(dense.M, np.diag(np.diag(dense.M)))[0] / floor <= 5

    def test_bound_holds(self, comm):
        plate = Plate(comm, (4, 2, 2))
        reference = reference_for(self.block, divisions=(4, 2, 2))
        assert_solves(plate.problem(**self.block(plate)), reference)

    def test_cells_that_are_indefinite_alone_do_not_decide(self, comm):
        """A reaction of -c is outweighed by conduction to the cold wall while c < π²/4."""
        plate = Plate(comm, (4, 2, 2))

        def problem(c):
            reaction = plate.constant(-c) * plate.u * plate.v * ufl.dx
            return plate.problem(stiffness=plate.diffusion + reaction)

        with workspace(comm) as work:
            assemble(statement_of(problem(2.4)), work)
            with pytest.raises(ValueError, match="stiffness must be positive semidefinite"):
                assemble(statement_of(problem(2.6)), work)
