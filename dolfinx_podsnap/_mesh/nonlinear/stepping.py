"""The nonlinear equations with no reduction, for plain time stepping."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx.fem import petsc as fem_petsc
from scipy import sparse

from ..._dense.nonlinear.terms import StageData
from ..._util.errors import ConvergenceError
from ..forms.assembler import NotFinite, substitute
from ..parallel.blocks import multiply
from ..parallel.matrices import from_local_rows
from ..parallel.ranks import total
from ..parallel.solvers import Solver
from ..statement.lowering import holds, lowered
from .mesh_problem import MeshProblem


class MeshEquations:
    """`Equations` on the mesh. Collective.

    A vector holds the factors of the varying Dirichlet lifts (``walls``), and then this rank's free
    dofs. Every rank has the factors whole. In an adjoint, each has only its term of their sum.
    """

    def __init__(self, problem: MeshProblem) -> None:
        self.problem, self.walls = problem, problem.embedding.walls
        self._free, assembler = problem.embedding.free, problem.assembler
        self.initial = np.append(problem.initial_walls, problem.operators.initial)
        self.loads = np.hstack([problem.wall_loads, problem.loads[:, self._free]])
        self.level = float(problem.lengths[-1])

        state, rate = problem.split.symbols.fields[:2]
        fixed = problem.split.fixed
        forms = [substitute(fixed["mass"], rate), substitute(fixed["stiffness"], state)]
        forms += [part.form for part in problem.split.parts if not part.gain]
        stored = [part.form for part in problem.split.parts if part.gain]

        def slope(forms: list[ufl.Form], by: object) -> ufl.Form:
            whole = sum((form for form in forms if holds(form, by)), ufl.Form([]))
            return whole if whole.empty() else lowered(ufl.derivative(whole, by, assembler.trial))

        slopes = slope(forms, state), slope(forms, rate), slope(stored, rate)
        self._slopes = [assembler.compile(each) for each in slopes]
        self._matrix = problem.work.own(assembler.whole_matrix(sum(slopes, ufl.Form([]))))
        self._pattern = self._matrix.getValuesCSR()[:2]
        self._solver: tuple[object, Solver] | None = None

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """Expand such vectors to fields on all the owned dofs, without the steady lift."""
        count = len(self.walls)
        return rows[:, :count] @ self.walls + self.problem.spread(rows[:, count:])

    @property
    def dirichlet_count(self) -> int:
        return len(self.walls)

    def dot(self, states: np.ndarray, residuals: np.ndarray) -> float:
        own = slice(len(self.walls), None)
        local = np.vdot(states[:, own], residuals[:, own])
        return total(self.problem.comm, np.array([local])).item()

    def norm(self, rows: np.ndarray) -> float:
        count = len(self.walls)
        squares = rows[:, count:] * multiply(self.problem.operators.matrices.plain, rows[:, count:])
        walls = rows[:, :count] ** 2 @ self.problem.lengths[:-1] ** 2
        return float(np.sqrt(np.max(total(self.problem.comm, squares.sum(axis=1)) + walls)))

    def _each_stage(self, at: StageData, work: Callable[[], np.ndarray]) -> np.ndarray:
        fields = np.array([self.whole(field) for field in at.fields])
        on_dofs, results = StageData(at.times, at.drives, at.amounts, fields), []
        for stage in range(len(at.times)):
            self.problem.move_to(on_dofs[stage : stage + 1], None)
            results.append(work())
        return np.array(results)

    def residual(self, at: StageData) -> np.ndarray:
        problem = self.problem
        try:
            assert at.path is not None and at.factors is not None
            rows = self._each_stage(at, problem.varying)
            rows += at.factors @ problem.gains(self.whole(at.path[0]))
        except NotFinite:
            return np.full_like(at.fields[0], np.nan)
        for name, field in zip(("stiffness", "mass"), at.fields):
            rows += problem.times(name, self.whole(field))
        walls = at.fields[0, :, : len(self.walls)]
        return np.hstack([walls, rows[:, self._free]]) - at.amounts @ self.loads

    def step_matrix(self, at: StageData, derivative: np.ndarray) -> MeshStep:
        by_state, by_rate, stored = self._each_stage(at, self._entries).swapaxes(0, 1)
        first = self._each_stage(at.with_incoming()[:1], lambda: self._entries(2))[0]
        blocks = (by_rate.T[:, :, None] + stored.T[:, None]) * derivative
        blocks[:, range(len(at.times)), range(len(at.times))] += by_state.T
        return MeshStep(self, at, blocks, derivative.sum(axis=1)[:, None] * (by_rate + first))

    def _entries(self, first: int = 0) -> np.ndarray:
        entries = []
        for forms in self._slopes[first:]:
            self._matrix.zeroEntries()
            for form in forms:
                fem_petsc.assemble_matrix(self._matrix, form)
                self._matrix.assemble()
                self.problem.work.report.counts["assemblies"] += 1
            entries.append(self._matrix.getValuesCSR()[2])
        return np.array(entries)

    def by_drive(self, at: StageData) -> np.ndarray:
        """The terms' derivatives by the controls. Differences are exact, as they are linear."""
        problem, drives = self.problem, self.problem.split.symbols.drives
        slopes = np.zeros((*at.fields[0].shape, len(problem.problem.controls)))
        owners = {part.name for part in problem.split.parts}
        inside = [i for i in problem.split.controls if problem.problem.control_label(i) in owners]

        def differences() -> np.ndarray:
            base, rows = problem.varying(), []
            for index in inside:
                drives.value[index] += (step := 1 + abs(drives.value[index]))
                rows.append((problem.varying() - base)[self._free] / step)
                drives.value[index] -= step
            return np.stack(rows, axis=1)

        if inside:
            slopes[:, len(self.walls) :, inside] = self._each_stage(at, differences)
        return slopes

    def times(self, entries: np.ndarray, row: np.ndarray, transposed: bool) -> np.ndarray:
        self._matrix.setValuesCSR(*self._pattern, entries)
        self._matrix.assemble()
        return multiply(self._matrix, row, transposed)

    def solver(self, step: MeshStep) -> Solver:
        """The solver of one step. Only the latest is kept, as a sweep meets each step once."""
        if self._solver is None or self._solver[0] is not step:
            if self._solver is not None:
                self._solver[1].destroy()
            problem, (starts, columns), stages = self.problem, self._pattern, len(step.entry)
            blocks = step.blocks
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            held = np.isin(rows, problem.embedding.fixed)
            blocks[held] = 0
            blocks[held & (rows + self._matrix.getOwnershipRange()[0] == columns)] = np.eye(stages)
            shape = (len(starts) - 1) * stages, self._matrix.getSize()[1] * stages
            local = sparse.bsr_array((blocks, columns, starts), shape=shape)
            matrix = from_local_rows(problem.comm, local, block_size=stages)
            dimension = problem.operators.dimension
            solver = Solver(
                problem.work, matrix, "a time step", symmetric=False, dimension=dimension
            )
            self._solver = step, solver
        return self._solver[1]

    def negative(self, at: StageData) -> None:
        """Report nothing: the reduced solve that comes first has checked the coefficients."""

    def diverged(self, at: StageData) -> Exception:
        names = " and ".join(dict.fromkeys(part.name for part in self.problem.split.parts))
        return ConvergenceError(
            f"Newton's method diverges in the step to t = {at.times[-1]:.4g}, which is too long "
            f"for {names}; refine grid there."
        )


@dataclass(frozen=True, eq=False)
class MeshStep:
    """A `StepMatrix` on all the dofs, whose rows for Dirichlet dofs are those of the identity.

    Attributes:
        blocks: A block over the stages for each entry of the pattern.
        entry: For each stage, the entries of the matrix by which the incoming state loads it.
    """

    equations: MeshEquations
    at: StageData
    blocks: np.ndarray
    entry: np.ndarray

    @property
    def by_drive(self) -> np.ndarray:
        return self.equations.by_drive(self.at)

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        problem, fields = self.equations.problem, self.equations.walls
        free, fixed = problem.embedding.free, problem.embedding.fixed
        if not np.isfinite(total(problem.comm, np.array([right.sum()]))):
            return right * np.nan
        walls, own = right[:, : len(fields)], right[:, len(fields) :]
        known = problem.spread(own)
        if not transposed:
            known[:, fixed] = walls @ fields[:, fixed]
        solution = self.equations.solver(self)(known.T.reshape(1, -1), transposed=transposed)
        solution = solution.reshape(-1, len(right)).T
        if transposed:
            shares = solution[:, fixed] @ fields[:, fixed].T - own @ fields[:, free].T
            return np.hstack([walls + shares, solution[:, free]])
        return np.hstack([walls, (solution - walls @ fields)[:, free]])

    def entered(self, incoming: np.ndarray) -> np.ndarray:
        equations, free = self.equations, self.equations.problem.embedding.free
        whole = equations.whole(incoming[None])[0]
        loads = np.array([equations.times(entries, whole, False)[free] for entries in self.entry])
        return np.pad(loads, [(0, 0), (len(equations.walls), 0)])

    def left(self, multipliers: np.ndarray) -> np.ndarray:
        equations, problem = self.equations, self.equations.problem
        rows = problem.spread(multipliers[:, len(equations.walls) :])
        load = np.sum([equations.times(*pair, True) for pair in zip(self.entry, rows)], axis=0)
        return np.append(equations.walls @ load, load[problem.embedding.free])
