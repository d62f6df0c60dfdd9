"""One sparse quadratic programme over all holds, solved by PIQP's interior-point method.

The unknowns are the controls u_k and the states x_k, hold by hold, and one number s. Each cost
term and each row involves at most (u_{k-1}, x_k, u_k, s). So the matrices are block tridiagonal
with one dense column, and time and memory are linear in the number of holds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import piqp
from scipy import sparse

from ..._util.checkpoints import checkpoint
from ..._util.report import logger

# The calm table is chosen by a cost term of about 1e-5 of the objective, which the duality gap
# has to resolve. By then the rows hold to round-off, and only the dual residual is near its limit.
_GAP, _RESIDUAL = 1e-9, 1e-6
# A feasible programme takes 10 to 40 iterations. PIQP may need hundreds to call one infeasible.
_MOST_ITERATIONS = 80
# An iterate that stalls within this factor of the tolerances is still good enough to be checked.
_NEARLY_SOLVED = 1e3


@dataclass(frozen=True, kw_only=True)
class StageRows:
    """The K inequalities ``coefficients @ (u_{k-1}, x_k, u_k) - elastic * s <= right``.

    Attributes:
        holds: The k of each row. In the first hold, the entries for u_{k-1} and x_k are ignored.
        coefficients: Of shape (K, m + r + m).
        elastic, right: Of shape (K,). The caller scales each row, so that 1 is a large change.
    """

    holds: np.ndarray
    coefficients: np.ndarray
    elastic: np.ndarray
    right: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Programme:
    """Minimise, over N holds with m controls and r states, and with w_k = (x_k, u_k), ::

        Σ ½ w_kᵀ hessians_k w_k + gradient_k · u_k + ½ level_weights_k · u_k²
            + ½ jump_weights · (u_k - u_{k-1})²  +  slack_cost s,

    where ``x_0 = 0`` and ``x_{k+1} = transitions_k w_k``. The unknowns are meant as the change from
    a table whose response is known, so the dynamics need no constant term.

    Attributes:
        transitions: Of shape (N, r, r + m). A broadcast view will do.
        hessians: Of shape (N, r + m, r + m), or None. A terminal cost belongs in the last one.
        gradient, level_weights, lower, upper: Of shape (N, m). The last two bound u.
        jump_weights, scales: Of shape (m,). The scales are the sizes of a large change of u.
        slack_cost: Zero if there is no s.
        least_slack: The lower bound on s.
    """

    transitions: np.ndarray
    hessians: np.ndarray | None
    gradient: np.ndarray
    level_weights: np.ndarray
    jump_weights: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scales: np.ndarray
    rows: StageRows
    slack_cost: float = 0.0
    least_slack: float = -np.inf


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What PIQP found.

    Attributes:
        is_solved: False if the programme is infeasible, or PIQP has failed on it.
        controls, states: The u_k and the x_k, of shapes (N, m) and (N, r).
        multipliers: Of the rows; they are not negative.
        bound_multipliers: Of shape (N, m), positive on an upper bound and negative on a lower one.
    """

    is_solved: bool
    controls: np.ndarray
    states: np.ndarray
    slack: float
    multipliers: np.ndarray
    bound_multipliers: np.ndarray
    iterations: int


def solve(programme: Programme) -> Answer:
    """Scale the unknowns and solve. The caller scales the cost, to about N m for a large change."""
    checkpoint()
    count, size = programme.transitions.shape[:2]
    stage = np.append(_state_scales(programme), programme.scales)
    has_slack = bool(programme.slack_cost)
    # The columns are those of w_0, ..., w_{N-1} and s, without those of x_0.
    scales = np.append(np.tile(stage, count)[size:], [1.0] * has_slack)

    def by_column(controls: np.ndarray, states: float, slack: float) -> np.ndarray:
        stages = np.hstack([np.full((count, size), states), controls])
        return np.append(stages.ravel()[size:], [slack] * has_slack)

    solver = piqp.SparseSolver()
    solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    solver.settings.max_iter = _MOST_ITERATIONS
    solver.settings.eps_abs, solver.settings.eps_rel = _RESIDUAL, _GAP
    solver.settings.eps_duality_gap_abs = _GAP * programme.gradient.size
    solver.settings.eps_duality_gap_rel = _GAP
    # PIQP 0.7 looks for a certificate, and by default takes a faint response for none at all.
    if hasattr(solver.settings, "eps_primal_inf"):
        solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = _GAP
    solver.setup(
        P=_cost_matrix(programme, stage, len(scales)),
        c=by_column(programme.gradient, 0.0, programme.slack_cost) * scales,
        A=_dynamics_matrix(programme.transitions, stage, len(scales)),
        b=np.zeros((count - 1) * size),
        G=_row_matrix(programme, stage, len(scales)),
        h_l=np.full(len(programme.rows.right), -np.inf),
        h_u=programme.rows.right,
        x_l=by_column(programme.lower, -np.inf, programme.least_slack) / scales,
        x_u=by_column(programme.upper, np.inf, np.inf) / scales,
    )
    status, result = solver.solve(), solver.result

    def by_stage(values: np.ndarray) -> np.ndarray:
        return np.append(np.zeros(size), values[: len(scales) - has_slack]).reshape(count, -1)

    logger.debug("PIQP: %s after %d iterations", status, result.info.iter)
    info, stages = result.info, by_stage(result.x * scales)
    gap = min(info.duality_gap / programme.gradient.size, info.duality_gap_rel)
    misses = (
        info.primal_res / _GAP,
        min(info.dual_res / _RESIDUAL, info.dual_res_rel / _GAP),
        gap / _GAP,
    )
    return Answer(
        is_solved=bool(status == piqp.PIQP_SOLVED or np.max(misses) < _NEARLY_SOLVED),
        controls=stages[:, size:],
        states=stages[:, :size],
        slack=float(result.x[-1]) if has_slack else 0.0,
        multipliers=np.maximum(result.z_u, 0),
        bound_multipliers=by_stage((result.z_bu - result.z_bl) / scales)[:, size:],
        iterations=int(info.iter),
    )


def _state_scales(programme: Programme) -> np.ndarray:
    """The largest standard deviation of each state, for random controls of the size ``scales``."""
    size = programme.transitions.shape[1]
    covariance, largest = np.zeros((size, size)), np.zeros(size)
    for transition in programme.transitions:
        free, forced = transition[:, :size], transition[:, size:] * programme.scales
        covariance = free @ covariance @ free.T + forced @ forced.T
        largest = np.maximum(largest, covariance.diagonal())
    # A state that the controls hardly reach holds round-off, which must not be scaled up.
    return np.sqrt(np.maximum(largest, 1e-10 * (largest.max(initial=0) or 1.0)))


def _blocks(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csc_matrix:
    """The matrix with these entries, all broadcast together. Negative indices are left out."""
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept = (rows >= 0) & (columns >= 0) & (values != 0)
    return sparse.csc_matrix((values[kept], (rows[kept], columns[kept])), shape=shape)


def _columns(count: int, size: int, width: int) -> np.ndarray:
    """The column of each entry of each w_k, of shape (N, r + m). Those of x_0 are negative."""
    return np.arange(count * width, dtype=np.int32).reshape(count, width) - size


def _cost_matrix(programme: Programme, stage: np.ndarray, total: int) -> sparse.csc_matrix:
    """The upper triangle of the scaled Hessian."""
    count, size, width = programme.transitions.shape
    columns, shape = _columns(count, size, width), (total, total)
    controls, jumps = columns[:, size:], programme.jump_weights * programme.scales**2
    diagonal = programme.level_weights * programme.scales**2
    diagonal[1:] += jumps
    diagonal[:-1] += jumps
    matrix = _blocks(diagonal, controls, controls, shape)
    matrix += _blocks(-jumps, controls[:-1], controls[1:], shape)
    if programme.hessians is not None:
        scaled = programme.hessians * np.triu(np.outer(stage, stage))
        matrix += _blocks(scaled, columns[:, :, None], columns[:, None], shape)
    return matrix


def _dynamics_matrix(transitions: np.ndarray, stage: np.ndarray, total: int) -> sparse.csc_matrix:
    """The scaled rows ``transitions_k w_k - x_{k+1}``, for all holds but the last."""
    count, size, width = transitions.shape
    columns, shape = _columns(count, size, width), ((count - 1) * size, total)
    rows = np.arange(shape[0], dtype=np.int32).reshape(count - 1, size)
    scaled = transitions[:-1] * (stage / stage[:size, None])
    matrix = _blocks(scaled, rows[:, :, None], columns[:-1, None], shape)
    return matrix + _blocks(np.array(-1.0), rows, columns[1:, :size], shape)


def _row_matrix(programme: Programme, stage: np.ndarray, total: int) -> sparse.csc_matrix:
    count, size, width = programme.transitions.shape
    rows, controls = programme.rows, width - size
    numbers, shape = np.arange(len(rows.holds), dtype=np.int32), (len(rows.holds), total)
    # The entries of u_{k-1} come just before those of w_k.
    columns = _columns(count, size, width)[rows.holds, :1] + np.arange(-controls, width)
    scaled = rows.coefficients * np.append(programme.scales, stage)
    matrix = _blocks(scaled, numbers[:, None], columns, shape)
    if programme.slack_cost:
        matrix += _blocks(-rows.elastic, numbers, np.array(total - 1), shape)
    return matrix
