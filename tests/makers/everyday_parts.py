"""Seeded heating jobs as they come up in a workshop, in SI units and with no tuning.

A block starts at the room's temperature and has to follow a schedule. Its heaters are rated in
watts, from too weak to four times what is needed. Leaving them off keeps every limit.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_podsnap as ps

# The conductivity in W/(m K), the capacity in J/(m³ K), a usual length in m, and a usual rise in K.
MATERIALS = {
    "tool steel": (28, 3.6e6, 0.2, 300),
    "brass": (110, 3.2e6, 0.1, 200),
    "aluminium": (170, 2.4e6, 0.25, 150),
    "graphite": (90, 1.3e6, 0.15, 600),
    "quartz": (1.4, 1.6e6, 0.03, 400),
    "epoxy": (0.3, 1.5e6, 0.015, 100),
    "masonry": (0.9, 1.6e6, 0.3, 20),
}
CELLS = {1: [48], 2: [30, 12], 3: [12, 6, 5]}


def everyday_problem(seed, with_alpha=True, comm=MPI.COMM_SELF):
    """The problem, and a line that describes it. Every number in its forms is a Constant."""
    r = np.random.default_rng([seed, 3])

    def spread(low, high):
        return float(low * (high / low) ** r.random())

    material, dim = str(r.choice(list(MATERIALS))), int(r.choice([1, 2, 2, 3]))
    k, capacity, length, rise = MATERIALS[material] * np.array(
        [1, 1, spread(0.4, 2.5), spread(0.3, 1.5)]
    )
    sides = length * np.array([1, r.uniform(0.2, 0.9), r.uniform(0.2, 0.6)])
    T, film = length**2 * capacity / k * spread(0.25, 12), spread(4, 60)
    room, count = (
        float(r.choice([20, 293.15])),
        int(r.choice([1, 2, 3, 4, 6, 9, 12][: 3 + 2 * dim])),
    )
    if dim == 1:
        domain = mesh.create_interval(comm, *CELLS[1], [0, length])
    else:
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        domain = create(comm, [np.zeros(dim), sides[:dim]], CELLS[dim])
    V, cells = (fem.functionspace(domain, element) for element in (("Lagrange", 1), ("DG", 0)))
    y, v, across = ufl.TrialFunction(V), ufl.TestFunction(V), np.prod(sides[dim:])

    def constant(value):
        return fem.Constant(domain, float(value))

    on_wall, heaters = dim > 1 and r.random() < 0.5, []
    measure, depth = (ufl.ds, 1 / CELLS[dim][-1]) if on_wall else (ufl.dx, 0.45)
    for number in range(count):
        density, width = fem.Function(cells), length / count
        density.interpolate(
            lambda x, centre=(number + 0.5) * width, width=width: (
                (abs(x[0] - centre) < max(0.3 * width, 0.6 * length / CELLS[dim][0]))
                * ((dim == 1) | (x[dim - 1] < depth * sides[dim - 1]))
                * 1.0
            )
        )
        density.x.array[:] /= across * comm.allreduce(
            fem.assemble_scalar(fem.form(density * measure))
        )
        heaters.append(density * v * measure)

    hot, ready = room + rise, r.uniform(0.15, 0.55) * T
    schedules = {
        "set-point": ps.TimeSeries([0, T], [hot, hot]),
        "step": ps.TimeSeries([0, ready, T], [room, hot, hot], "constant"),
        "ramp": ps.TimeSeries([0, ready, T], [room, hot, hot]),
        "cycle": ps.TimeSeries([0, ready, 0.7 * T, T], [room, hot, hot, room + 0.4 * rise]),
    }
    kind, ceiling = (
        str(r.choice(list(schedules))),
        str(r.choice(["none", "none", "field", "sensor"])),
    )
    tracked = int(r.choice([0, 0, 1, count, count + 2]))  # With no sensors, the field is tracked.
    top = hot + rise * r.choice([0, 0.03, 0.1])
    sensors = [
        ps.Sensor(
            tuple(
                sides[:dim]
                * [(number + r.uniform(0.1, 0.9)) / max(tracked, 1), *r.uniform(0.3, 1, 2)][:dim]
            ),
            target=schedules[kind] if tracked else None,
            upper=top if ceiling == "sensor" else None,
        )
        for number in range(max(tracked, 1))
    ]
    volume = np.prod(sides)
    needed = rise * volume * (capacity / ready + 2 * film * np.sum(1 / sides[:dim]))
    rating, alpha = needed * spread(0.7, 4) / count, 10.0 ** int(r.integers(-12, -1))
    budget = r.uniform(0.4, 0.85) * count * rating if count > 1 and r.random() < 0.3 else None
    problem = ps.ControlProblem(
        V,
        T=T,
        alpha=alpha if with_alpha else None,
        initial=constant(room),
        mass=constant(capacity) * y * v * ufl.dx,
        stiffness=constant(k) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
        + constant(film) * y * v * ufl.ds,
        source=constant(film * room) * v * ufl.ds,
        controls=heaters,
        bounds=(0, rating),
        budget=budget,
        sensors=sensors,
        target=None if tracked else schedules[kind],
        state_bounds=(None, top) if ceiling == "field" else None,
    )
    words = f"{dim}D {material}, {count} {'wall ' * on_wall}heaters, {kind}, {tracked} tracked"
    return problem, f"{words}, ceiling: {ceiling}{', budget' * bool(budget)}"
