"""The work on the mesh that lets a reduced model measure its own residuals.

While the basis grows, the norms are estimates. Only a finished basis has its defects formed and
bounded. Both need solves only for the few directions that the residuals of interest have. Those
are found from random combinations of such residuals, as in a randomised range finder. Chance
decides only how sharp the bound is, never whether it holds.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._dense.error.certificate import Certificate, Terms
from ..._util.tall import upper_root
from ..parallel.blocks import gram
from ..parallel.ranks import on_root
from ..parallel.solvers import mass_solver
from ..solvers.constants import verified_constants
from ..solvers.resolvents import Resolvents
from .krylov import STEP
from .residual_terms import ResidualTerms
from .riesz import DualNorm
from .space import KrylovSpace

Sampler = Callable[[int], np.ndarray]
"""Gives so many random combinations of some residuals, as coefficients. Their squares sum to about
the residuals' own. It is called on the first rank."""

# An estimate ignores what is below this share of a residual: its directions, and a solver's error.
_ESTIMATE = 0.05
# The defects may add this share of the allowed error to a bound.
_DEFECTS = 0.6
# Young's inequality (x + y)² ≤ 1.1 x² + 11 y² joins representer and defect in one length.
_YOUNG = 1.1
_AT_END = ["terminal", "terminal_target", "outputs"]  # A replaced Dirichlet value adds outputs.


class Certifier:
    """Builds certificates for bases inside a `KrylovSpace`. Every method is collective.

    Attributes:
        solver: Solves with K.
        norms: The dual norms of K (``"energy"``) and, for a terminal cost, of M (``"mass"``).
    """

    def __init__(self, space: KrylovSpace) -> None:
        operators, pool = space.operators, space.pool
        matrices, self._space, self._comm = operators.matrices, space, space.comm
        slowest_rate = space.diagonalised()[0].rates.min(initial=np.inf)
        fields = pool.fields(space.basis)
        self.constants = verified_constants(operators, space.shift, slowest_rate, fields)
        resolvents = space.resolvent
        if not matrices.symmetric:
            resolvents = Resolvents(
                operators.work,
                mass=matrices.mass,
                stiffness=matrices.symmetric_stiffness,
                symmetric=True,
                dimension=operators.dimension,
            )
        self.solver = resolvents(space.shift)
        self._weights = weights = matrices.weights / matrices.definiteness.mass_floor
        self.norms = {"energy": DualNorm(pool, "energy", self.solver, pool.energy, weights)}
        if matrices.terminal_weight:
            solve = mass_solver(operators.work, matrices.mass)
            self.norms["mass"] = DualNorm(pool, "mass", solve, matrices.mass, weights)
        self._ranks = {"energy": len(operators.loads.actuators), "mass": 0}
        self._load_roots: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def per_defect(self, norm: str) -> float:
        """At least this one of the `NORMS` of a defect, over its norm in ``M⁻¹``."""
        lowest, young = self.constants.shift + self.constants.decay, _YOUNG / (_YOUNG - 1)
        return {"weak": young**0.5 / lowest, "energy": lowest**-0.5, "strong": 1.0}[norm]

    def look_ahead(self, matrix: str, terms: ResidualTerms, sample: Sampler) -> None:
        """Solve until the estimates are good for residuals of size one in this dual norm.

        As many samples are drawn as had a direction of their own the last time, and two more.
        """
        floor = _ESTIMATE / self.per_defect("energy" if matrix == "energy" else "strong")
        count, rank, largest = min(self._ranks[matrix], STEP) + 2, 0, 0.0
        while rank <= STEP:
            rows = on_root(self._comm, lambda: sample(count))  # noqa: B023
            sizes = self.norms[matrix].absorb(terms, rows, floor, _ESTIMATE)[1]
            largest = sizes.max(initial=largest)
            new = int(np.sum(sizes > _ESTIMATE * largest))
            rank += new
            if new < count:
                break
            count = rank
        self._ranks[matrix] = rank

    def sharpen(self, terms: ResidualTerms, sample: Sampler) -> None:
        """Solve until the defects are small in ``M⁻¹``, for residuals whose defects may be one."""
        count, best = STEP // 4, np.inf
        while True:
            rows = on_root(self._comm, lambda: sample(count))  # noqa: B023
            sizes = self.norms["energy"].absorb(terms, rows, _DEFECTS / 2)[0]
            if len(sizes) == count:
                count = min(2 * count, STEP)
            elif not len(sizes) or sizes[0] < 2 * _DEFECTS or sizes[0] > best / 2:
                return
            else:
                best = sizes[0]

    def certificate(self, terms: ResidualTerms, *, proven: bool) -> Certificate:
        """That of the basis of ``terms``. Unless ``proven``, its norms are estimates from below."""
        dual = self.norms["energy"]
        found, defects = dual.representers(terms), np.zeros((terms.size, 0))
        if proven:
            defects = dual.defects(terms, found, [n for n in terms.columns if n != "energy"])
        weak = np.hstack([found * _YOUNG ** (proven / 2), defects * self.per_defect("weak")])
        energy = np.hstack([found @ dual.root(), defects * self.per_defect("energy")])
        coordinates = {
            "weak": {name: rows @ weak for name, rows in terms.coefficients.items()},
            "energy": {name: rows @ energy for name, rows in terms.coefficients.items()},
            "strong": self._strong_coordinates(terms, proven),
        }
        return Certificate(coordinates, self.constants, self._space.operators.matrices.symmetric)

    def _strong_coordinates(self, terms: ResidualTerms, proven: bool) -> Terms:
        """In ``M⁻¹``. Only the terms at the ends of time are ever combined, and share a frame."""
        space = self._space
        found = {"mass": space.pool.padded(terms.basis), "initial": space.initial[None]}
        if dual := self.norms.get("mass"):
            rows = dual.representers(terms)
            due = [name for name in _AT_END if name in terms.columns]
            rows = np.hstack([rows, dual.defects(terms, rows, due)]) if proven else rows
            found = {name: terms.coefficients[name] @ rows for name in [*found, *_AT_END]}
            if not proven:  # Limits ask how large a reading can be, which no estimate tells.
                del found["outputs"]
        else:
            found |= {"terminal": 0 * found["mass"], "terminal_target": 0 * found["initial"]}
        found |= {n: self._root(n, rows) for n, rows in vars(terms.loads).items() if n not in found}
        width = max(rows.shape[1] for rows in found.values())
        return {name: np.pad(x, [(0, 0), (0, width - x.shape[1])]) for name, x in found.items()}

    def _root(self, name: str, loads: np.ndarray) -> np.ndarray:
        """Coordinates for one kind of load alone, which are at least as long as it in ``M⁻¹``."""
        if self._load_roots.get(name, (None,))[0] is not loads:
            self._load_roots[name] = loads, upper_root(gram(self._comm, loads, self._weights))
        return self._load_roots[name][1]
