"""Test 2 of Alla, Gräßle and Hinze: a layer inside the interval. Tables 5 to 7.

The adjoint ``p̄ = sin(πx) atan((t - 1/2)/ε) (t - 1)`` changes sign within ε = 1e-4 of t = 1/2,
and both controls switch with it. Each of the paper's uniform grids has a node at 1/2, on the tip
of the target's spike, so that the adjoint's jump grows with Δt/ε where it should be π/2.

The adjoint has one shape in space, and one mode captures it. The state ``x³ (x - 1) t`` has
another, so on a good grid four modes improve ε^y a hundredfold, and leave ε^u and ε^p alone.

    mpirun -n 2 python demos/paper_test2.py
"""

from paper import printed
from paper.problems import interior_layer
from paper.report import Tables, compare_controls, compare_fields, compare_grids, figure
from paper.runs import ERRORS, Experiment

import dolfinx_podsnap as ps


def main(tables: Tables) -> None:
    test = Experiment(interior_layer)
    runs = {row: test.solve(*row, modes=4) for row in printed.TABLE_6}
    errors = {row: test.errors(runs[row]) for row in printed.TABLE_5}
    tables.show("Table 5: Test 2, errors with four modes", ERRORS, errors, printed.TABLE_5)

    costs = {row: [solution.cost] for row, solution in runs.items()}
    tables.show("Table 6: Test 2, cost with four modes", ("J",), costs, printed.TABLE_6)

    errors = {row: test.errors(test.solve_on(runs[row].grid, modes=1)) for row in printed.TABLE_7}
    tables.show("Table 7: Test 2, errors with one mode", ERRORS, errors, printed.TABLE_7)

    uniform, adaptive = runs["uniform", 41], runs["adaptive", 41]
    located_finely = test.solve("adaptive", 41, modes=4, coarse=test.problem)
    compare_grids(tables, 2, located_finely, adaptive, uniform)
    compare_fields("test2_adjoint", "adjoint", test.exact.adjoint, uniform, adaptive)
    compare_fields("test2_state", "state", test.exact.state, uniform, adaptive)
    compare_controls("test2_controls", test.exact.control, uniform, adaptive)
    with figure("test2_basis") as drawing:
        left, middle, right = drawing.subplots(1, 3)
        ps.plot.shapes(uniform, left)
        ps.plot.eigenvalues(uniform, middle)
        ps.plot.mode(uniform, 0, right)


if __name__ == "__main__":
    main(Tables("test2_tables"))
