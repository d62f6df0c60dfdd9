"""A basis with its reduced equations, and the richer one that its true residuals call for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._dense.model.dense import DenseSystem
from ..._dense.nonlinear.collocation import StageTrajectory, check_ends
from ..._dense.nonlinear.equations import Forcing, ReducedEquations, with_load
from ..._dense.nonlinear.problem import Duals
from ..._dense.nonlinear.snapshots import Snapshots, take
from ..loads.operators import Operators
from ..parallel.ranks import on_root, total
from .frozen import FrozenJacobian
from .growth import GrowingBasis
from .mesh_problem import MeshProblem
from .projection import Projection, integrals, project, project_cost

# A basis grows by this share, and by at least this many modes, so that the richer one is clearly
# better. Each new mode is found from one and a half snapshots, and from two at first.
_GROWTH, _FEWEST_NEW = 0.4, 8
# Reduced steps cost the cube of the number of modes, and beyond this they are slower than a mesh.
_MOST_MODES = 400
# An error inside the basis acts on the slow modes, and so matters more than one outside. The points
# are doubled once the quadrature's residual is above this share of the basis'.
_MORE_POINTS = 0.5
# The Jacobian is frozen anew at these shares of the horizon, once the state is roughly right.
_FROZEN_AT = np.array([0.3, 0.8])


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduced model that still has its mesh. Every method is collective.

    Attributes:
        projection: The equations. Only the first rank has all their quadrature points.
        system: The cost and the readings.
        generation: How often the basis has been enriched.
        snapshot_times: The times of the residuals by which it was last enriched.
    """

    space: GrowingBasis
    projection: Projection
    system: DenseSystem
    generation: int
    snapshot_times: np.ndarray

    @classmethod
    def seeded(
        cls, problem: MeshProblem, operators: Operators, known: np.ndarray | None = None
    ) -> Reduction:
        """The first one, which has the ``known`` modes among its own."""
        with problem.work.report.stage("snapshots"):
            space = GrowingBasis.seeded(problem, operators, known)
        with problem.work.report.stage("reduce"):
            return cls(space, project(space, None, []), project_cost(space), 0, np.zeros(0))

    @property
    def modes(self) -> int:
        return len(self.space.rows)

    @property
    def can_grow(self) -> bool:
        return self.modes < _MOST_MODES

    @property
    def per_reading(self) -> np.ndarray:
        """For each sensor, the L² norm of a uniform field that changes it by at most one."""
        operators, ones = self.space.operators, np.ones((1, self.space.rows.shape[1]))
        sensors = operators.loads.outputs[operators.task.layout.sensor_rows]
        sums = np.append(np.abs(sensors).sum(axis=1), self.space.product(ones).sum())
        *reach, volume = total(operators.comm, sums)
        return np.sqrt(volume) / np.where(np.array(reach) > 0, reach, np.inf)

    def equations(self) -> ReducedEquations:
        """On the first rank alone, which chooses the quadrature when it is first asked."""
        with self.space.problem.work.report.stage("quadrature"):
            return self.projection.equations

    def with_operators(self, operators: Operators) -> Reduction:
        """With other readings, such as those of a larger working set."""
        space = replace(self.space, operators=operators)
        return replace(self, space=space, system=project_cost(space, self.system))

    def check_signs(self, motion: StageTrajectory) -> None:
        """Look for a negative capacity or conductivity on all the candidate points."""
        terms = self.projection.untrimmed.terms
        on_root(self.space.problem.comm, lambda: check_ends(terms, motion))

    def enriched(self, motion: StageTrajectory, duals: Duals | None = None) -> Enrichment:
        """Assemble the true residuals of a solution, and add the modes that would remove them."""
        space, report = self.space, self.space.problem.work.report
        wanted = max(int(_GROWTH * self.modes), _FEWEST_NEW)
        with report.stage("snapshots"):
            snapshots = take(motion, duals, wanted + max(wanted // 2, _FEWEST_NEW))
            if self.generation == 1:
                space = replace(space, frozen=self._refrozen(snapshots))
            residuals = space.residuals(snapshots)
            corrections = space.corrections(snapshots, residuals, wanted)
        with report.stage("reduce"):
            known = integrals(space, snapshots, residuals)
            inside = on_root(space.problem.comm, lambda: self.projection.errors(known))
            ratios = [size / max(corrections.errors[kind], 1e-12) for kind, size in inside.items()]
            worst = max(ratios, default=0.0)
            points = self.projection.points * (2 if worst > _MORE_POINTS else 1)
            new = corrections.rows
            if min(ratios, default=0) > 1:  # More modes would only make the quadrature harder.
                new = new[: wanted // 3]
            space = replace(space, rows=np.concatenate([space.rows, new]))
            richer = Reduction(
                space=space,
                projection=project(
                    space, snapshots.at, integrals(space, snapshots, residuals), points
                ),
                system=project_cost(space),
                generation=self.generation + 1,
                snapshot_times=snapshots.at.times,
            )
        return Enrichment(richer, worst / (1 + worst), corrections.captured)

    def _refrozen(self, snapshots: Snapshots) -> FrozenJacobian:
        ends = np.cumsum(snapshots.spans)
        typical = snapshots.at[np.searchsorted(ends, ends[-1] * _FROZEN_AT)]
        return FrozenJacobian(self.space.problem, typical, self.space.whole)


@dataclass(frozen=True)
class Enrichment:
    """A richer model, against which a solution's error is measured.

    Attributes:
        quadrature_share: The share of the true residual that lies inside the old basis, and so is
            the quadrature's fault.
        captured: The share of the rest that the new modes answer. The distance to the richer
            solution is divided by it, so that modes which help little cannot pass for convergence.
    """

    richer: Reduction
    quadrature_share: float
    captured: float

    @property
    def cause(self) -> str:
        """Mainly for which cause it is richer. If for the quadrature, it has twice the points."""
        share = self.quadrature_share
        return "quadrature" if share > _MORE_POINTS * (1 - share) else "basis"

    def corrected(self) -> tuple[ReducedEquations, Forcing]:
        """The richer equations, with a load that gives them the mesh's residual at the snapshots.

        This is a defect correction, so their own quadrature's error is of second order. Only the
        first rank may call it.
        """
        richer, forcing = self.richer, self.richer.space.problem.forcing
        return with_load(richer.equations(), forcing, richer.projection.defect() * -1.0)

    def shares(self) -> dict[str, float]:
        """The factors that take the distance to the richer solution to each cause's part."""
        share = self.quadrature_share
        return {"basis": (1 - share) / self.captured, "quadrature": share / self.captured}
