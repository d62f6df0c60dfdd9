"""Time schemes: discontinuous Galerkin, and the paper's implicit Euler as a variant of dG(0)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._util import checks
from .piecewise import Piecewise

DEFAULT_SCHEME = "dg2"


@dataclass(frozen=True)
class Path:
    """A trajectory that was computed by time stepping, forward or backward.

    Attributes:
        steps: The polynomial on each step. It may jump between steps.
        start: The initial value or, going backward, the value at T.
    """

    steps: Piecewise
    start: np.ndarray
    backward: bool = False

    def __matmul__(self, matrix: np.ndarray) -> Path:
        return Path(self.steps @ matrix, self.start @ matrix, self.backward)

    @property
    def final(self) -> np.ndarray:
        """The value reached last: at T going forward, at the first time going backward."""
        return self.steps.starts[0] if self.backward else self.steps.ends[-1]

    def incoming(self) -> np.ndarray:
        """The value with which each step is entered."""
        if self.backward:
            return np.concatenate([self.steps.starts[1:], self.start[None]])
        return np.concatenate([self.start[None], self.steps.ends[:-1]])

    def continuous(self) -> Piecewise:
        """The continuous Radau reconstruction. For degree 0 it is linear between the nodes."""
        if self.backward:
            return self.steps.mirrored().lifted(self.start).mirrored()
        return self.steps.lifted(self.start)


@dataclass(frozen=True)
class Galerkin:
    """The discontinuous Galerkin scheme dG(degree). Run backward, it is its own exact adjoint."""

    degree: int
    exact_adjoint = True

    @property
    def name(self) -> str:
        return f"dg{self.degree}"

    @property
    def order(self) -> int:
        """The order of convergence in time of the reconstruction, `Path.continuous`."""
        return self.degree + 2 if self.degree else 1

    def load(self, data: Piecewise, grid: np.ndarray, backward: bool = False) -> Piecewise:
        """Discretise a right-hand side, by its L² projection on each step's polynomials."""
        return data.project(grid, self.degree)

    def coupling(self, path: Path) -> Piecewise:
        """The state as it loads the adjoint's steps, or the adjoint as it enters the control."""
        return path.steps

    def turned(self, path: Path) -> Path:
        """Recast a forward path as a backward one, whose `coupling` is the steps of ``path``."""
        return Path(path.steps, path.final, backward=True)


@dataclass(frozen=True)
class Euler(Galerkin):
    """The paper's implicit Euler scheme: dG(0) with all loads taken at the node that is reached.

    On an uneven grid its adjoint is not the exact adjoint of its state step.
    """

    degree: int = 0
    exact_adjoint = False

    @property
    def name(self) -> str:
        return "euler"

    def load(self, data: Piecewise, grid: np.ndarray, backward: bool = False) -> Piecewise:
        return Piecewise(grid, data(grid[:-1] if backward else grid[1:])[:, None])

    def coupling(self, path: Path) -> Piecewise:
        return path.steps.like(path.incoming()[:, None])

    def turned(self, path: Path) -> Path:
        return Path(self.coupling(path), path.final, backward=True)


_SCHEMES = {scheme.name: scheme for scheme in (Euler(), Galerkin(0), Galerkin(1), Galerkin(2))}


def read_scheme(name: Any) -> Galerkin:
    return _SCHEMES[DEFAULT_SCHEME if name is None else checks.choice("scheme", name, _SCHEMES)]
