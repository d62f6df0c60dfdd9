"""The instants of a solution at which the mesh is asked for its residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..time.schemes import Path
from .collocation import StageTrajectory
from .problem import Duals
from .terms import StageData
from .weights import offsets


@dataclass(frozen=True)
class Snapshots:
    """Instants, with the adjoint and its loads if there is one.

    Attributes:
        spans: The length of time for which each stands.
        widths: The length of its step.
        target, output_load: As in `Duals`.
        impulse: The factor of the terminal cost's load, which only the last stage has.
    """

    at: StageData
    spans: np.ndarray
    widths: np.ndarray
    target: np.ndarray | None = None
    output_load: np.ndarray | None = None
    impulse: np.ndarray | None = None

    @property
    def kinds(self) -> list[bool]:
        """Which equations have a residual: False for the state's, True for the adjoint's."""
        return [False] if self.target is None else [False, True]


def located(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """One stage from each of ``count`` runs of equally many, and the time that each run covers.

    The grid is fine where things happen, so these times are located as its own are. The place in
    a run depends on ``count``, so that a grown basis is tested at times that it was not fitted to.
    """
    edges = np.unique(np.linspace(0, len(weights), count + 1).astype(int))
    inside = (np.diff(edges) * offsets(len(edges) - 1, count**2)).astype(int)
    return edges[:-1] + inside, np.add.reduceat(weights, edges[:-1])


def _with_extremes(rates: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Stages for an error that counts at every instant, however brief. All have one weight.

    A residual is nearly linear in the state's rate. So half of them are the stages whose rates are
    least alike, by QR with pivoting. The layers after a control's largest jumps are among those.
    """
    pivots = linalg.qr(rates.T, mode="r", pivoting=True)[1][: min(count // 2, rates.shape[1])]
    chosen = np.union1d(located(weights, count - len(pivots))[0], pivots)
    return chosen, np.full(len(chosen), weights.sum() / len(chosen))


def take(
    motion: StageTrajectory, duals: Duals | None, count: int, every_instant: bool
) -> Snapshots:
    """About ``count`` snapshots of the state and, if there are ``duals``, of the adjoint."""
    steps, at = motion.steps, motion.instants
    weights = steps.weights.ravel()[: len(at.times)]
    chosen, spans = located(weights, count)
    if every_instant:
        chosen, spans = _with_extremes(at.fields[1], weights, count)
    if duals is not None and chosen[-1] != len(weights) - 1:
        chosen, spans = np.append(chosen, len(weights) - 1), np.append(spans, weights[-1])
    widths = steps.widths[chosen // len(steps.rule.nodes)]
    if duals is None:
        return Snapshots(at[chosen], spans, widths)

    # As in the steps themselves: the adjoint comes in from zero, and the final cost is a load.
    path = Path(steps.function(duals.adjoint), np.zeros_like(motion.initial), backward=True)
    rate = steps.rule.values @ path.continuous().derivative().coefficients
    adjoint, rate, target, output_load = map(
        np.concatenate, (duals.adjoint, rate, duals.target, duals.output_load)
    )
    at = replace(at, fields=np.concatenate([at.fields, [adjoint, rate]]))
    impulse = (chosen == len(weights) - 1) / weights[-1]
    spans[-1] = weights[-1]
    return Snapshots(at[chosen], spans, widths, target[chosen], output_load[chosen], impulse)
