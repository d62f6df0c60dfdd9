"""The optimum on the whole mesh. Its state and gradient are exact, and its Hessian is reduced."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.constraints.projection import PointwiseProjection
from ..._dense.model.system import Loads
from ..._dense.nonlinear.collocation import StageTrajectory, Steps
from ..._dense.nonlinear.descent import cost_and_noise
from ..._dense.nonlinear.gauss_newton import Proposed, gauss_newton
from ..._dense.nonlinear.linearised import Linearised
from ..._dense.nonlinear.marching import Breakdown, march
from ..._dense.nonlinear.problem import NonlinearSolution, padded
from ..._dense.optimise.iterate import Iterate
from ..._dense.optimise.newton import semismooth_newton
from ..._dense.optimise.optimum import Optimum
from ..._dense.optimise.riccati import Riccati
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.schemes import Galerkin, Path
from ..loads.operators import Operators
from ..parallel.ranks import on_root
from ..parallel.workspace import Workspace
from ..solvers.stepping import FullSystem
from ..statement.statement import Statement
from .adaptive import adapt_nonlinear
from .mesh_problem import MeshProblem
from .reduction import ReducedOnMesh
from .stepping import MeshEquations


def optimum_on_mesh(
    stated: Statement, work: Workspace, scheme: Galerkin, grid: np.ndarray, rtol: float = 1e-8
) -> tuple[Operators, Optimum]:
    """For `solve_full`. A rough reduced solve gives the first guess and the Hessian. Collective."""
    problem = MeshProblem(stated, work, 1e-3 * rtol)
    adapted = adapt_nonlinear(problem, Goal.read(1e-2, 0))
    if adapted.stop is not None:
        raise adapted.stop
    result, steps = adapted.best.result, Steps(problem.forcing, scheme, grid)
    with work.report.stage("optimise"):
        unreduced = _Unreduced(result.reduction, result.assessed.found, steps, rtol)
        return problem.operators, unreduced.optimum()


class _WithWalls(FullSystem):
    """The cost on the mesh, for vectors that begin with the factors of the Dirichlet lifts."""

    def __init__(self, equations: MeshEquations) -> None:
        super().__init__(equations.problem.operators)
        self._count, self.initial = len(equations.walls), equations.initial
        self.loads = Loads(*map(self._padded, vars(self.loads).values()))

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(self._count, 0)])

    def observe(self, state: Piecewise) -> Piecewise:
        seen = super().observe(state.part(slice(self._count, None)))
        return seen.like(self._padded(seen.coefficients))

    def weigh_final(self, state: np.ndarray) -> np.ndarray:
        return self._padded(super().weigh_final(state[self._count :]))


@dataclass
class _Corrected:
    """An `Optimality` with the reduced Hessian, and with the mesh's gradient at ``centre``."""

    grid: np.ndarray
    scheme: Galerkin
    law: PointwiseProjection
    reduced: Linearised
    centre: Piecewise
    gradient: Path

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        if not data:
            return self.reduced.sensitivity(moments, data=False)
        change = self.reduced.sensitivity(moments - self.centre, data=False)
        return Path(self.gradient.steps + change.steps, self.gradient.start + change.start, True)


class _Unreduced:
    """The `Nonlinear` problem on the mesh, near a reduced solution on any grid. Collective."""

    def __init__(
        self,
        reduction: ReducedOnMesh,
        near: NonlinearSolution,
        steps: Steps,
        rtol: float,
    ) -> None:
        space, projection = reduction.space, reduction.projection
        self._problem, self._projection, self._near = space.problem, projection, near
        self._steps, self._rtol, self._task = steps, rtol, space.problem.operators.task
        self._reduced_cost, self._control = reduction.system, near.optimum.control
        self._equations = MeshEquations(space.problem)
        self._system = _WithWalls(self._equations)
        self._stages = padded(near.optimum.state, projection.untrimmed.size)(steps.times)
        walls, modes = np.split(self._stages, [len(self._equations.walls)], axis=2)
        self._guess = np.concatenate([walls, modes @ space.rows], axis=2)

    def optimum(self) -> Optimum:
        """With the state and the adjoint on the free dofs."""
        control = self._control.function
        try:
            motion = march(
                self._equations, self._steps, control, self._step_rtol, guess=self._guess
            )
            ended = gauss_newton(self, motion, lambda found: self._rtol * found.norm)
        except Breakdown as breakdown:
            raise breakdown.error from None
        found, own = ended.proposed.optimum(), slice(len(self._equations.walls), None)
        paths = {"state": found.state.part(own), "adjoint": found.adjoint.part(own)}
        return replace(found, scheme=self._steps.scheme, **paths)  # type: ignore[arg-type]

    @property
    def _step_rtol(self) -> float:
        return max(1e-4 * self._rtol, 1e-13)

    @cached_property
    def _reduced(self) -> tuple[Linearised, Riccati]:
        equations, system = self._projection.equations, self._reduced_cost
        motion = StageTrajectory(
            self._steps, self._near.motion.control, equations.initial, self._stages
        )
        linear = Linearised(equations, system, self._task, motion)
        return linear, linear.sweep(system)

    def respond(self, control: Piecewise, near: Linearised) -> StageTrajectory:
        return march(
            self._equations,
            self._steps,
            control,
            self._step_rtol,
            guess=near.motion.stages,
            matrices=near.matrices,
        )

    def gain(self, moved: StageTrajectory, proposed: Proposed) -> tuple[float, float]:
        linear = proposed.problem
        (old, noise), (new, _) = (
            cost_and_noise(linear, motion, self._step_rtol) for motion in (linear.motion, moved)
        )
        return old - new, noise

    def propose(self, motion: StageTrajectory) -> Proposed:
        linear = Linearised(self._equations, self._system, self._task, motion)
        gradient = linear.gradient(motion.path, linear.centre)
        guess = self._control.unprojected

        def solve() -> tuple[Piecewise, Path]:
            reduced, sweep = self._reduced
            corrected = _Corrected(
                grid=linear.grid,
                scheme=linear.scheme,
                law=linear.law,
                reduced=reduced,
                centre=linear.centre,
                gradient=gradient,
            )
            found, _ = semismooth_newton(corrected, sweep, gain=self._near.gain, guess=guess)
            return found.moments, found.sensitivity

        iterate = Iterate(linear, linear.law, *on_root(self._problem.comm, solve))
        report = self._problem.work.report
        report.counts["iterations"] += 1
        report.say(f"Step on the mesh of size {(iterate.moments - linear.centre).norm():.2e}")
        self._control = ProjectedControl(iterate.unprojected, linear.bounds)
        return Proposed(linear, self._control, lambda: Optimum.of(linear, iterate))
