"""Test 3 of Alla, Gräßle and Hinze: Test 2 with bounds on the controls. Table 8.

With ``u_1 ≤ 0.1`` and ``-0.2 ≤ u_2 ≤ 0`` the optimum is the clip of Test 2's, and the source is
changed so that state and adjoint stay the same. The clip makes the space-time problem
nonlinear. Where a bound is active the control has no error at all, so ε^u is smaller than in
Test 2 while ε^p is nearly the same.

    mpirun -n 2 python demos/paper_test3.py
"""

from paper import printed
from paper.problems import bounded_layer
from paper.report import Tables, compare_controls
from paper.runs import ERRORS, Experiment


def main(tables: Tables) -> None:
    test = Experiment(bounded_layer)
    runs = {row: test.solve(*row, modes=4) for row in printed.TABLE_8}
    errors = {row: test.errors(solution) for row, solution in runs.items()}
    tables.show("Table 8: Test 3, errors with four modes", ERRORS, errors, printed.TABLE_8)
    uniform, adaptive = runs["uniform", 41], runs["adaptive", 41]
    compare_controls("test3_controls", test.exact.control, uniform, adaptive)


if __name__ == "__main__":
    main(Tables("test3_tables"))
