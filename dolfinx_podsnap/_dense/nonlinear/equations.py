"""The equations ``F(y, y', u, t) = 0``: what a time step asks of them, and their reduced form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from ..._util.checkpoints import checkpoint
from ..._util.errors import ConvergenceError
from ..time.piecewise import Piecewise
from .terms import StageData, Term

_JUMP = 1e-3  # A gap below this share of the range of a function comes from its fit, not a jump.


@dataclass(frozen=True)
class Forcing:
    """What acts in time, besides the control.

    Attributes:
        profiles: Together, the θ of the fixed loads. Each load acts by its θ times its owner.
            The first is 1, for the lift. The second is the source's, with its pairs first. Those
            of the controls follow, and the last are those of the Dirichlet values.
        owners: The control that multiplies each load, or -1 for none.
        drives: The profiles that are arguments of the nonlinear terms, and so no fixed loads.
        timing: Functions that change in time as the terms' own formulas do.
        walls: The number of Dirichlet values that vary. They are the state's first coordinates.
        driving_pairs: For each of the ``drives``, the pair of the source whose profile it is.
    """

    profiles: list[Piecewise]
    owners: np.ndarray
    drives: Piecewise
    timing: list[Piecewise]
    walls: int
    driving_pairs: tuple[int, ...]

    @property
    def shapes(self) -> list[Piecewise]:
        """The profiles that a control multiplies."""
        firsts = np.cumsum([0] + [profile.size for profile in self.profiles])
        return [p for p, q in zip(self.profiles, firsts) if p.size and self.owners[q] >= 0]


def jumps(functions: list[Piecewise]) -> np.ndarray:
    """The times at which any of the functions jumps."""
    return np.unique(np.concatenate([np.zeros(0), *(f.jumps(_JUMP) for f in functions)]))


class StepMatrix(Protocol):
    """The derivative of one step's equations by its stages. Vectors have a row for each stage."""

    @property
    def by_drive(self) -> np.ndarray:
        """The derivative of the terms by the drives, of shape (stages, size, drives)."""

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray: ...

    def entered(self, incoming: np.ndarray) -> np.ndarray:
        """The load that a change of the incoming state puts on the stages."""

    def left(self, multipliers: np.ndarray) -> np.ndarray:
        """The transpose of `entered`."""


class Equations(Protocol):
    """What time stepping asks of a model, reduced or on the mesh."""

    @property
    def initial(self) -> np.ndarray: ...

    @property
    def loads(self) -> np.ndarray: ...

    @property
    def level(self) -> float:
        """The norm of the lift, which sets the round-off of the state."""

    def norm(self, rows: np.ndarray) -> float:
        """The largest L² norm among the rows."""

    @property
    def dirichlet_count(self) -> int:
        """The number of coordinates, the first, that are Dirichlet values."""

    def dot(self, states: np.ndarray, residuals: np.ndarray) -> float:
        """The sum of the products of all entries."""

    def residual(self, at: StageData) -> np.ndarray: ...

    def step_matrix(self, at: StageData, derivative: np.ndarray) -> StepMatrix:
        """The Jacobian of a step, whose rates are ``derivative @ (stages - incoming)``."""

    def negative(self, at: StageData) -> Exception | None:
        """The error to raise if a capacity or a conductivity is negative."""

    def diverged(self, at: StageData) -> Exception:
        """The error to raise if no step can be taken from here."""


@dataclass(frozen=True)
class DenseStep:
    """A `StepMatrix`, factorised."""

    factors: np.ndarray
    pivots: np.ndarray
    entry: np.ndarray
    by_drive: np.ndarray

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        columns = right.reshape(len(self.pivots), -1)
        solution = lapack.dgetrs(self.factors, self.pivots, columns, trans=int(transposed))[0]
        return solution.reshape(right.shape)

    def entered(self, incoming: np.ndarray) -> np.ndarray:
        return self.entry @ incoming

    def left(self, multipliers: np.ndarray) -> np.ndarray:
        return multipliers.ravel() @ self.entry.reshape(multipliers.size, -1)


@dataclass(frozen=True, eq=False)
class ReducedEquations:
    """``mass y' + stiffness y + Σ terms = amounts @ loads``: `Equations` with no mesh.

    The first ``walls`` coordinates are the Dirichlet values that vary in time. Their equations
    only prescribe them, and the terms do not enter those.

    Attributes:
        lengths: The L² norm of each basis function.
        level: The L² norm of the steady Dirichlet lift.
    """

    walls: int
    mass: np.ndarray
    stiffness: np.ndarray
    loads: np.ndarray
    terms: list[Term]
    initial: np.ndarray
    lengths: np.ndarray
    level: float

    @property
    def size(self) -> int:
        return len(self.mass)

    @property
    def dirichlet_count(self) -> int:
        return self.walls

    def dot(self, states: np.ndarray, residuals: np.ndarray) -> float:
        return float(np.vdot(states, residuals))

    def norm(self, rows: np.ndarray) -> float:
        return float(np.sqrt(np.max(rows**2 @ self.lengths**2)))

    def residual(self, at: StageData) -> np.ndarray:
        state, rate = at.fields[:2]
        total = rate @ self.mass.T + state @ self.stiffness.T - at.amounts @ self.loads
        for term in self.terms:
            total[:, self.walls :] += term.tested(term.fluxes(at))[:, self.walls :]
        return total

    def step_matrix(self, at: StageData, derivative: np.ndarray) -> DenseStep:
        checkpoint()
        stages, size = len(at.times), self.size
        parts = [np.zeros((stages, size, n)) for n in (size, size, at.drives.shape[1])]
        stored = np.zeros((stages + 1, size, size))
        for term in self.terms:
            if term.integrand.gain:
                term.add_jacobians(at.with_incoming(), [stored, stored])
            else:
                term.add_jacobians(at, parts)
        for part in (*parts, stored):
            part[:, : self.walls] = 0
        by_state, by_rate = parts[0] + self.stiffness, parts[1] + self.mass
        blocks = (by_rate[:, :, None] + stored[1:].swapaxes(0, 1)) * derivative[:, None, :, None]
        blocks[range(stages), :, range(stages)] += by_state
        factors, pivots, _ = lapack.dgetrf(blocks.reshape(stages * size, -1))
        entry = derivative.sum(axis=1)[:, None, None] * (by_rate + stored[0])
        return DenseStep(factors, pivots, entry, parts[2])

    def negative(self, at: StageData) -> Exception | None:
        return negative_material(self.terms, at)

    def diverged(self, at: StageData) -> Exception:
        return divergence(self.terms, at)


def negative_material(terms: list[Term], at: StageData) -> ValueError | None:
    found = [(first, term.integrand) for term in terms
             if (first := term.first_negative(at)) is not None]  # fmt: skip
    if not found:
        return None
    first, integrand = min(found, key=lambda pair: pair[0])
    return ValueError(
        f"The {integrand.material} in {integrand.name} turns negative at t = "
        f"{at.times[first]:.4g}. Its formula must hold for every state that is reached; "
        "lookup keeps a table constant outside its range."
    )


def divergence(terms: list[Term], at: StageData) -> ConvergenceError:
    """The error for a step that diverges, which names the term that is most likely at fault.

    That is a term that is not finite, or else the largest. Among these the mass comes last.
    """

    def blame(term: Term) -> tuple[bool, bool, float]:
        size = float(np.linalg.norm(term.tested(term.fluxes(at))))
        return not np.isfinite(size), term.integrand.name != "mass", size

    name = max(terms, key=blame).integrand.name if terms else "stiffness"
    return ConvergenceError(
        f"Newton's method diverges at t = {at.times[0]:.4g}, however short the step: the state "
        f"blows up, or leaves the range in which {name} is finite and smooth."
    )
