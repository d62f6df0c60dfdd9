"""What the planner needs to know of a reduced model, whether it is linear or not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..time.piecewise import Piecewise


@dataclass(frozen=True, kw_only=True)
class Linearisation:
    """How the response to a table changes with the table, over N holds with m controls.

    The change of the state at the start of hold k has r coordinates x_k, which may be fewer than
    the model's n. With u_k the change of the controls, ``w_k = (x_k, u_k)`` and ``x_0 = 0``.

    Attributes:
        transitions: Of shape (N, r, r + m), so that ``x_{k+1} = transitions_k w_k``.
        rows: Takes K functionals of the model's state, of shape (K, n), and K times. It gives the
            derivative of each functional at its time with respect to w_k, of shape (K, r + m),
            where k is the hold that contains the time. A hold contains its start.
        gradient: Of the problem's own cost with respect to the table, of shape (N, m).
        hessians: Of shape (N, r + m, r + m): that cost's positive semidefinite second derivative
            with respect to each w_k, with α and the terminal cost.
        damping: Of the same shape. It is added to the Hessians of any aim, but does not count in
            the objective's value. A nonlinear model shortens its steps with it.
    """

    transitions: np.ndarray
    rows: Callable[[np.ndarray, np.ndarray], np.ndarray]
    gradient: np.ndarray | None = None
    hessians: np.ndarray | None = None
    damping: np.ndarray | None = None


class Dynamics(Protocol):
    """A reduced model that is driven by tables, of shape (N, m)."""

    def respond(self, table: np.ndarray) -> Piecewise:
        """The continuous state in time, with n components. Its breaks include the holds' ends."""

    def cost(self, table: np.ndarray, state: Piecewise) -> float:
        """The problem's own cost."""

    def linearise(self, table: np.ndarray, state: Piecewise, with_cost: bool) -> Linearisation:
        """Linearise about a response. ``gradient`` and ``hessians`` are needed ``with_cost``."""

    def sharpen(self) -> bool:
        """Make later linearisations more exact, and return whether that was possible."""
