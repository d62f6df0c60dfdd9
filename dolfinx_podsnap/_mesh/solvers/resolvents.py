"""The solvers of ``A + σM``, each set up on first use."""

from __future__ import annotations

from dataclasses import dataclass, field

from petsc4py import PETSc

from ..parallel.matrices import combination
from ..parallel.solvers import Solver
from ..parallel.workspace import Options, Workspace


@dataclass(frozen=True, eq=False)
class Resolvents:
    """Call it with a shift σ. The other arguments are those of `Solver`. Collective."""

    work: Workspace
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    symmetric: bool
    dimension: int
    what: str = "the shifted stiffness matrix"
    fixed: Options | None = None
    _solvers: dict[float, Solver] = field(default_factory=dict)

    def __call__(self, shift: float) -> Solver:
        if shift not in self._solvers:
            with self.work.report.stage("setup"):
                self._solvers[shift] = Solver(
                    self.work,
                    combination((1.0, self.stiffness), (shift, self.mass)),
                    self.what,
                    symmetric=self.symmetric,
                    dimension=self.dimension,
                    fixed=self.fixed,
                )
        return self._solvers[shift]
