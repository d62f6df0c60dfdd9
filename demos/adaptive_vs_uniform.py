"""Where should the time points go? The paper's Test 2 on a uniform and on an adaptive grid.

The optimal control switches sign within 1e-4 of t = 1/2, where the target has a spike. Step 1 of
the method finds that layer by solving for the adjoint in space and time at once, on five cells.
Snapshots, the POD model and its optimisation then all use the grid that it gives.

The paper's implicit Euler samples the data at the nodes. A uniform node hits the spike, and the
error is enormous. That flatters adaptivity, so the dG schemes are shown too: they integrate the
data over each step, which is the fair baseline. Last comes `solve`, which chooses points and
modes by itself until its guaranteed bound meets a tolerance.

    mpirun -n 2 python demos/adaptive_vs_uniform.py
"""

import numpy as np
from paper.problems import interior_layer
from paper.report import Tables, figure

import dolfinx_podsnap as ps

POINTS, TOL = 41, 1e-6
SCHEMES = {"euler": "(the paper's)", "dg0": "(data integrated)", "dg2": "(the default)"}

test = interior_layer(cells=100, degree=3)  # fine enough that the mesh does not matter
coarse = interior_layer(cells=5).problem
grids = {
    "uniform": np.linspace(0, 1, POINTS),
    "adaptive": ps.locate_snapshots(coarse, points=POINTS).grid,
}
runs = {
    (scheme, kind): ps.solve_once(test.problem, grid=grid, pod_tol=1e-7, scheme=scheme)
    for scheme in SCHEMES
    for kind, grid in grids.items()
}
best = ps.solve(test.problem, tol=TOL)

tables = Tables("adaptive_vs_uniform")
errors = {
    (scheme, remark): [runs[scheme, kind].control.distance(test.control) for kind in grids]
    for scheme, remark in SCHEMES.items()
}
tables.show(f"Error of the control on {POINTS} time points", tuple(grids), errors)
error = best.control.distance(test.control)
tables.show(
    "With points and modes chosen by the error bound",
    ("points", "modes", "error", "bound"),
    {("solve,", f"tol={TOL:g}"): [len(best.grid), best.model.size, error, best.error_bound]},
)

with figure("adaptive_vs_uniform") as drawing:
    drawing.set_figheight(6.5)
    columns = {
        "Euler, uniform": runs["euler", "uniform"],
        "dG(0), uniform": runs["dg0", "uniform"],
        "Euler, adaptive": runs["euler", "adaptive"],
        "solve": best,
    }
    for (above, below), (title, solution) in zip(drawing.subplots(2, 4).T, columns.items()):
        ps.plot.controls(solution, above, exact=test.control)
        ps.plot.time_grid(solution, below)
        above.set_title(f"{title}: error {solution.control.distance(test.control):.1e}")
        below.set_ylim(1e-6, 1)
tables.write("The figure is output/adaptive_vs_uniform.png.")
