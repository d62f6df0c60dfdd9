"""What the paper's demos share: tables beside the printed values, and the paper's figures."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from helpers.output_folder import output_folder
from matplotlib.figure import Figure

import dolfinx_podsnap as ps

OUTPUT = output_folder()
FIRST_RANK = MPI.COMM_WORLD.rank == 0


class Tables:
    """Prints Markdown tables on the first rank, and keeps them in ``output/NAME.md``."""

    def __init__(self, name: str) -> None:
        self._path, self._text = OUTPUT / f"{name}.md", ""

    def show(self, title: str, columns: tuple, rows: dict, printed: dict | None = None) -> None:
        """``rows`` maps a label to its numbers, and ``printed`` to the paper's."""
        lines = [["run", *(name if printed is None else f"{name} (paper)" for name in columns)]]
        for label, values in rows.items():
            cells = [f"{value:.4e}" if isinstance(value, float) else str(value) for value in values]
            if printed is not None:
                cells = [f"{cell} ({value:.4e})" for cell, value in zip(cells, printed[label])]
            lines.append([" ".join(map(str, label)), *cells])
        widths = [max(map(len, column)) for column in zip(*lines)]
        lines.insert(1, ["-" * width for width in widths])
        table = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
        self.write(f"### {title}\n\n" + "\n".join(table))

    def write(self, paragraph: str) -> None:
        self._text += paragraph + "\n\n"
        if FIRST_RANK:
            print(paragraph, end="\n\n", flush=True)
            self._path.write_text(self._text, encoding="utf-8")


@contextmanager
def figure(name: str) -> Iterator[Figure]:
    """A figure that the first rank saves as ``output/NAME.png``."""
    drawing = Figure(figsize=(12, 3.6), layout="constrained")
    yield drawing
    if FIRST_RANK:
        drawing.savefig(OUTPUT / f"{name}.png")


def compare_fields(name: str, of: str, exact, uniform: ps.Solution, adaptive: ps.Solution) -> None:
    """Surfaces above contours: the exact field, and the POD field on either grid."""
    columns = {
        "exact": (adaptive, exact),
        "uniform grid": (uniform, of),
        "adaptive grid": (adaptive, of),
    }
    with figure(name) as drawing:
        drawing.set_figheight(7.5)
        for column, (title, shown) in enumerate(columns.items(), start=1):
            above = drawing.add_subplot(2, 3, column, projection="3d")
            below = drawing.add_subplot(2, 3, column + 3)
            ps.plot.surface(*shown, above)
            ps.plot.contours(*shown, below)
            above.set_title(f"{of}: {title}")
            below.set_title("")


def compare_controls(name: str, exact, uniform: ps.Solution, adaptive: ps.Solution) -> None:
    with figure(name) as drawing:
        axes = drawing.subplots(1, 3)
        ps.plot.coarse_control(adaptive, axes[0], exact=exact)
        for ax, solution, kind in zip(axes[1:], (uniform, adaptive), ("uniform", "adaptive")):
            ps.plot.controls(solution, ax, exact=exact)
            ax.set_title(f"POD control: {len(solution.grid)} {kind} points")


def compare_grids(
    tables: Tables, test: int, fine: ps.Solution, coarse: ps.Solution, uniform: ps.Solution
) -> None:
    """Does the mesh on which the times are located matter?"""
    with figure(f"test{test}_grids") as drawing:
        for ax, solution in zip(drawing.subplots(1, 3), (fine, coarse, uniform)):
            ps.plot.space_time_grid(solution, ax)
    tables.show(
        f"Test {test}: the grid from Δx = 1/5 against that from Δx = 1/100",
        ("points that differ",),
        {("adaptive", len(coarse.grid)): [len(np.setdiff1d(coarse.grid, fine.grid))]},
    )
