"""The reference for problems with sensors, walls that move, and a weight for each control.

Everything is a dense matrix on all the dofs. With w the values on the walls, the unknown is
`z = y_free + M_ff^-1 M_fw w`, whose equation has no derivative of w.
"""

import numpy as np
import ufl
from dolfinx import fem, geometry
from reference import System, solve_reference
from reference_assembly import dense
from reference_scheme import Model, Scheme, basis, gauss


def functional(V, where):
    """A sensor's row: from DOLFINx's own evaluation of every basis function, or from a form."""
    if isinstance(where, ufl.Measure):
        row = dense(ufl.TestFunction(V) * where)
        return row / row.sum()
    if isinstance(where, ufl.Form):
        return dense(where)
    point = np.pad(np.atleast_1d(where).astype(float), (0, 3 - np.size(where)))[None]
    near = geometry.compute_collisions_points(geometry.bb_tree(V.mesh, V.mesh.topology.dim), point)
    cell = geometry.compute_colliding_cells(V.mesh, near, point).links(0)[:1]
    function, row = fem.Function(V), []
    for unit in np.eye(len(function.x.array)):
        function.x.array[:] = unit
        row.append(function.eval(point, cell).item())
    return np.array(row)


class Whole:
    """A problem on one process, from the arguments of `ControlProblem`.

    Shapes are numbers or Functions of V, data are lists of pairs, and profiles are numbers or
    functions of an array of times. `bounds` is such a function too; `options` go to `System`.
    """

    def __init__(
        self,
        V,
        *,
        T,
        alpha=1.0,
        controls=(1.0,),
        bcs=(),
        sensors=(),
        target=None,
        source=(),
        initial=0.0,
        terminal_target=0.0,
        terminal_weight=0.0,
        mass=None,
        stiffness=None,
        observation=None,
        bounds=None,
        **options,
    ):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        plain = dense(u * v * ufl.dx)
        size = len(plain)
        M = plain if mass is None else dense(mass)
        A = dense(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx if stiffness is None else stiffness)
        tracked = [sensor for sensor in sensors if sensor.target is not None]
        C = (
            plain * (target is not None or not tracked)
            if observation is None
            else dense(observation)
        )
        is_form = isinstance(terminal_weight, ufl.Form)
        final = dense(terminal_weight) if is_form else terminal_weight * plain
        controls = list(controls.values() if isinstance(controls, dict) else controls)

        def nodal(shape):
            return (
                shape.x.array.copy()
                if isinstance(shape, fem.Function)
                else np.full(size, 1.0 * shape)
            )

        def load(shape):
            return dense(shape) if isinstance(shape, ufl.Form) else plain @ nodal(shape)

        def in_time(pairs, width=size):
            return lambda t: sum(
                (np.outer(f(t) if callable(f) else np.full(len(t), f), row) for f, row in pairs),
                np.zeros((len(t), width)),
            )

        free, driven = np.ones(size, dtype=bool), np.zeros(size, dtype=bool)

        def values_of(bc, is_control=False):
            bc.set(values := np.zeros(size))
            free[bc.dof_indices()[0]] = False
            driven[bc.dof_indices()[0]] |= is_control
            return values

        pairs = [entry if isinstance(entry, tuple) else (1.0, entry) for entry in bcs]
        walls = in_time([(profile, values_of(bc)) for profile, bc in pairs])
        is_wall = [isinstance(shape, fem.DirichletBC) for shape in controls]
        H = np.array(
            [values_of(s, True) if w else np.zeros(size) for s, w in zip(controls, is_wall)]
        )
        B = np.array([np.zeros(size) if w else load(s) for s, w in zip(controls, is_wall)])

        # The state, as a row, is z @ embed + (walls(t) + u @ H) @ extend.
        inner, embed, extend = np.ix_(free, free), np.eye(size)[free], np.diag(1.0 * ~free)
        extend[np.ix_(~free, free)] = -np.linalg.solve(M[inner], M[np.ix_(free, ~free)]).T
        self.scales = np.sqrt(np.broadcast_to(alpha, len(controls)) / np.min(alpha))
        H, B = H @ extend / self.scales[:, None], B / self.scales[:, None]
        self.parts = embed, H, lambda t: walls(t) @ extend
        known = self.parts[2]

        def at_an_end(shape, t):
            """A shape less the walls, of which those that are controls take its own values."""
            return nodal(shape) - np.where(driven, nodal(shape), walls(np.array([t]))[0]) @ extend

        self.rows = np.array([functional(V, s.where) for s in sensors]).reshape(-1, size)
        rows = self.rows[[s.target is not None for s in sensors]].reshape(-1, size)
        weights = np.array([sensor.weight for sensor in tracked])
        schedule = in_time(list(zip([s.target for s in tracked], np.eye(len(rows)))), len(rows))
        field = in_time([(profile, nodal(shape)) for profile, shape in target or ()])
        heating = in_time([(profile, load(shape)) for profile, shape in source])
        Q = C + rows.T * weights @ rows

        def misses(t):
            return field(t) - known(t), schedule(t) - known(t) @ rows.T

        def pull(t):
            in_field, in_sensors = misses(t)
            return in_field @ C + in_sensors * weights @ rows

        def square(t):
            in_field, in_sensors = misses(t)
            return np.sum(in_field @ C * in_field, axis=1) + in_sensors**2 @ weights

        wanted = at_an_end(terminal_target, T * (1 - 1e-15))
        self.system = System(
            T=T,
            alpha=np.min(alpha),
            M=M[inner],
            A=A[inner],
            B=(B - H @ A.T)[:, free].T,
            C=Q[inner],
            initial=np.linalg.solve(plain[inner], (plain @ at_an_end(initial, 0.0))[free]),
            source=lambda t: (heating(t) - known(t) @ A.T)[:, free],
            target=lambda t: pull(t)[:, free],
            bounds=bounds and (lambda t: np.array(bounds(t)) * self.scales),
            gamma=1.0,
            M0=final[inner],
            terminal_load=(final @ wanted)[free],
            target_square=square,
            terminal_square=wanted @ final @ wanted,
            direct=((Q @ H.T)[free], H @ Q @ H.T, lambda t: pull(t) @ H.T),
            **options,
        )

    def optimum(self, rtol=1e-9):
        return Optimum(solve_reference(self.system, rtol), self.scales)

    def states(self, control, grid):
        """The state on all dofs at each time of `grid` but the last, which must resolve it."""
        (embed, H, known), grid = self.parts, np.asarray(grid)
        model, (points, weights) = Model(self.system), gauss(12)
        times = grid[:-1, None] + np.diff(grid)[:, None] * points
        scaled = (control(times.ravel()) * self.scales).reshape(*times.shape, -1)
        scheme = Scheme(model, grid / self.system.T, 1.0)
        entering = scheme.simulate(basis(points).T * weights @ scaled)[0][:, : model.n]
        return (
            entering @ model.inverse @ embed
            + control(grid[:-1]) * self.scales @ H
            + known(grid[:-1])
        )


class Optimum:
    """A `Reference`, whose controls all have one weight, in the user's own units."""

    def __init__(self, scaled, scales):
        self._scaled, self._scales = scaled, scales
        self.cost, self.uncertainty, self.grid = scaled.cost, scaled.uncertainty, scaled.grid
        self.system, self.switching_times = scaled.system, scaled.switching_times
        self.norm = scaled.norm
        self.norm = self.distance(lambda t: 0 * self.control(t), self.grid)

    def control(self, t):
        return self._scaled.control(t) / self._scales

    def distance(self, control, grid):
        return type(self._scaled).distance(self, control, grid)
