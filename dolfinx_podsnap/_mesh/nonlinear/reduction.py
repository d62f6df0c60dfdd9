"""A basis with its reduced equations, and the richer one that its true residuals call for."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ..._dense.model.dense import DenseSystem
from ..._dense.nonlinear.collocation import StageTrajectory
from ..._dense.nonlinear.model import ReducedModel
from ..._dense.nonlinear.problem import Duals
from ..._dense.nonlinear.signs import check_materials, fourth_power_warning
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
# The quadrature starts with this many points for each of at least 40 modes. A plan needs fewer,
# since an adjoint is rougher than a state, and a small α magnifies its error.
_POINTS_PER_MODE = {False: 25, True: 10}
# A relative residual below this is round-off.
_ROUND_OFF = 1e-10
# The Jacobian is frozen anew at these shares of the horizon, once the state is roughly right.
_FROZEN_AT = np.array([0.3, 0.8])


@dataclass(frozen=True, eq=False)
class ReducedOnMesh:
    """A reduced model that still has its mesh. Every method is collective.

    Attributes:
        projection: The equations. Only the first rank has all their quadrature points.
        system: The cost and the readings.
        generation: How often the basis has been enriched.
        snapshot_times: The times of the residuals by which it was last enriched.
        for_plan: There is no adjoint, and the error counts at every instant, as it does for limits.
    """

    space: GrowingBasis
    projection: Projection
    system: DenseSystem
    generation: int
    snapshot_times: np.ndarray
    for_plan: bool

    @classmethod
    def seeded(
        cls,
        problem: MeshProblem,
        operators: Operators,
        known: np.ndarray | None = None,
        *,
        for_plan: bool = False,
    ) -> ReducedOnMesh:
        """The first one, which has the ``known`` modes among its own."""
        with problem.work.report.stage("snapshots"):
            space = GrowingBasis.seeded(problem, operators, known)
        with problem.work.report.stage("reduce"):
            return cls(
                space=space,
                projection=project(space, None, [], _usual_points(space, for_plan)),
                system=project_cost(space),
                generation=0,
                snapshot_times=np.zeros(0),
                for_plan=for_plan,
            )

    @property
    def modes(self) -> int:
        return len(self.space.rows)

    @property
    def can_grow(self) -> bool:
        return self.modes < _MOST_MODES

    @property
    def fields(self) -> np.ndarray:
        """For each coordinate, its mode on the free dofs. A Dirichlet value has a row of zeros."""
        return np.pad(self.space.rows, [(self.space.problem.forcing.walls, 0), (0, 0)])

    @property
    def volume(self) -> float:
        """The measure of the domain, less that of the cells at its Dirichlet boundary."""
        ones = np.ones((1, self.space.rows.shape[1]))
        return total(self.space.problem.comm, self.space.product(ones).sum(axis=1)).item()

    @property
    def per_reading(self) -> np.ndarray:
        """For each sensor, the L² norm of a uniform field that changes it by at most one."""
        operators = self.space.operators
        sensors = operators.loads.outputs[operators.task.layout.sensor_rows]
        gains = total(operators.comm, np.abs(sensors).sum(axis=1))
        return np.sqrt(self.volume) / np.where(gains > 0, gains, np.inf)

    def model(self) -> ReducedModel:
        """On the first rank alone, which chooses the quadrature when it is first asked."""
        problem = self.space.problem
        with problem.work.report.stage("quadrature"):
            return ReducedModel(
                equations=self.projection.equations,
                forcing=problem.forcing,
                system=self.system,
                task=self.space.operators.task,
            )

    def with_operators(self, operators: Operators) -> ReducedOnMesh:
        """With other readings, such as those of a larger working set."""
        space = replace(self.space, operators=operators)
        return replace(self, space=space, system=project_cost(space, self.system))

    def check_signs(self, motion: StageTrajectory) -> None:
        """Look for a negative capacity or conductivity on all the candidate points."""
        terms = self.projection.untrimmed.terms
        on_root(self.space.problem.comm, lambda: check_materials(terms, motion))
        self.warn_of_fourth_powers(motion)

    def warn_of_fourth_powers(self, motion: StageTrajectory) -> None:
        problem, equations = self.space.problem, self.projection.untrimmed
        states = np.vstack([motion.initial[None], motion.stages[:, -1]])
        size = (equations.norm(states[[0, len(states) // 2]]) + equations.level) / np.sqrt(
            self.volume
        )
        lack_initial = [
            problem.problem.initial is None and part.form.integrals()[0].integral_type() != "cell"
            for part in problem.split.parts
        ]
        if message := on_root(
            problem.comm, lambda: fourth_power_warning(equations.terms, motion, size, lack_initial)
        ):
            warnings.warn(message, stacklevel=2)

    def enriched(self, motion: StageTrajectory, duals: Duals | None = None) -> Enrichment:
        """Assemble the true residuals of a solution, and add the modes that would remove them."""
        space, report = self.space, self.space.problem.work.report
        comm, limits = space.problem.comm, space.operators.task.limits
        has_limits = duals is not None and not all(limit.is_budget for limit in limits)
        every_instant = self.for_plan or has_limits
        wanted = max(int(_GROWTH * self.modes), _FEWEST_NEW, 2 * space.operators.task.bounds.size)
        with report.stage("snapshots"):
            count = wanted + max(wanted // 2, _FEWEST_NEW)
            snapshots = on_root(comm, lambda: take(motion, duals, count, every_instant))
            if self.generation == 1:
                space = replace(space, frozen=self._refrozen(snapshots))
            residuals = space.residuals(snapshots)
            corrections = space.corrections(snapshots, residuals, wanted, every_instant)
        with report.stage("reduce"):
            known = integrals(space, snapshots, residuals)
            inside = on_root(comm, lambda: self.projection.errors(known))
            ratios = [
                size / max(corrections.errors[kind], _ROUND_OFF / 100)
                for kind, size in inside.items()
            ]
            worst = max(ratios, default=0.0)
            points = self.projection.points * (2 if worst > _MORE_POINTS else 1)
            new = corrections.rows
            if min(ratios, default=0) > 1:  # More modes would only make the quadrature harder.
                new = new[: wanted // 3]
            space = replace(space, rows=np.concatenate([space.rows, new]))
            usual = _usual_points(space, self.for_plan)
            richer = replace(
                self,
                space=space,
                projection=project(
                    space, snapshots.at, integrals(space, snapshots, residuals), usual, points
                ),
                system=project_cost(space),
                generation=self.generation + 1,
                snapshot_times=snapshots.at.times,
            )
        sizes = *inside.values(), *corrections.errors.values()
        return Enrichment(
            richer=richer,
            quadrature_share=worst / (1 + worst),
            captured=corrections.captured,
            is_needless=max(sizes, default=0.0) < _ROUND_OFF,
        )

    def _refrozen(self, snapshots: Snapshots) -> FrozenJacobian:
        ends = np.cumsum(snapshots.spans)
        typical = snapshots.at[np.searchsorted(ends, ends[-1] * _FROZEN_AT)]
        return FrozenJacobian(self.space.problem, typical, self.space.whole)


def _usual_points(space: GrowingBasis, for_plan: bool) -> int:
    return _POINTS_PER_MODE[for_plan] * max(len(space.rows), 40)


@dataclass(frozen=True)
class Enrichment:
    """A richer model, against which a solution's error is measured.

    Attributes:
        quadrature_share: The share of the true residual that lies inside the old basis, and so is
            the quadrature's fault.
        captured: The share of the rest that the new modes answer. The distance to the richer
            solution is divided by it, so that modes which help little cannot pass for convergence.
        is_needless: The old model is the mesh's own, with every mode and point that matters.
    """

    richer: ReducedOnMesh
    quadrature_share: float
    captured: float
    is_needless: bool

    @property
    def cause(self) -> str:
        """Mainly for which cause it is richer. If for the quadrature, it has twice the points."""
        share = self.quadrature_share
        return "quadrature" if share > _MORE_POINTS * (1 - share) else "basis"

    def corrected(self) -> ReducedModel:
        """The richer equations, with a load that gives them the mesh's residual at the snapshots.

        This is a defect correction, so their own quadrature's error is of second order. Only the
        first rank may call it.
        """
        return self.richer.model().with_load(self.richer.projection.defect() * -1.0)

    def shares(self) -> dict[str, float]:
        """The factors that take the distance to the richer solution to each cause's part."""
        share = self.quadrature_share
        return {"basis": (1 - share) / self.captured, "quadrature": share / self.captured}
