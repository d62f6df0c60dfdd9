"""By how much the response to a given control violates each limit, on the richer space."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._dense.constraints.limits import STATE
from ..._dense.model.readout import Readout
from ..._dense.time.extremes import greatest
from ..._dense.time.piecewise import merge
from ..._util.errors import ToleranceError
from ..forms.embedding import Embedding
from ..loads.nodal import NodalLimit, nodal_limits
from ..parallel.ranks import largest
from ..parallel.workspace import Workspace
from ..statement.statement import Statement

Simulate = Callable[[Statement, float], Any]
"""Simulates a problem to a relative tolerance, and returns the public `Simulation`."""

# The tolerance is for the mean square, and the peak of a wall heater is far less accurate than
# that. A nonlinear simulation pays much more for each digit.
_LINEAR_TOL, _NONLINEAR_TOL = 1e-5, 1e-4
_EVEN_TIMES, _TIMES_AT_PEAK = 65, 17


def limit_excesses(
    problem: Statement, simulate: Simulate, readout_of: Callable[[Any], Readout], work: Workspace
) -> dict[str, float]:
    """The greatest violation of each named limit, which is zero if it is kept. Collective."""
    if not problem.limits and not problem.state_bounds:
        return {}
    try:
        response = simulate(problem, _LINEAR_TOL if problem.state is None else _NONLINEAR_TOL)
    except ToleranceError as error:
        response = error.solution
    run, found = readout_of(response), []
    for limit in problem.limits:
        excess = limit.excess(limit.quantity(run.sensors, run.control.function))
        found.append((limit.name, greatest(excess)))
    embedding = Embedding(problem.V)
    embedding.jit_options = work.jit_options
    for side in nodal_limits(problem, embedding):
        found.append((STATE, _nodal_excess(problem, side, response)))
    return {name: max(0.0, *(x for other, x in found if other == name)) for name, _ in found}


def _nodal_excess(problem: Statement, side: NodalLimit, response: Any) -> float:
    """The greatest over all dofs, sampled on the response's grid and then around the peak."""

    def at(t: float) -> float:
        values = response.state(t).x.array[: side.fields.shape[1]]
        excess = side.sign * (values - side.profiles.function(t) @ side.fields)
        return largest(problem.comm, excess, -np.inf)

    # The level and a Dirichlet value may jump, so the instant before each break is sampled too.
    breaks = merge(response.grid, side.profiles.function.breaks)
    times = merge(breaks, np.nextafter(breaks, 0), np.linspace(0, problem.T, _EVEN_TIMES))
    values = [at(t) for t in times.tolist()]
    peak = int(np.argmax(values))
    around = times[max(peak - 2, 0) : peak + 3]
    return max(*values, *map(at, np.linspace(around[0], around[-1], _TIMES_AT_PEAK).tolist()))
