"""A small tagged plate on which to state problems, and the comparison with the reference."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from reference import solve_reference
from reference_assembly import assemble_system

import dolfinx_podsnap as ps

LEFT, RIGHT, SIDES, SEAM = 1, 2, 3, 4  # of facets; the two halves are LEFT and RIGHT too
TOL = 1e-4


class Plate:
    """A square or cube, the same on any number of ranks. Collective.

    Most shapes are ``Function``s of V, so that the tests share their compiled forms.
    """

    def __init__(self, comm, divisions=(4, 3), length=1.0, **options):
        dim, self.length = len(divisions), length
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        options = {"ghost_mode": mesh.GhostMode.shared_facet} | options
        self.mesh = create(comm, [np.zeros(dim), np.full(dim, length)], divisions, **options)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x, self.t = ufl.SpatialCoordinate(self.mesh), fem.Constant(self.mesh, 0.0)

        def on(place):
            return lambda x: np.isclose(x[0], place)

        def sides(x):
            return np.isclose(x[1], 0) | np.isclose(x[1], 1)

        self.facets = self.tags(dim - 1, {LEFT: on(0), RIGHT: on(1), SIDES: sides, SEAM: on(0.5)})
        halves = self.tags(dim, {LEFT: lambda x: x[0] < 0.5, RIGHT: lambda x: x[0] > 0.5})
        self.dx = ufl.Measure("dx", self.mesh, subdomain_data=halves)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=self.facets)
        self.dS = ufl.Measure("dS", self.mesh, subdomain_data=self.facets)
        self.diffusion = ufl.inner(ufl.grad(self.u), ufl.grad(self.v)) * ufl.dx
        self.hill = self.field(lambda x: np.sin(3 * x[0]) * (1 + x[1]) / 2)

    def tags(self, dim, rules):
        """Tag the entities whose midpoints satisfy each rule."""
        topology = self.mesh.topology
        topology.create_connectivity(dim, topology.dim)
        count = topology.index_map(dim).size_local + topology.index_map(dim).num_ghosts
        entities = np.arange(count, dtype=np.int32)
        x = mesh.compute_midpoints(self.mesh, dim, entities).T / self.length
        values = np.select([rule(x) for rule in rules.values()], list(rules)).astype(np.int32)
        return mesh.meshtags(self.mesh, dim, entities[values > 0], values[values > 0])

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def field(self, formula):
        function = fem.Function(self.V)
        function.interpolate(lambda x: formula(x / self.length) + 0 * x[0])
        return function

    def bump(self, a, b, height=5.0):
        return self.field(lambda x: height * np.exp(-10 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)))

    def by_half(self, left, right):
        left, right = np.asarray(left, dtype=float), np.asarray(right, dtype=float)
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, left.shape)))
        columns = left.reshape(-1, 1), right.reshape(-1, 1)
        function.interpolate(lambda x: np.where(x[0] < self.length / 2, *columns))
        return function

    def wall(self, tag, value=0.0):
        dofs = fem.locate_dofs_topological(self.V, self.facets.dim, self.facets.find(tag))
        if isinstance(value, fem.Function):
            return fem.dirichletbc(value, dofs)
        return fem.dirichletbc(value, dofs, self.V)

    def arguments(self, **changes):
        """Two heaters and one cold wall. The library and the reference both take these."""
        return {
            "T": 1.0,
            "alpha": 1e-2,
            "time": self.t,
            "controls": [self.bump(0.3, 0.3), self.bump(0.8, 0.6)],
            "bcs": [self.wall(LEFT)],
            "target": [(lambda t: np.sin(4 * t), self.hill)],
        } | changes

    def problem(self, **changes):
        return ps.ControlProblem(self.V, **self.arguments(**changes))

    def system(self, bounds=None, **changes):
        """The reference's dense system. Each bound is numbers or a function of many times."""
        arguments = self.arguments(**changes)
        if isinstance(arguments.get("source"), ufl.Form):
            arguments["source"] = [(np.ones_like, arguments["source"])]

        def arrays(t):
            ones = np.ones((len(t), len(arguments["controls"])))
            return [ones * (side(t)[:, None] if callable(side) else side) for side in bounds]

        return assemble_system(self.V, **arguments, bounds=bounds and arrays)


def reference_for(state, **options):
    """The optimum, on this rank alone, of the problem whose arguments are ``state(plate)``."""
    plate = Plate(MPI.COMM_SELF, **options)
    return solve_reference(plate.system(**state(plate)), rtol=1e-7)


def error_of(solution, reference):
    return reference.distance(solution.control, solution.control.breaks)


def assert_solves(problem, reference, tol=TOL):
    """`solve` meets the tolerance, and its bound holds."""
    solution = ps.solve(problem, tol=tol)
    assert reference.uncertainty < tol * reference.norm / 10
    assert error_of(solution, reference) <= solution.error_bound + reference.uncertainty
    assert solution.error_bound <= tol * solution.control.norm
    assert solution.cost == pytest.approx(reference.cost, rel=10 * tol)
    return solution


def assert_all_solve(problem, reference):
    """On the grid that `solve` found, the other two methods are about as accurate."""
    solution = assert_solves(problem, reference)
    once = ps.solve_once(problem, grid=solution.grid, pod_tol=1e-7)
    assert error_of(once, reference) <= once.error_bound + reference.uncertainty
    for other in (once, ps.solve_full(problem, grid=solution.grid)):
        assert error_of(other, reference) <= 10 * TOL * reference.norm
        assert other.cost == pytest.approx(reference.cost, rel=10 * TOL)
    return solution
