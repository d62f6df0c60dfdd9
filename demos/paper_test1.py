"""Test 1 of Alla, Gräßle and Hinze: a layer at the final time. Tables 1 to 4.

The adjoint ``p̄ = x (x - 1) (t - exp((t - 1)/ε))`` must vanish at t = 1, and does so within the
last ε = 1e-4 of the interval. Its time derivative is part of the target, which therefore has a
spike of height 1/ε there. A uniform grid samples the tip of the spike and gives it the weight
of a whole step: the cost comes out hundreds of times too large. The space-time problem's
residual finds the layer on a mesh of five cells, and one POD mode then suffices.

That grid suits the adjoint but not the state, ``sin(πx) sin(πt)``, which is smooth and wants
even steps. Table 4 adds points where the state's own indicator is largest.

    mpirun -n 2 python demos/paper_test1.py
"""

from paper import printed
from paper.problems import final_layer
from paper.report import Tables, compare_controls, compare_fields, compare_grids, figure
from paper.runs import ERRORS, Experiment

import dolfinx_podsnap as ps


def main(tables: Tables) -> None:
    test = Experiment(final_layer)
    runs = {row: test.solve(*row, modes=1) for row in printed.TABLE_3}
    errors = {row: test.errors(runs[row]) for row in printed.TABLE_1}
    tables.show("Table 1: Test 1, errors", ERRORS, errors, printed.TABLE_1)

    summands, more = {}, {}
    for row in printed.TABLE_2:
        terms = ps.error_terms(runs[row])
        zetas = terms.zeta_coarse.norm, terms.zeta_reduced.norm
        etas = terms.eta_interior, terms.eta_boundary
        summands[row] = errors[row][2], *etas, sum(zetas), terms.eigenvalue_tail
        more[row] = *zetas, terms.state_difference, *terms.state_terms
    columns = "ε^p", "η^i", "η^b", "‖ζ_k‖ + ‖ζ_k^ℓ‖", "tail"
    tables.show("Table 2: Test 1, the adjoint's estimate", columns, summands, printed.TABLE_2)
    columns = "‖ζ_k‖", "‖ζ_k^ℓ‖", "‖y_k − y_k^ℓ‖", "state: time", "state: tail", "state: tail/Δt²"
    tables.show("Test 1: the terms that the paper does not print", columns, more)

    costs = {row: [solution.cost] for row, solution in runs.items()}
    tables.show("Table 3: Test 1, cost", ("J",), costs, printed.TABLE_3)

    refined = {
        row: test.errors(test.solve("adaptive", 43, modes=1, state_refinements=row[1]))
        for row in printed.TABLE_4
    }
    tables.show("Table 4: Test 1, points added for the state", ERRORS, refined, printed.TABLE_4)

    check_claims(tables, test, runs)
    uniform, adaptive = runs["uniform", 21], runs["adaptive", 21]
    located_finely = test.solve("adaptive", 21, modes=1, coarse=test.problem)
    compare_grids(tables, 1, located_finely, adaptive, uniform)
    compare_fields("test1_adjoint", "adjoint", test.exact.adjoint, uniform, adaptive)
    compare_fields("test1_state", "state", test.exact.state, uniform, adaptive)
    compare_controls("test1_controls", test.exact.control, uniform, adaptive)
    with figure("test1_target") as drawing:
        drawing.set_size_inches(6, 5)
        ps.plot.surface(adaptive, "target", drawing.add_subplot(projection="3d"))


def check_claims(tables: Tables, test: Experiment, runs: dict) -> None:
    """Two statements that the paper makes with no table."""
    long = {("uniform", n + 1): test.solve("uniform", n + 1, modes=1) for n in (1000, 10000)}
    long["uniform", 40001] = runs["uniform", 40001]
    errors = {row: [test.control_error(solution)] for row, solution in long.items()}
    tables.show("Test 1: long uniform grids", ("ε^u",), errors)

    grid, errors = runs["adaptive", 43].grid, {}
    for modes in (1, 2):
        for name, control in {"zero": 0, "coarse": None, "optimal": test.exact.control}.items():
            solution = test.solve_on(grid, modes, snapshot_control=control)
            errors[f"{name} control,", f"ℓ = {modes}"] = test.errors(solution)
    tables.show("Test 1: what drives the snapshots, on 43 adaptive points", ERRORS, errors)


if __name__ == "__main__":
    main(Tables("test1_tables"))
