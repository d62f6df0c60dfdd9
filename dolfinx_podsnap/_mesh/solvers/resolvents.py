"""The solvers of ``A + σM``, each chosen by its cost and set up on first use.

A large σ makes the matrix well conditioned, so that an incomplete factorisation solves it with no
set-up. A small σ needs a sparse factorisation, or multigrid.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..._util.errors import ConvergenceError
from ..parallel.blocks import diagonal
from ..parallel.matrices import combination
from ..parallel.ranks import total
from ..parallel.solvers import DIRECT_LIMIT, Solver, incomplete_options, user_has_chosen
from ..parallel.workspace import Options, Workspace

# Up to this many dofs every solver is quick, and a factorisation does not depend on the ranks.
_SMALL = 5000
# A shift that is used once is, as a rule, used about this often. Those uses share its set-up.
_USES = 4
# The factors on one rank may hold about this many numbers (1.6 GB), at 100 for each row.
_MOST_ROWS_HELD = 2e6
# In 3D, the factor of a compact part with more dofs than this takes over 1 GB.
_LARGEST_FACTORISED = 130_000


@dataclass(frozen=True)
class Costs:
    """What a solver costs, in iterations of CG with an incomplete Cholesky factor.

    The figures are ratios of processor times, measured with MUMPS and GAMG on P1 elements.
    """

    setup: float
    per_call: float
    per_load: float
    per_digit: float = 0.0

    @classmethod
    def of(cls, size: int, dimension: int, *, direct: bool) -> Costs:
        if not direct:
            return cls(setup=100, per_call=0, per_load=0, per_digit=5.5)
        if dimension == 3:
            return cls(setup=120 + size / 25, per_call=25, per_load=4)
        return cls(setup=120, per_call=14, per_load=2.5)

    def of_block(self, count: int, digits: float) -> float:
        return self.per_call + count * (self.per_load + digits * self.per_digit)


@dataclass(frozen=True, eq=False)
class Resolvents:
    """Call it with a shift σ, for a function that solves like a `Solver`. Collective.

    Attributes:
        expected_solves: How many loads each shift will get, if that is known to be many. They may
            repay a factorisation where multigrid would otherwise be chosen. The other arguments
            are those of `Solver`.
    """

    work: Workspace
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    symmetric: bool
    dimension: int
    what: str = "the shifted stiffness matrix"
    fixed: Options | None = None
    expected_solves: int = 0
    _solvers: dict[float, Resolvent] = field(default_factory=dict)

    def __call__(self, shift: float) -> Resolvent:
        if shift not in self._solvers:
            self._solvers[shift] = Resolvent(self, shift)
        return self._solvers[shift]

    @property
    def size(self) -> int:
        return self.mass.getSize()[0]

    @cached_property
    def is_direct(self) -> bool:
        """Whether a factorisation costs less than multigrid, and fits in memory."""
        direct, multigrid = (
            costs.setup + costs.of_block(self.expected_solves, 6)
            for costs in (Costs.of(self.size, self.dimension, direct=x) for x in (True, False))
        )
        limit = DIRECT_LIMIT[self.dimension]
        return self.size <= limit or (direct < multigrid and self.size <= _LARGEST_FACTORISED)

    @cached_property
    def is_ours(self) -> bool:
        """Whether the choice of solvers is left to this class."""
        return self.fixed is None and not user_has_chosen(self.work)

    @property
    def costs(self) -> Costs:
        return Costs.of(self.size, self.dimension, direct=self.is_direct)

    def prefers_incomplete(self, shift: float, count: int, digits: float) -> bool:
        """Whether blocks of ``count`` loads cost less with an incomplete factorisation."""
        if self.size <= _SMALL or not self.is_ours:
            return False
        complete = self.costs.setup / _USES + self.costs.of_block(count, digits)
        return shift > 0 and count * self.iterations(shift, digits) < complete

    def iterations(self, shift: float, digits: float) -> float:
        """Estimate the iterations with an incomplete factor. They grow like ``√(rate / σ)``."""
        return 2 + digits * np.sqrt(self._typical_rate / shift) / 5.5

    def setup_in_vectors(self, shift: float, count: int, rtol: float, basis: int) -> float:
        """The cost of a solver for a new shift, in new vectors of a basis of the given size.

        The vectors come in blocks of ``count``. The cost is infinite if memory forbids it.
        """
        digits = -np.log10(rtol)
        if self.prefers_incomplete(shift, count, digits):
            return 0.0
        held = sum(each.is_factorised for each in self._solvers.values())
        if held >= max(3, _MOST_ROWS_HELD * self.mass.comm.size / self.size):
            return np.inf
        to_orthogonalise = 3 + basis / 60
        return self.costs.setup / (self.costs.of_block(count, digits) / count + to_orthogonalise)

    @cached_property
    def _typical_rate(self) -> float:
        ratios = np.abs(diagonal(self.stiffness) / diagonal(self.mass))
        return float(total(self.mass.comm.tompi4py(), ratios.sum(keepdims=True))[0]) / self.size


class Resolvent:
    """Solves with ``A + σM`` for one σ. Collective."""

    def __init__(self, family: Resolvents, shift: float) -> None:
        self._family, self._shift = family, shift
        self._complete: Solver | None = None
        self._incomplete: Solver | None = None
        self._wasted = 0.0  # what the incomplete solver has cost beyond the complete, in `Costs`

    @property
    def is_factorised(self) -> bool:
        return self._complete is not None and self._complete.direct

    def __call__(
        self, rows: np.ndarray, rtol: float | np.ndarray = 1e-12, transposed: bool = False
    ) -> np.ndarray:
        """See `Solver.__call__`."""
        family, digits = self._family, float(-np.log10(np.min(rtol, initial=0.1)))
        may_iterate = self._complete is None and self._wasted < family.costs.setup / 2
        if may_iterate and family.prefers_incomplete(self._shift, len(rows), digits):
            # It fails where it is far slower than was predicted, as on stretched cells.
            with suppress(ConvergenceError):
                return self._solve_incomplete(rows, rtol, transposed, digits)
        if self._complete is None:
            self._complete = self._solver(family.fixed, direct=family.is_direct)
        try:
            return self._complete(rows, rtol, transposed)
        except ConvergenceError:
            if self._complete.direct or not family.is_ours:
                raise
        # Multigrid has failed, as it may for a strong flow or on very stretched cells.
        self._complete = self._solver(None, direct=True)
        return self._complete(rows, rtol, transposed)

    def _solve_incomplete(
        self, rows: np.ndarray, rtol: float | np.ndarray, transposed: bool, digits: float
    ) -> np.ndarray:
        """Solve, and note how much more that cost than it would with the complete solver."""
        family = self._family
        if self._incomplete is None:
            most = int(2 * family.iterations(self._shift, 12))
            self._incomplete = self._solver(incomplete_options(family.symmetric, most))
        before = self._incomplete.iterations
        solutions = self._incomplete(rows, rtol, transposed)
        # An iteration of BiCGStab costs two of CG.
        cost = (self._incomplete.iterations - before) * (1 if family.symmetric else 2)
        self._wasted += cost - family.costs.of_block(len(rows), digits)
        family.work.report.counts["solves"] += len(rows)
        return solutions

    def _solver(self, fixed: Options | None, direct: bool = False) -> Solver:
        family = self._family
        with family.work.report.stage("setup"):
            return Solver(
                family.work,
                combination((1.0, family.stiffness), (self._shift, family.mass)),
                family.what,
                symmetric=family.symmetric,
                dimension=family.dimension,
                fixed=fixed,
                direct=direct,
            )
