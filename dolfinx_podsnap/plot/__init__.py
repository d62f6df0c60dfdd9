"""Pictures of a solution, drawn with Matplotlib.

Each function takes a solution and, optionally, the axes ``ax`` to draw on. It returns the axes.

If the solution belongs to a mesh, the functions are collective: the first rank draws, and the
others ignore ``ax`` and return None. Those that show a field gather it on the first rank.
Those that show only functions of time need no DOLFINx.
"""

from ._calibration import calibration
from ._in_space import contours, field, mode, shapes, space_time_grid, surface
from ._in_time import coarse_control, controls, eigenvalues, internals, overview, rounds, time_grid

__all__ = [
    "calibration",
    "coarse_control",
    "contours",
    "controls",
    "eigenvalues",
    "field",
    "internals",
    "mode",
    "overview",
    "rounds",
    "shapes",
    "space_time_grid",
    "surface",
    "time_grid",
]
