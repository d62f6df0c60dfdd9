"""Seeded random specifications, each stated twice: for `plan`, and for the dense reference.

The limits are drawn around the response to a random table, so that some table keeps them all.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from reference_tables import Equation, Excess, Responses, least

import dolfinx_podsnap as ps


class Part:
    """A random rod or sheet in SI units, on any communicator. Its numbers are Constants."""

    def __init__(self, seed, comm):
        r = np.random.default_rng([seed, 1])
        self.T, self.rise = 10 ** r.uniform(-3, 5.5), 10 ** r.uniform(0, 2.8)
        self.room, length = r.choice([0.0, 20.0, 293.15]), 10 ** r.uniform(-2, 0)
        self.dim, degree = [(1, 1), (1, 2), (2, 1)][r.integers(3)]
        if self.dim == 1:
            domain = mesh.create_interval(comm, int(r.integers(12, 30)) // degree * 2, [0, length])
        else:
            domain = mesh.create_rectangle(comm, [[0, 0], [length, length / 2]], [8, 4])
        self.V = V = fem.functionspace(domain, ("Lagrange", degree))
        y, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(domain)
        cells = fem.functionspace(domain, ("DG", 0))

        def constant(value):
            return fem.Constant(domain, float(value))

        capacity = 10 ** r.uniform(5, 6.6)
        k = capacity * length**2 / self.T * 10 ** r.uniform(-1.3, 0.7)
        film = k / length * 10 ** r.uniform(-2, 0) * (r.random() < 0.85)
        self.flow = k / length * r.uniform(1, 10) * (r.random() < 0.25)
        self.mass = constant(capacity) * y * v * dx
        self.stiffness = constant(k) * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx
        self.stiffness += constant(film) * y * v * ufl.ds + constant(self.flow) * y.dx(0) * v * dx
        self.steady = constant(film * self.room) * v * ufl.ds
        self.plain = y * v * dx

        def patch():
            shape, centre = fem.Function(cells), r.uniform(0.1, 0.9) * length
            shape.interpolate(lambda x: 1.0 * (abs(x[0] - centre) < 0.15 * length))
            return shape

        def wall(place, value):
            dofs = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - place) < 1e-9 * length)
            return fem.dirichletbc(constant(value), dofs, V)

        self.controls, sizes, power = [], [], capacity * self.rise / self.T
        for _ in range(r.integers(1, 4)):
            unit, on_wall = 10 ** r.uniform(-3, 3), self.dim == 2 and r.random() < 0.5
            density = constant(unit * (length / 4 if on_wall else 1)) * patch()
            self.controls.append(density * v * (ufl.ds if on_wall else dx))
            sizes.append(4 * power / unit)
        self.walls, self.moving = [], None
        if r.random() < 0.3:  # The control is the left end's temperature above the room's.
            self.controls[0], sizes[0] = wall(0, 1), self.rise
            self.walls.append(wall(0, self.room))
        elif self.flow:
            self.walls.append(wall(0, self.room))
        self.breaks = np.array([0, *np.sort(r.uniform(0, 1, r.choice([2, 2, 2, 40]))), 1]) * self.T

        def series(size):
            return ps.TimeSeries(self.breaks, np.append(0, size * r.random(len(self.breaks) - 1)))

        if r.random() < 0.2:
            self.walls.append(wall(length, self.room))
            self.moving = series(self.rise / 3), wall(length, 1)
        self.disturbance = series(power * (r.random() < 0.4)), patch()
        self.sizes, self.initial = np.array(sizes), fem.Function(V)
        bump = self.rise / 4 * (r.random() < 0.25)
        self.initial.interpolate(lambda x: self.room + bump * np.sin(np.pi * x[0] / length) ** 2)
        self.points = [
            r.uniform(0.05, 0.95, self.dim) * [length, length / 2][: self.dim] for _ in range(2)
        ]

        first = r.uniform(0, 0.5) * length
        self.span = first, first + r.uniform(0.3, 0.5) * length
        inside = mesh.locate_entities(domain, self.dim, self.is_in_region)
        tags = mesh.meshtags(domain, self.dim, np.sort(inside), 1)
        self.region, self.region_cells = ufl.Measure("dx", domain, subdomain_data=tags)(1), inside

    def is_in_region(self, x):
        return (x[0] >= self.span[0]) & (x[0] <= self.span[1])

    def vector(self, form):
        return fem.assemble_vector(fem.form(form)).array.copy()

    def matrix(self, form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    def equation(self, breaks):
        """The dense equation. The part must live on one rank."""
        count, v = len(self.initial.x.array), ufl.TestFunction(self.V)

        def values(bc):
            found = np.zeros(count)
            bc.set(found)
            return found

        is_wall = [isinstance(each, fem.DirichletBC) for each in self.controls]
        fixed = np.unique(np.concatenate([[], *(bc.dof_indices()[0] for bc in self.walls)])).astype(
            int
        )
        both = [
            (np.zeros(count), values(each)) if wall else (self.vector(each), np.zeros(count))
            for each, wall in zip(self.controls, is_wall)
        ]
        actuators, lifts = np.transpose(both, (1, 2, 0))
        steady, shape = self.vector(self.steady), self.vector(self.disturbance[1] * v * ufl.dx)
        profile, moving = (
            (self.moving[0], values(self.moving[1])) if self.moving else (abs, np.zeros(count))
        )
        return Equation(
            mass=self.matrix(self.mass),
            stiffness=self.matrix(self.stiffness),
            actuators=actuators,
            lifts=lifts[fixed],
            fixed=fixed,
            source=lambda t: steady + self.disturbance[0](t) * shape,
            held=lambda t: self.room + profile(t) * moving[fixed],
            initial=self.initial.x.array.copy(),
            breaks=np.union1d(self.breaks, breaks),
        )

    def point_row(self, point):
        domain, x = self.V.mesh, np.pad(point, (0, 3 - self.dim))[None]
        boxes = geometry.compute_collisions_points(geometry.bb_tree(domain, self.dim), x)
        cell = geometry.compute_colliding_cells(domain, boxes, x).links(0)[:1]
        field, row = fem.Function(self.V), np.zeros(len(self.initial.x.array))
        for dof in self.V.dofmap.list[cell[0]]:
            field.x.array[:] = np.arange(len(row)) == dof
            row[dof] = field.eval(x, cell).item()
        return row


class Case:
    """A `Part` with a specification. ``problem`` and ``arguments`` are for `plan`."""

    def __init__(self, seed, comm=MPI.COMM_SELF):
        self._r = r = np.random.default_rng([seed, 2])
        self.part = part = Part(seed, MPI.COMM_SELF)
        T, count = part.T, int(r.integers(5, 16))
        self.holds, hold = np.linspace(0, T, count + 1), T / count
        if (kind := r.random()) < 0.25:
            hold = self.holds = np.append(0, np.cumsum(r.uniform(0.2, 1, count)))
            self.holds *= T / self.holds[-1]
        elif kind < 0.45:
            hold = T / (count - r.uniform(0.1, 0.9))
            self.holds = np.append(hold * np.arange(count), T)
        self.knots = np.array([0, *np.sort(r.uniform(0.1, 0.9, 3)), 1]) * T
        self.responses = responses = Responses(part.equation(self.knots), self.holds)

        # The witness heats hard at first, and then more gently.
        shares = r.uniform(0.2, 0.7, (count, len(part.sizes))) * np.linspace(1, 0.5, count)[:, None]
        shares = (shares + np.roll(shares, 1, axis=0) + shares.mean(axis=0)) / 3
        self.witness = np.append(shares * part.sizes, 1)
        self.sweep = np.ptp(responses.states @ self.witness)
        self.kind = ["cost", "time", "energy", "peak"][seed % 4]
        self._state_quantities()
        given = self._draw_bounds() | self._draw_cost()
        self.limits, limits = [], []
        for _ in range(r.integers(1, 5)):
            self._add(*self._draw_limit(), limits, self.limits, may_be_partial=True)
        self._own = []
        given |= self._draw_own_limits()
        self.arguments = {"hold": hold, "limits": limits, "minimise": self._draw_objective(limits)}
        if r.random() < 0.3:
            self.arguments["accuracy"] = self.sweep * 10 ** r.uniform(-4, -2)
        self.limits += self._own

        if comm.size > 1:
            part = Part(seed, comm)
        self.region.measure = part.region
        self.problem = ps.ControlProblem(
            part.V,
            T=T,
            mass=part.mass,
            stiffness=part.stiffness,
            source=[(1.0, part.steady), part.disturbance],
            controls=part.controls,
            bcs=part.walls + [part.moving] * bool(part.moving),
            initial=part.initial,
            sensors=self.sensors[: 1 + (self._tracked == "sensors")],
            **given,
        )

    def _state_quantities(self):
        part, states, r = self.part, self.responses.states, self._r
        self._tracked = r.choice(["sensors", "field"]) if self.kind == "cost" else None
        heights = np.array([0, *r.uniform(0.3, r.choice([1.0, 1.0, 30.0]), 4)])
        self._target = ps.TimeSeries(
            self.knots, part.room + self.sweep * heights, r.choice(["linear", "constant"])
        )
        target = self._target if self._tracked == "sensors" else None
        self.sensors = [
            ps.Sensor(tuple(point), name=name, target=target, weight=weight)
            for point, name, weight in zip(part.points, ("core", None), (1.0, 0.3))
        ]
        self._readings = [part.point_row(point) @ states for point in part.points]
        self.region = ps.Region(part.region, "zone")
        weights = part.vector(ufl.TestFunction(part.V) * part.region)
        self._mean = weights / weights.sum() @ states
        self._dofs = states[:, np.unique(part.V.dofmap.list[part.region_cells])]

    def _draw_bounds(self):
        r, sizes, responses = self._r, self.part.sizes, self.responses
        kind = r.choice(["box", "box", "box", "varying", "cooling", "positive", "free"])
        lower, upper = -sizes * (kind == "cooling"), sizes
        if kind == "varying":
            upper = ps.TimeSeries(
                self.knots, r.uniform(0.72, 1, (5, 1)) * sizes, r.choice(["linear", "constant"])
            )
        is_free = kind == "free" and self.kind in ("cost", "time")
        lower, upper = None if is_free else lower, None if is_free or kind == "positive" else upper
        self.box = np.full((2, *responses.shape), np.inf) * np.array([-1, 1])[:, None, None]
        if lower is not None:
            self.box[0] = lower
        if upper is not None:
            values = (
                upper(responses.times)
                if callable(upper)
                else np.tile(upper, (len(responses.times), 1))
            )
            np.minimum.at(self.box[1], responses.hold[:-1], values[:-1])
        self.bounds_kind = kind
        return {"bounds": (lower, upper)}

    def _draw_cost(self):
        r, part, responses = self._r, self.part, self.responses
        if self.kind != "cost":
            return {}
        given, target, root = {}, responses.profile(self._target), np.sqrt(responses.weights)
        plain = np.linalg.cholesky(part.matrix(part.plain)).T
        if self._tracked == "field":
            given["target"], self.weight = self._target, part.T * (plain.T @ plain).sum()
            rows = [plain @ (responses.states - target[:, None]) * root[:, None, None]]
        else:
            self.weight = 1.3 * part.T
            rows = [w**0.5 * (x - target) * root[:, None] for w, x in zip((1, 0.3), self._readings)]
        if r.random() < 0.3:
            factor, final = self.weight / (plain.T @ plain).sum(), part.room + self.sweep / 2
            given |= {"terminal_weight": factor, "terminal_target": final}
            rows.append(factor**0.5 * plain @ (responses.states[-1] - final * responses.one))
            self.weight *= 2
        if r.random() < 0.5:
            given["alpha"] = (
                10 ** r.uniform(-9, -1) * self.weight / part.T * (self.sweep / part.sizes) ** 2
            )
            rows.append(responses.controls * np.sqrt(given["alpha"])[:, None] * root[:, None, None])
        rows = np.concatenate([each.reshape(-1, len(responses.one)) for each in rows])
        self.quadratic = rows.T @ rows
        self.cost_rows = rows
        return given

    def _draw_limit(self, kinds=None):
        """A convex quantity, and the same as the terms of an `Excess`, with its units."""
        r, responses, (core, skin), zone = self._r, self.responses, self.sensors, self.region
        (first, second), dofs, index = (
            self._readings,
            self._dofs,
            int(r.integers(responses.shape[1])),
        )
        heater, power = ps.Actuator(index), responses.controls[:, index]
        ones = np.ones(len(responses.times))
        per_hold = 1 / np.diff(self.holds)[responses.hold]

        def one(rows):
            return [rows[:, None]]

        def both(rows):
            return [np.stack([rows, -rows], axis=1)]

        choices = {
            "ceiling": lambda: (zone.max, [dofs], ones),
            "floor": lambda: (-zone.min, [-dofs], ones),
            "spread": lambda: (zone.spread, [dofs, -dofs], ones),
            "sensor": lambda: (skin, one(second), ones),
            "warm": lambda: (-core, one(-first), ones),
            "mean": lambda: (-zone.mean, one(-self._mean), ones),
            "difference": lambda: (abs(core - skin), both(first - second), ones),
            "lead": lambda: (zone.max - core, [dofs, *one(-first)], ones),
            "rate": lambda: (zone.mean.rate, one(responses.rate(self._mean)), per_hold, True),
            "both rates": lambda: (abs(core.rate), both(responses.rate(first)), per_hold, True),
            "power": lambda: (heater, one(power), 0 * ones),
            "slew": lambda: (abs(heater.rate), both(responses.rate(power, True)), 0 * ones, True),
        }
        quantity, *parts = choices[r.choice(kinds or list(choices))]()
        return quantity, Excess(*parts)

    def _level(self, excess, counts, may_vary=True):
        """A level that the witness keeps, which is then taken off the excess."""
        r, responses = self._r, self.responses
        values = excess.values(self.witness)
        size = self.sweep * excess.units.max() or np.abs(values).max()
        room = size * r.choice([0.012, 0.03, 0.1])
        level = values[counts].max(initial=values.min()) + room
        if may_vary and r.random() < 0.3:
            shape = ps.TimeSeries(
                self.knots, size * r.uniform(0, 0.3, 5), r.choice(["linear", "constant"])
            )
            shift = (values - shape(responses.times))[counts].max(
                initial=0 if not counts.any() else -np.inf
            ) + room
            level = ps.TimeSeries(self.knots, shape.values + shift, shape.kind)
            level.values[-1] = level.values[-2] if shape.kind == "constant" else level.values[-1]
            level.values[-1] = max(level.values[-1], shape.values[-1] + shift)
            if r.random() < 0.5:
                level = (lambda series: lambda t: float(series(t)))(level)
        excess.terms[0] = excess.terms[0] - responses.profile(level)[:, None]
        return level

    def _add(self, quantity, excess, stated, dense, may_be_partial=False, start=-np.inf):
        if may_be_partial and self._r.random() < 0.3:
            excess.start, excess.end = (
                self._r.choice(self.knots[:2]),
                self._r.choice(self.knots[3:]),
            )
        limit = quantity <= self._level(excess, excess.counts(self.responses, start))
        stated.append(limit.during(excess.start, excess.end))
        dense.append(excess)

    def _draw_own_limits(self):
        r, responses, given = self._r, self.responses, {}
        ones, every = np.ones(len(responses.times)), np.full(len(responses.times), True)
        if r.random() < 0.25:
            self._own.append(Excess([responses.controls.sum(axis=1, keepdims=True)], 0 * ones))
            given["budget"] = self._level(self._own[-1], every)
        if r.random() < 0.25:
            self._own.append(Excess([responses.states], ones))
            given["state_bounds"] = None, self._level(self._own[-1], every)
        return given

    def _draw_objective(self, limits):
        r, responses, T = self._r, self.responses, self.part.T
        if self.kind == "cost":
            return None
        quantity, excess = self._draw_limit(["floor", "warm", "mean"])
        if self.kind == "time":
            self.until, until, start = [], [], r.uniform(0.4, 0.8) * T
            start = self.holds[self.holds <= start][-1]
            self._add(quantity, excess, until, self.until, start=start)
            if r.random() < 0.3:
                self._add(
                    *self._draw_limit(["spread", "both rates", "power"]),
                    until,
                    self.until,
                    start=start,
                )
            return ps.Time(until=until)
        excess.start = r.choice([self.knots[3], T])
        self._add(quantity, excess, limits, self.limits)
        if self.kind == "peak":
            quantity, self.peak = self._draw_limit(
                ["ceiling", "spread", "difference", "rate", "power"]
            )
            return ps.Peak(quantity)
        prices = [
            ps.TimeSeries(self.knots, r.uniform(0.5, 2, 5) / size, "constant")
            for size in self.part.sizes
        ]
        prices = prices if r.random() < 0.7 else [1] * len(prices)
        values = np.array([responses.profile(price)[:, -1] for price in prices]).T
        self.linear = np.einsum("s,sc,scw->w", responses.weights, values, responses.controls)
        return ps.Energy(prices)

    def value(self, w):
        """The true objective of a table."""
        if self.kind == "cost":
            return np.sum((self.cost_rows @ w) ** 2) / 2
        if self.kind == "energy":
            return self.linear @ w
        return self.peak.values(w)[self.peak.counts(self.responses)].max()

    def best(self, room):
        """The least objective of any table that keeps the sampled limits with this much room."""
        responses, scales = self.responses, (self.part.sizes, self.sweep)
        limits = [(each, each.counts(responses), room) for each in self.limits]
        if self.kind != "time":
            name = {"cost": "quadratic", "energy": "linear", "peak": "peak"}[self.kind]
            return least(responses, limits, self.box, scales, **{name: getattr(self, name)})
        too_early, enough = -1, len(self.holds)
        while enough - too_early > 1:
            middle = (too_early + enough) // 2
            until = [
                (each, each.counts(responses, self.holds[middle]), room) for each in self.until
            ]
            if least(responses, limits + until, self.box, scales) is None:
                too_early = middle
            else:
                enough = middle
        return self.holds[enough] if enough < len(self.holds) else None

    def faults(self, plan):
        """Each way in which a plan breaks its promise, in words."""
        responses, accuracy, found = self.responses, plan.accuracy, []
        w = np.append(plan.control(self.holds[:-1]), 1)
        if (w[:-1] < self.box[0].ravel() - 1e-12 * np.abs(w[:-1])).any() or (
            w[:-1] > self.box[1].ravel() + 1e-12 * np.abs(w[:-1])
        ).any():
            found.append("it leaves its bounds")
        limits = [(each, each.counts(responses)) for each in self.limits]
        limits += [(each, each.counts(responses, plan.cost)) for each in getattr(self, "until", [])]
        for (excess, counts), report in zip(limits, plan.limits, strict=True):
            if counts.any():
                values = np.where(counts, excess.values(w), -np.inf)
                margin, top = -values.max(), np.sort(values[counts])[-4:]
                # The true peak may lie between two samples, which this much covers.
                between = np.ptp(top) * (not excess.is_rate)
                unit = accuracy * excess.units.max()
                noise = 1e-7 * (unit or np.abs(excess.terms[0][..., :-1] * self.witness[:-1]).max())
                if margin < -noise - unit * (not report.has_room):
                    found.append(f"{report.name} is violated by {-margin:.3g}")
                if not margin - between - unit - 10 * noise <= report.margin <= margin + 10 * noise:
                    found.append(
                        f"{report.name} has the margin {margin:.6g}, not {report.margin:.6g}"
                    )

        value, roomy, best = plan.cost, self.best(accuracy), self.best(0.0)
        slack = 1e-4 * abs(value) + 1e-9 * (self.kind == "energy" and self.linear @ self.witness)
        if self.kind == "cost":
            slack = accuracy * np.sqrt(2 * value * self.weight) + accuracy**2 * self.weight / 2
        elif self.kind == "peak" and self.peak.units.any() and not self.peak.is_rate:
            slack = accuracy
        elif self.kind == "peak":
            slack += 1e-8 * abs(self.value(self.witness))
        if self.kind != "time" and abs(self.value(w) - value) > slack:
            found.append(f"its cost is {self.value(w):.8g}, not {value:.8g}")
        if roomy is not None and value > roomy + slack:
            found.append(f"its cost {value:.8g} is above the {roomy:.8g} of a table with room")
        # The reference keeps the limits only at samples, and so may be a little too low.
        if plan.cost_gap is not None and best is not None:
            if value - plan.cost_gap > best + 0.02 * slack + 0.02 * (value - best) * (
                self.kind != "time"
            ):
                found.append(f"its gap {plan.cost_gap:.4g} is below {value - best:.4g}")
            self.true_gap = value - best
        return found
