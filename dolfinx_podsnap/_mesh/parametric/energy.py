"""The fixed matrix K̄ that measures residuals, and the proofs that relate it to all parameters."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import linalg

from ..._dense.parametric.cone import Cone
from ..._dense.parametric.family import Coercivity, coefficient_vectors
from ..._dense.parametric.system import ParametricSystem
from ..._util.errors import Indefinite
from ..forms.definiteness import Definiteness
from ..parallel.blocks import diagonal
from ..parallel.matrices import combination, local_rows
from ..parallel.ranks import largest, on_root, total
from ..solvers.resolvents import Resolvents
from .operators import AffineOperators

_SAMPLES = 60  # Factors such as sin(p) leave the hull of the corners, so inner points count too.
_SOLVES_PER_PART = 100  # The certificate takes about this many solves for each matrix of a sum.
_CHEAP_DOFS = 20_000  # Up to here, a sharper constant is worth a factorisation.
_LOOSE = 5  # A constant is sharpened if it is this many times below its estimate.
_POOR = 1e-3  # A smaller constant is worth a factorisation on any mesh.
_LADDER = (0.7, 0.2, 0.02, 0.001)  # These shares of the estimate are tried in turn.


class Energy:
    """``K̄ = sym A + σM``, with factors near the least that they take. Collective.

    Attributes:
        samples: The corners of the ranges, the reference and random values, the least K first.
        coefficients: The coefficient vectors of sym A and of M in K̄.
    """

    def __init__(self, affine: AffineOperators) -> None:
        operators, ranges = affine.operators, affine.factors.ranges
        self._affine, self._parts = affine, [*affine.stiffness, *affine.mass]
        self._work, self._comm = operators.work, operators.comm
        self.shift = 1 / operators.task.duration
        random = np.random.default_rng(0)
        corners = ranges.corners(random)
        samples = np.vstack([corners, affine.reference, ranges.samples(_SAMPLES, random)])
        self._vectors = np.array([self._coefficients(values) for values in samples])
        self.traces = total(self._comm, np.array([diagonal(x.matrix).sum() for x in self._parts]))
        order = np.argsort([1, self.shift] @ self._vectors @ self.traces, kind="stable")
        order = self._comm.bcast(order)
        self.samples, self._is_corner = samples[order], order <= len(corners)
        self._vectors = self._vectors[order]
        self.coefficients = self._least()

    def _least(self) -> np.ndarray:
        """Each factor at its own least, if that leaves a sound K̄. Otherwise the least sample."""
        (stiffness, mass), sample = self._vectors.min(axis=0), self._vectors[0]
        cone, shift = self._cone, self.shift
        is_sound = (
            (np.array([stiffness, mass]) @ self.traces >= sample @ self.traces / 2).all()
            and cone.dominates(stiffness, 0 * mass)
            and cone.margin(shift * mass, shift * sample[1]) > _POOR
        )
        return np.array([stiffness, mass]) if is_sound else sample

    def solve(self, loads: np.ndarray, rtol: float) -> np.ndarray:
        return self._resolvents(self.shift)(loads, rtol)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self._work.own(self._combined([1, self.shift] @ self.coefficients))

    @cached_property
    def _resolvents(self) -> Resolvents:
        stiffness, mass = (self._work.own(self._combined(row)) for row in self.coefficients)
        solves = _SOLVES_PER_PART * (len(self._parts) - 1)
        dimension = self._affine.operators.dimension
        return Resolvents(self._work, mass, stiffness, True, dimension, expected_solves=solves)

    def coercivity(self, system: ParametricSystem | None = None) -> Coercivity:
        """Verify inequalities until their cone covers every sample.

        With a ``system``, whose eigenvalues estimate the best constants, they are sharpened too.

        Raises:
            ValueError: The stiffness or the mass is not definite throughout the ranges.
        """
        shift, (least_stiffness, least_mass) = self.shift, self.coefficients
        energy, reference = least_stiffness + shift * least_mass, self._at_reference[1]
        for values, (stiffness, mass), is_corner in zip(
            self.samples, self._vectors, self._is_corner
        ):
            at = f"at {self._affine.factors.ranges.describe(values)}, within the parameters' ranges"
            if not self._cone.dominates(stiffness, 0 * mass):
                trials = [stiffness - share * least_stiffness for share in (*_LADDER[:2], 0)]
                if not self._add_first(trials):
                    raise Indefinite(f"stiffness must be positive semidefinite, but is not {at}.")
            if not self._strengthen(shift * mass, shift * reference, None):
                raise ValueError(f"mass must be positive definite, but is not {at}.")
            if is_corner:
                self._strengthen(stiffness + shift * mass, energy, None)
            if system is not None and is_corner and self._affine.operators.size <= _CHEAP_DOFS:
                self._strengthen(stiffness + shift * mass, energy, system)
                self._strengthen(stiffness, shift * mass, system, worthwhile=_LOOSE)
        return Coercivity(self._cone, energy, reference)

    def _strengthen(
        self,
        larger: np.ndarray,
        smaller: np.ndarray,
        system: ParametricSystem | None,
        worthwhile: float = 0.0,
    ) -> bool:
        """Show ``larger ≥ c smaller`` for some c > 0, or with a ``system`` for nearly the best."""
        known = self._cone.margin(larger, smaller)
        if system is None:
            if known > _POOR:
                return True
            above, below = (diagonal(self._work.own(self._combined(x))) for x in (larger, smaller))
            estimate = -largest(self._comm, -above / below, -np.inf)
        else:
            estimate = on_root(self._comm, lambda: _least_ritz_value(system, larger, smaller))
        if estimate <= max(_LOOSE * known, worthwhile):
            return known > 0
        shares = [share for share in _LADDER if share * estimate > 2 * known]
        trials = [larger - share * estimate * smaller for share in shares]
        return self._add_first(trials) or known > 0

    @cached_property
    def _at_reference(self) -> np.ndarray:
        return self._coefficients(self._affine.reference)

    @cached_property
    def _cone(self) -> Cone:
        """It starts from the reference, which `assemble` has checked, and the definite parts."""
        sizes = [1, self.shift] @ np.abs(self._vectors).max(axis=0)
        cone = Cone(self._at_reference[self._at_reference.any(axis=1)], np.where(sizes, sizes, 1))
        for ray, trace in zip(np.diag(cone.sizes), self.traces):
            ray = -ray if trace < 0 else ray
            if not cone.dominates(ray, 0 * ray) and self._is_semidefinite(ray):
                cone = cone.with_generator(ray)
        # A multiple of M̄ bounds each part of sym A, so k stays positive where a factor is zero.
        matrices = self._affine.operators.matrices
        for ray, part in zip(np.diag(cone.sizes), self._affine.stiffness):
            sums = abs(local_rows(part.symmetric_part)).sum(axis=1) * matrices.weights
            if rate := ray.sum() * largest(self._comm, sums) / matrices.definiteness.mass_floor:
                cone = cone.with_generator(rate * self._at_reference[1] - ray)
        return cone

    def _add_first(self, trials: list[np.ndarray]) -> bool:
        for trial in trials:
            if trial.any() and self._is_semidefinite(trial):
                self._cone = self._cone.with_generator(trial)
                return True
        return False

    def _is_semidefinite(self, coefficients: np.ndarray) -> bool:
        operators, used = self._affine.operators, np.flatnonzero(coefficients)
        matrices, mesh = operators.matrices, operators.assembler.mesh
        terms = [fem.Constant(mesh, coefficients[q]) * self._parts[q].form for q in used]
        forms = matrices.forms | {"tested": sum(terms, ufl.Form([]))}
        matrix = self._combined(coefficients)
        try:
            named = {"mass": matrices.mass, "plain": matrices.plain, "tested": matrix}
            verify = Definiteness(operators.assembler, forms, named)
            return verify.is_semidefinite("tested", 1e-12 * self.shift)
        finally:
            matrix.destroy()

    def _combined(self, coefficients: np.ndarray) -> PETSc.Mat:
        terms = [(c, part.symmetric_part) for c, part in zip(coefficients, self._parts) if c]
        return combination(*(terms or [(0.0, self._parts[-1].matrix)]))

    def _coefficients(self, values: np.ndarray) -> np.ndarray:
        affine = self._affine
        theta = affine.factors(values)
        parts = affine.stiffness, affine.mass
        return coefficient_vectors(*(theta[[part.factor for part in own]] for own in parts))


def _least_ritz_value(system: ParametricSystem, larger: np.ndarray, smaller: np.ndarray) -> float:
    """At least the largest c with ``larger ≥ c smaller``, from the reduced matrices."""
    parts = np.concatenate([system.terms[name].parts for name in ("stiffness", "mass")])
    above, below = (np.tensordot(x, parts + parts.mT, 1) for x in (larger, smaller))
    return float(linalg.eigvalsh(above, below, subset_by_index=(0, 0))[0]) if system.size else 0.0
