"""The estimate of the mesh's error, from the optima on the stated space and on a richer one."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from ..._util.errors import InfeasibleError, ToleranceError
from ..parallel.workspace import Workspace
from ..statement.statement import Statement
from .contacts import weakened_contacts
from .indicators import apportion
from .restate import degree_of

Solve = Callable[[Statement, float], Any]
"""Solves a problem to a relative tolerance, and returns the public `Solution`."""

# Each optimum is found to this share of their distance. Errors in time are nearly orthogonal to
# that of the mesh, so they change the distance by a few percent.
_NOISE = 0.25
_LOOSEST, _TIGHTEST = 1e-3, 1e-10  # tolerances: a looser one saves little; round-off bars the other
_NEGLIGIBLE = 1e-3  # of the solution's own error: a smaller distance is not worth resolving
# With more modes a digit costs more than a second try, so the first is as loose as the solution.
_FEW_MODES = 50
# The fields are sampled at more times if they have more modes, and so more shapes in time.
_MODES_PER_SAMPLE, _FEWEST_SAMPLES, _MOST_SAMPLES = 5, 4, 24


@dataclass(frozen=True)
class _Optima:
    """The solutions on the two spaces, and the tolerance that told them apart."""

    stated: Any
    richer: Any
    tol: float

    @property
    def distance(self) -> float:
        return float(self.stated.control.distance(self.richer.control))


def estimate_mesh_error(
    solution: Any, stated: Statement, richer: Statement, solve: Solve, work: Workspace
) -> tuple[float, fem.Function]:
    """The estimate, and each cell's share of it as a DG0 ``Function``. Collective."""
    optima = _resolved_optima(solution, stated, richer, solve)
    rich = optima.richer
    count = int(np.clip(rich.model.size // _MODES_PER_SAMPLE, _FEWEST_SAMPLES, _MOST_SAMPLES))
    # The grid has found where things happen, so the samples are spread like its points.
    times = np.quantile(rich.grid, np.linspace(0, 1, count + 1))
    estimate, shares = apportion(
        optima.distance, richer, stated.V, rich.state, rich.adjoint, times, work
    )
    if (contacts := weakened_contacts(richer, rich.state(stated.T / 2), work)) is not None:
        try:
            weak = solve(contacts.problem, optima.tol)
        except (ToleranceError, InfeasibleError) as error:
            weak = error.solution
        more = max(optima.stated.control.distance(weak.control) - estimate, 0.0)
        shares.x.array[:] += more * contacts.shares(shares)
        estimate += more
    return estimate, shares


def _resolved_optima(solution: Any, stated: Statement, richer: Statement, solve: Solve) -> _Optima:
    """Tighten the tolerance until each optimum's error is well below their distance."""
    size = solution.control.norm or 1.0
    own = (solution.error_estimate or 0.0) / size
    floor = max(_NEGLIGIBLE * own, _TIGHTEST)
    is_hard = solution.model is not None and solution.model.size > _FEW_MODES
    tol = min(max(own if is_hard else _resolving(stated.V), floor), _LOOSEST)
    while True:
        pair, is_stuck = [], False
        for problem in (stated, richer):
            try:
                pair.append(solve(problem, tol))
            except ToleranceError as error:
                pair.append(error.solution)
                is_stuck = True
            except InfeasibleError as error:
                if problem is stated:
                    raise
                cause = "The limits can be kept on this mesh, but not one degree up."
                raise InfeasibleError(f"{cause} {error}", error.solution) from None
        optima = _Optima(stated=pair[0], richer=pair[1], tol=tol)
        distance, noise = optima.distance, max(each.error_estimate or 0.0 for each in pair)
        if noise <= _NOISE * distance or tol <= floor or distance == 0:
            return optima
        if is_stuck:
            warnings.warn(
                f"The controls on the two spaces differ by {distance:.1e}, but could be found only "
                f"to {noise:.1e}. The mesh's error may be anything up to about their sum.",
                stacklevel=4,
            )
            return optima
        tol = max(min(_NOISE * distance / size, tol) / 2, floor)


def _resolving(space: fem.FunctionSpace) -> float:
    """A tolerance that shows the error of a smooth problem, which is about h² at degree 1."""
    h_squared = space.dofmap.index_map.size_global ** (-2 / space.mesh.topology.dim)
    return max(_NOISE / 2 * h_squared ** degree_of(space), _LOOSEST**2)
