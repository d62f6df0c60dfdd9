"""The control's error against the number of time points, on the paper's three tests.

The mesh (P3, 100 cells) and the basis are fine enough that only time matters. The error is the
L²(0, T) distance to the exact control. This prints a table and draws the figure of
docs/theory/paper.md.

    python benchmarks/time_points.py [FIGURE]
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import dolfinx_podsnap as ps

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "demos"))
from paper.problems import bounded_layer, final_layer, interior_layer  # noqa: E402

TESTS = {"Test 1": final_layer, "Test 2": interior_layer, "Test 3": bounded_layer}
POINTS = (21, 41, 69, 135, 271, 541)
TOLERANCES = 10.0 ** -np.arange(3, 10)
STYLES = {
    "euler, uniform": "C1o--",
    "euler, adaptive": "C1o-",
    "dg2, uniform": "C0s--",
    "dg2, adaptive": "C0s-",
}


def curves(create) -> dict[str, list[tuple[int, float]]]:
    """Points and error for each scheme and kind of grid."""
    test, coarse = create(100, 3), create(5).problem

    def once(scheme: str, **grid) -> ps.Solution:
        return ps.solve_once(test.problem, **grid, pod_tol=1e-8, coarse=coarse, scheme=scheme)

    runs = {
        "euler, uniform": (once("euler", grid=np.linspace(0, 1, n)) for n in POINTS),
        "euler, adaptive": (once("euler", points=n) for n in POINTS),
        "dg2, uniform": (once("dg2", grid=np.linspace(0, 1, n)) for n in POINTS),
        "dg2, adaptive": (ps.solve(test.problem, tol=tol) for tol in TOLERANCES),
    }
    return {
        name: [(len(each.grid), each.control.distance(test.control)) for each in solutions]
        for name, solutions in runs.items()
    }


def main(path: Path) -> None:
    results = {title: curves(create) for title, create in TESTS.items()}
    if MPI.COMM_WORLD.rank > 0:
        return
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    axes = figure.subplots(1, len(TESTS), sharex=True, sharey=True)
    for ax, (title, found) in zip(axes, results.items()):
        for name, pairs in found.items():
            print(f"{title}, {name:<16}", "  ".join(f"{n}: {error:.1e}" for n, error in pairs))
            ax.loglog(*zip(*pairs), STYLES[name], markersize=4, label=name)
        ax.set(title=title, xlabel="time points")
        ax.set_xticks([20, 50, 100, 200, 500], labels=["20", "50", "100", "200", "500"])
        ax.minorticks_off()
        ax.grid(color="0.9")
    axes[0].set_ylabel("error of the control")
    figure.legend(handles=axes[0].lines, loc="outside lower center", ncols=len(STYLES))
    figure.savefig(path)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "docs/images/error_vs_points.png")
