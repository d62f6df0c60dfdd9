"""Hold `mesh_error` against true errors, and time it.

    python benchmarks/mesh_error.py [exact | richer | features | contacts | cost]

``exact`` uses manufactured optima, and the next three use far richer spaces. They
exit with 1 if an estimate is not between 0.8 and 1.5 times the true error, or 2 times at a contact.
"""

import sys
from functools import partial
from pathlib import Path

from heaters import Heaters, timed

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "makers"))
from corners import (
    Manufactured,
    checkerboard,
    checkerboard_optimum,
    heated,
    held_by_a_control,
    sector,
    steel_and_copper,
)

import dolfinx_podsnap as ps

PLANE = [
    ("triangle", 16, 1),
    ("triangle", 64, 1),
    ("quadrilateral", 32, 1),
    ("triangle", 16, 2),
    ("quadrilateral", 12, 2),
]
SOLID = [("tetrahedron", 8, 1), ("hexahedron", 8, 1)]
CORNERS = {
    "smooth": (360, False),
    "270°, held": (270, False),
    "180°, half free": (180, True),
    "270°, half free": (270, True),
}


def ratio(name, make, mesh, optimum, **shape):
    """Print the estimate over the true error, and return it."""
    problem = make(sector(*mesh, **shape))
    solution = ps.solve(problem, tol=1e-4)
    if (error := solution.control.distance(optimum)) < 20 * solution.error_bound:
        solution = ps.solve(problem, tol=0, atol=error / 100)
        error = solution.control.distance(optimum)
    found = ps.mesh_error(solution).estimate / error
    cell, cells, degree = mesh
    relative = error / solution.control.norm
    print(
        f"{name:30}{cell:14}{cells:3} P{degree}  error {relative:.1e}  ratio {found:.2f}",
        flush=True,
    )
    return found


def exact():
    for name, (angle, free) in CORNERS.items():
        for dimension, meshes in ((2, PLANE), (3, SOLID)):
            case = Manufactured(angle, free, dimension)
            for mesh in meshes:
                yield ratio(name, case.problem, mesh, case.control, angle=angle)


def richer():
    for name, make, angle, meshes, reference, grading in [
        ("heaters in an L", heated, 270, PLANE, ("quadrilateral", 12, 4), 4),
        (
            "two materials, wall heaters",
            steel_and_copper,
            360,
            PLANE[:4],
            ("quadrilateral", 16, 4),
            3,
        ),
        ("two materials, wall heaters", steel_and_copper, 270, SOLID, ("hexahedron", 6, 3), 1.5),
    ]:
        finest = make(sector(*reference, angle=angle, grading=grading))
        optimum = ps.solve(finest, tol=1e-5).control
        for mesh in meshes:
            yield ratio(name, make, mesh, optimum, angle=angle)


def features():
    schedule = ps.TimeSeries([0, 2e4, 4e4], [293, 360, 330])
    probes = [ps.Sensor(point, target=schedule) for point in [(0.61, 0.23), (-0.4, -0.33)]]
    for name, make in {
        "point sensors": partial(steel_and_copper, target=None, sensors=probes),
        "state_bounds": partial(steel_and_copper, state_bounds=(None, 400)),
        "budget": partial(steel_and_copper, budget=1.5e4),
        "a wall as the control": held_by_a_control,
    }.items():
        optimum = ps.solve(make(sector("quadrilateral", 24, 4)), tol=1e-4).control
        for mesh in [("triangle", 16, 1), ("quadrilateral", 12, 1)]:
            yield ratio(name, make, mesh, optimum)


def contacts():
    for contrast in (10, 100, 1000):
        make, optimum = partial(checkerboard, contrast=contrast), checkerboard_optimum(contrast)
        for mesh in [("triangle", 8, 1), ("quadrilateral", 24, 1), ("triangle", 8, 2), SOLID[1]]:
            yield ratio(f"a contact, contrast {contrast}", make, mesh, optimum)


def cost():
    ps.mesh_error(Heaters(256).solve())  # compiles the forms
    solving, solution = timed(Heaters(256).solve)
    estimating, error = timed(lambda: ps.mesh_error(solution))
    print(f"heaters at 256²: solve {solving:.2f} s, mesh_error {estimating:.2f} s")
    print(f"that is {estimating / solving:.1f} solves, for an estimate of {error.estimate:.2e}")
    return []


if __name__ == "__main__":
    parts = [globals()[name] for name in sys.argv[1:]] or [exact, richer, features, contacts, cost]
    is_good = True
    for part in parts:
        if ratios := list(part()):
            print(
                f"{len(ratios)} estimates, {min(ratios):.2f} to {max(ratios):.2f} times the error"
            )
            is_good &= min(ratios) >= 0.8 and max(ratios) <= (2 if part is contacts else 1.5)
    sys.exit(not is_good)
