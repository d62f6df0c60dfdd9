"""An integral that depends on the state or on time, as a sum over points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..model.formula import ARGUMENT, NUMBER, TABLE, Formula

STATE, RATE, DRIVE = range(3)


class Slope(NamedTuple):
    """The derivative of one flux by one feature of the state or of its rate, or by a drive."""

    by: int
    flux: int
    feature: int


@dataclass(frozen=True)
class Integrand:
    """``Σ_a g_a D_a v``. The features D_a are the value and the partial derivatives that occur.

    The formulas take time, the drives, the fields, and then the features of the state, its rate,
    the adjoint and its rate. The drives are the controls, then the profiles of the source.

    Attributes:
        name: The argument of `ControlProblem` that holds the integral.
        fluxes, adjoint_fluxes: The g_a of the state's equation, and of the adjoint's. Only
            the mesh needs the second, so a model from a file has none.
        derivatives: The value of each of ``slopes``.
        material: What the slopes numbered in ``positive`` stand for, which may not be negative.
        gain: If the integrand is ``c(y) y' v``, the enthalpy ``∫ c dy`` from the state to the
            state plus the rate. The steps take the rate of that.
    """

    name: str
    fluxes: Formula
    adjoint_fluxes: Formula | None
    derivatives: Formula
    slopes: list[Slope]
    material: str
    positive: list[int]
    gain: Formula | None


@dataclass(frozen=True)
class StageData:
    """The arguments of the equations at some times, a row for each.

    Attributes:
        fields: The coordinates of the state and its rate, then of the adjoint and its rate if
            there is one. Of shape (2 or 4, times, size).
        drives: The controls, and then the profiles that are arguments of the terms.
        amounts: The factor of each fixed load.
        path: The incoming state and the stages of each instant's step, of shape
            (times or 1, stages + 1, size).
        factors: The weights with which the differences along ``path`` add up to the instant's rate.
    """

    times: np.ndarray
    drives: np.ndarray
    amounts: np.ndarray
    fields: np.ndarray
    path: np.ndarray | None = None
    factors: np.ndarray | None = None

    def __getitem__(self, which: Any) -> StageData:
        rows = self.times[which], self.drives[which], self.amounts[which]
        legs = (None if part is None else part[which] for part in (self.path, self.factors))
        return StageData(*rows, self.fields[:, which], *legs)

    def padded(self, size: int) -> StageData:
        """The same data in a basis that has grown to ``size``, with zeros for the new modes."""
        widths = [(0, 0), (0, 0), (0, size - self.fields.shape[2])]
        path = None if self.path is None else np.pad(self.path, widths)
        return replace(self, fields=np.pad(self.fields, widths), path=path)

    def with_incoming(self) -> StageData:
        """The stages of one step, after the state that enters it."""
        assert self.path is not None
        longer = replace(self, path=None, factors=None)[np.append(0, np.arange(len(self.times)))]
        longer.fields[0, 0] = self.path[0, 0]
        return longer


@dataclass(frozen=True)
class Term:
    """An integrand on its points.

    Attributes:
        typical: The size of the derivative of flux g_a by its own feature a, at a reference state.
            Its shape is (features, points).
        fields: What varies in space alone, of shape (fields, points).
        basis: The features of each basis function, of shape (features, points, size).
        tests: The features of each test function, which may be corrected for the choice of points.
        level: The features of the steady Dirichlet lift, of shape (features, points).
    """

    integrand: Integrand
    weights: np.ndarray
    typical: np.ndarray
    fields: np.ndarray
    basis: np.ndarray
    tests: np.ndarray
    level: np.ndarray

    def on(self, points: np.ndarray, weights: np.ndarray) -> Term:
        """The same term on some of its points, with new weights."""
        basis = np.ascontiguousarray(self.basis[:, points])
        typical, fields, level = (x[:, points] for x in (self.typical, self.fields, self.level))
        return Term(self.integrand, weights, typical, fields, basis, basis, level)

    def gram(self) -> np.ndarray:
        """The matrix ``Σ_a ∫ typical_a D_a φ_i D_a φ_j`` of the basis φ, by this quadrature."""
        size, weights = self.basis.shape[2], (self.typical * self.weights).ravel()
        return self.basis.reshape(-1, size).T * weights @ self.basis.reshape(-1, size)

    @cached_property
    def _columns(self) -> np.ndarray:
        """``basis`` with the points last, in which order it is evaluated twice as fast."""
        return np.ascontiguousarray(self.basis.mT)

    def _arguments(self, at: StageData, adjoint: bool = False) -> list[Any]:
        values = list(at.fields[:2, None] @ self._columns)
        values[0] += self.level[:, None]
        if adjoint:
            values += list(at.fields[2:, None] @ self.tests.mT)
        moving = [feature for field in values for feature in field]
        return [at.times[:, None], *at.drives.T[..., None], *self.fields, *moving]

    def fluxes(self, at: StageData, adjoint: bool = False) -> np.ndarray:
        """The fluxes g_a times the quadrature weights, of shape (times, features, points)."""
        if (gain := self.integrand.gain) and at.path is not None and not adjoint:
            values = at.path @ self._columns[0] + self.level[0]
            legs = values[:, :-1], values[:, 1:] - values[:, :-1]
            (gains,) = gain([0, *at.drives[0], *self.fields, *legs])
            return (at.factors[:, None] @ gains) * self.weights  # type: ignore[index]
        formula = self.integrand.adjoint_fluxes if adjoint else self.integrand.fluxes
        assert formula is not None
        weighted = np.empty((len(at.times), *self.basis.shape[:2]))
        for feature, flux in enumerate(formula(self._arguments(at, adjoint))):
            np.multiply(flux, self.weights, out=weighted[:, feature])
        return weighted

    def tested(self, fluxes: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The integral with each test function, a row for each time."""
        tests = self.basis if adjoint else self.tests
        return fluxes.reshape(len(fluxes), -1) @ tests.reshape(-1, tests.shape[2])

    def slopes(self, at: StageData) -> list[np.ndarray]:
        """The value of each of the integrand's slopes, by time and point."""
        shape = len(at.times), len(self.weights)
        values = self.integrand.derivatives(self._arguments(at))
        return [np.broadcast_to(value, shape) for value in values]

    def add_jacobians(self, at: StageData, jacobians: Sequence[np.ndarray]) -> None:
        """Add to the matrices, one for each time, of the derivatives by state, rate and drives."""
        trials: dict[tuple[int, int], np.ndarray] = {}
        for (by, flux, feature), values in zip(self.integrand.slopes, self.slopes(at)):
            weighted = values * self.weights
            if by == DRIVE:
                jacobians[by][..., feature] += weighted @ self.tests[flux]
            elif (by, flux) in trials:
                trials[by, flux] += weighted[..., None] * self.basis[feature]
            else:
                trials[by, flux] = weighted[..., None] * self.basis[feature]
        for (by, flux), trial in trials.items():
            jacobians[by][:] += self.tests[flux].T @ trial

    def least_in_fourth_power(self, at: StageData) -> float:
        """The least value that a function of the state has inside a fourth power, or infinity."""
        formula, first = self.integrand.fluxes, 1 + at.drives.shape[1] + len(self.fields)
        has_state: list[bool] = []
        bases = []
        for name, operands in zip(formula.operations, formula.operands):
            if name in (ARGUMENT, NUMBER):
                has_state.append(name == ARGUMENT and operands[0] >= first)
                continue
            has_state.append(any(has_state[i] for i in operands[: 1 if name == TABLE else None]))
            if name == "power" and has_state[operands[0]]:
                kind, where = formula.operations[operands[1]], formula.operands[operands[1]]
                bases += [operands[0]] * int(kind == NUMBER and formula.numbers[where[0]] == 4)
        values = replace(formula, results=tuple(bases))(self._arguments(at)) if bases else []
        return float(min((np.min(each, initial=np.inf) for each in values), default=np.inf))

    def first_negative(self, at: StageData) -> int | None:
        """The first of the instants at which the material's coefficient is negative somewhere."""
        if not self.integrand.positive:
            return None
        slopes = self.slopes(at)
        negative = np.any([(slopes[k] < 0).any(axis=1) for k in self.integrand.positive], axis=0)
        return int(np.argmax(negative)) if negative.any() else None
