"""A reduced system whose terms are sums ``Σ θ_q(μ) X_q``, with scalar functions θ_q."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..model.dense import DenseSystem
from ..model.formula import Formula
from ..model.system import Loads
from .ranges import Ranges

MATRICES = ("mass", "stiffness", "observation", "terminal")
LOADS = ("actuators", "source", "target", "terminal_target", "outputs")


@dataclass(frozen=True, eq=False)
class Affine:
    """The array ``Σ_q θ[factors[q]] parts[q]``, where θ holds all the factors of a problem.

    The first factor of every problem is the number one.
    """

    factors: np.ndarray
    parts: np.ndarray

    @classmethod
    def constant(cls, array: np.ndarray) -> Affine:
        return cls(np.zeros(1, dtype=int), array[None])

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return np.tensordot(theta[self.factors], self.parts, 1)

    def map(self, linear: Callable[[np.ndarray], np.ndarray]) -> Affine:
        """Apply a linear map to each part."""
        return Affine(self.factors, np.array([linear(part) for part in self.parts]))


@dataclass(frozen=True, eq=False)
class Factors:
    """The functions θ_q of the parameters, and the ranges on which they are used."""

    ranges: Ranges
    formula: Formula

    def __call__(self, values: np.ndarray) -> np.ndarray:
        theta = np.array([1.0, *self.formula(list(values))], dtype=float)
        if not np.isfinite(theta).all():
            raise ValueError(
                f"A formula of the parameters is not finite at {self.ranges.describe(values)}; "
                "narrow their ranges."
            )
        return theta


@dataclass(frozen=True, eq=False)
class ParametricSystem:
    """The Galerkin projection of every term on one basis of n vectors.

    Attributes:
        terms: By name: the `MATRICES`, of shape (n, n); the `LOADS`, with n columns; and
            ``"initial"``, the coordinates of y₀ as one row.
        symmetric: Whether the stiffness is symmetric for all values of the parameters.
    """

    factors: Factors
    terms: dict[str, Affine]
    symmetric: bool

    @property
    def size(self) -> int:
        return self.terms["mass"].parts.shape[1]

    def orthonormal(self, values: np.ndarray) -> tuple[DenseSystem, np.ndarray]:
        """The system at these values, and its M-orthonormal basis as rows of coordinates.

        That basis comes from Gram-Schmidt, so its first k rows span the first k vectors.
        """
        theta = self.factors(values)
        at = {name: term(theta) for name, term in self.terms.items()}
        root = np.linalg.cholesky(at["mass"])
        basis = linalg.solve_triangular(root, np.eye(self.size), lower=True)
        system = DenseSystem(
            stiffness=basis @ at["stiffness"] @ basis.T,
            observation=basis @ at["observation"] @ basis.T,
            terminal=basis @ at["terminal"] @ basis.T,
            loads=Loads(**{name: at[name] @ basis.T for name in LOADS}),
            initial=at["initial"][0] @ root,
            symmetric=self.symmetric,
        )
        return system, basis

    def diagonalised(self, values: np.ndarray) -> tuple[DenseSystem, np.ndarray]:
        """As `orthonormal`, in the coordinates that marching needs."""
        system, basis = self.orthonormal(values)
        system, rotation = system.diagonalised(np.eye(self.size))
        return system, rotation @ basis

    def rotated(self, basis: np.ndarray) -> ParametricSystem:
        """The same system in another basis of the same space, given as rows of coordinates."""
        terms = {name: self.terms[name].map(lambda x: basis @ x @ basis.T) for name in MATRICES}
        terms |= {name: self.terms[name].map(lambda x: x @ basis.T) for name in LOADS}
        terms["initial"] = self.terms["initial"].map(lambda x: np.linalg.solve(basis.T, x.T).T)
        return ParametricSystem(self.factors, terms, self.symmetric)
