"""A nonlinear problem on the mesh: its fixed matrices and loads, and its true residuals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..._dense.nonlinear.equations import Forcing
from ..._dense.nonlinear.terms import StageData
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.series import as_piecewise
from ..forms.assembler import Assembler, NotFinite
from ..forms.embedding import Embedding
from ..loads.loads import LoadBuilder
from ..loads.operators import assemble
from ..parallel.blocks import multiply
from ..parallel.ranks import same_on_all_ranks, total
from ..parallel.workspace import Workspace
from ..statement.clocked import interpolated
from ..statement.lowering import holds
from ..statement.statement import Statement
from .forms import fixed_statement, split
from .integrands import ReferenceState
from .points import candidates
from .timing import timing

_NUDGE = 1e-4  # This multiple of a Dirichlet lift is small enough to leave no formula's range.


class MeshProblem:
    """Every method is collective. Vectors are rows on all the dofs that this rank owns.

    The state is the sum of the steady Dirichlet lift, a multiple of the lift of each Dirichlet
    value that varies or is controlled (the code calls it a wall), and an unknown on the free dofs.

    Attributes:
        operators: The cost, the Dirichlet lifts and the initial state. Its equation is a stand-in.
        loads, wall_loads: A row for each fixed load: on the dofs, and in the walls' equations.
    """

    def __init__(self, problem: Statement, work: Workspace, data_tol: float) -> None:
        self.problem, self.work, self.comm = problem, work, problem.comm
        self.operators = assemble(fixed_statement(problem), work, data_tol)
        self.embedding, self.assembler = self.operators.embedding, self.operators.assembler
        with work.report.stage("assemble"):
            self.split = split(problem, self.assembler, self.operators.matrices.forms)
            symbols, reference = self.split.symbols, self._usual()
            self.candidates = [
                candidates(part, symbols, reference, self.assembler) for part in self.split.parts
            ]
            self.whole = Assembler(work, Embedding(problem.V))
            self.fixed: dict[str, PETSc.Mat] = {
                name: self.whole.matrix(name, form)
                for name, form in self.split.fixed.items()
                if not form.empty()
            }
            self.grams = [
                None if c.gram is None else self.whole.matrix(c.integrand.name, c.gram)
                for c in self.candidates
            ]
        with work.report.stage("data"):
            self.loads, self.wall_loads, self.forcing = self._loads(data_tol)

    @property
    def lift(self) -> np.ndarray:
        return self.embedding.lift.x.array[: self.embedding.owned]

    @property
    def pairs(self) -> int:
        """The number of the source's ``(profile, shape)`` pairs."""
        return len(self.problem.source) if isinstance(self.problem.source, list) else 0

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Extend rows on the free dofs to all owned dofs, by zeros."""
        whole = np.zeros((len(rows), self.embedding.owned))
        whole[:, self.embedding.free] = rows
        return whole

    def times(self, name: str, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Multiply by the fixed part of the mass or of the stiffness."""
        if name not in self.fixed:
            return np.zeros_like(rows)
        return multiply(self.fixed[name], rows, transposed)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The L² norms of the walls' fields, and then of the lift."""
        apply = self.assembler.applied("V", self.operators.matrices.forms["plain"])
        rows = [*self.embedding.walls, self.lift]
        squares = [row @ apply(self.embedding.field(row)) for row in rows]
        return np.sqrt(total(self.comm, np.array(squares)))

    def with_ghosts(self, rows: list[np.ndarray]) -> np.ndarray:
        """The given rows as columns, on this rank's owned dofs and its ghosts."""
        if self.comm.size == 1:
            return np.stack(rows, axis=1)
        return np.stack([self.embedding.field(row).x.array for row in rows], axis=1)

    def at_rest(self) -> StageData:
        """The initial state on the dofs, with no control."""
        fields = np.zeros((2, 1, self.embedding.owned))
        fields[0] = (
            self.spread(self.operators.initial[None]) + self.initial_walls @ self.embedding.walls
        )
        drives = np.append(np.zeros(len(self.problem.controls)), self.forcing.drives(0.0))
        return StageData(np.zeros(1), drives[None], np.zeros((1, len(self.loads))), fields)

    def nudges(self) -> np.ndarray:
        """The residual at rest, and its change with each wall and with each control in a term."""

        def residual(at: StageData) -> np.ndarray:
            self.move_to(at, None)
            return self.varying() + self.times("stiffness", at.fields[0])[0]

        rest = self.at_rest()
        unit = np.eye(rest.drives.shape[1])
        nudged = [replace(rest, drives=rest.drives + unit[i]) for i in self.split.controls]
        for wall in self.embedding.walls:
            nudged.append(
                replace(rest, fields=rest.fields + _NUDGE * np.outer([1, 0], wall)[:, None])
            )
        first = residual(rest)
        return np.array([first, *(residual(at) - first for at in nudged)])

    @cached_property
    def initial_walls(self) -> np.ndarray:
        """The lifts' factors at t = 0. A controlled value is read from the initial state."""
        lifts, problem = self.operators.lifts, self.problem
        factors = np.zeros(len(self.embedding.walls))
        if lifts.controlled and problem.initial is not None:
            nodal = interpolated(
                problem,
                problem.initial,
                self.embedding.lift.copy(),
                "initial",
                self.work.jit_options,
            )
            factors = self.embedding.wall_factors(nodal(0.0).x.array)
        factors[: len(lifts.moving)] = [fit.function(0.0)[0] for fit, _ in lifts.moving]
        return factors

    def move_to(self, at: StageData, basis: np.ndarray | None) -> None:
        """Set the symbols to the first instant, which without a basis is on the dofs."""
        symbols = self.split.symbols
        symbols.clock.value, symbols.drives.value[:-1] = at.times[0], at.drives[0]
        self._set_fields(at.fields[:, 0] if basis is None else at.fields[:, 0] @ basis)

    def _set_fields(self, rows: Iterable[np.ndarray]) -> None:
        for index, (field, row) in enumerate(zip(self.split.symbols.fields, rows)):
            field.x.array[: self.embedding.owned] = row if index else row + self.lift
            field.x.scatter_forward()

    def varying(self, adjoint: bool = False) -> np.ndarray:
        """Assemble the nonlinear terms at the instant set by `move_to`, except for `gains`."""
        with self.dated():
            return (self._adjoint_terms if adjoint else self._terms)()

    def gains(self, path: np.ndarray) -> np.ndarray:
        """The increments of enthalpy from each state to the next. It overwrites the symbols."""
        rows = np.zeros((len(path) - 1, self.embedding.owned))
        if any(part.gain for part in self.split.parts):
            for row, start, leg in zip(rows, path, np.diff(path, axis=0)):
                self._set_fields([start, leg])
                with self.dated():
                    row[:] = self._gain()
        return rows

    @cached_property
    def _gain(self) -> Callable[[], np.ndarray]:
        return self._vectors([(p.name, p.gain) for p in self.split.parts if p.gain])

    @contextmanager
    def dated(self) -> Iterator[None]:
        """Add the time to an error about values that are not finite."""
        try:
            yield
        except NotFinite as error:
            time = float(self.split.symbols.clock.value)
            raise NotFinite(f"At t = {time:.4g}, {error}") from None

    @cached_property
    def _terms(self) -> Callable[[], np.ndarray]:
        return self._vectors([(p.name, p.form) for p in self.split.parts if not p.gain])

    @cached_property
    def _adjoint_terms(self) -> Callable[[], np.ndarray]:
        return self._vectors([(p.name, p.adjoint) for p in self.split.parts])

    def _vectors(self, forms: list[tuple[str, ufl.Form]]) -> Callable[[], np.ndarray]:
        """The sum of named forms, which are compiled one by one only to find which to blame."""
        whole = ufl.Form([integral for _, form in forms for integral in form.integrals()])
        together = self.assembler.vectors("the equation", whole)
        singles = cache(lambda: [self.assembler.vectors(*named) for named in forms])

        def assemble() -> np.ndarray:
            try:
                return together()
            except NotFinite:
                for single in singles():
                    single()
                raise

        return assemble

    def _usual(self) -> ReferenceState:
        """An arbitrary reference state, chosen so that a slope such as that of y³ is not zero."""
        values = self.lift[self.embedding.free] + self.operators.initial
        amount, count = total(self.comm, np.array([values.sum(), len(values)]))
        numbers = amount / count + 1, 0.4 * self.problem.T, 1.0, 0.0
        return ReferenceState(
            *(fem.Constant(self.assembler.mesh, float(number)) for number in numbers)
        )

    def _loads(self, tol: float) -> tuple[np.ndarray, np.ndarray, Forcing]:
        problem, operators, lifts = self.problem, self.operators, self.operators.lifts
        one, walls = Piecewise.constant(problem.breaks, 1.0), np.eye(len(self.embedding.walls))
        entries: list[tuple[Piecewise, int, np.ndarray, np.ndarray]] = []

        def add(profile: Piecewise, owner: int, rows: np.ndarray) -> None:
            entries.append((profile, owner, rows, np.zeros((len(rows), len(walls)))))

        def add_datum(datum: object, owner: int) -> None:
            stated = replace(problem, source=datum)
            load = LoadBuilder(stated, self.assembler, operators.matrices, None).source(tol)
            add(load.profiles.function, owner, self.spread(load.vectors))

        add(one, -1, -self.times("stiffness", self.lift[None]))
        add_datum(self.split.source, -1)
        for index in range(len(problem.controls)):
            if index in self.split.controls:
                form = self.split.controls[index]
                add_datum([] if form.empty() else form, index)
            elif index not in lifts.controlled:
                add(one, index, self.spread(operators.loads.actuators[index, None]))
        driven = [(fit.function, -1) for fit, _ in lifts.moving] + [
            (one, i) for i in lifts.controlled
        ]
        for (profile, owner), row in zip(driven, walls):
            entries.append((profile, owner, np.zeros((1, self.embedding.owned)), row[None]))

        profiles, owners, rows, wall_rows = zip(*entries)
        fits = same_on_all_ranks(
            self.comm, lambda: [as_piecewise(*p, problem.breaks) for p in self.split.profiles]
        )
        drives = Piecewise.stack([one @ np.zeros((1, 0)), *(fit.function for fit in fits)])
        counts = [profile.size for profile in profiles]
        weights, state = self.spread(operators.matrices.weights[None])[0], self._usual().state
        changes = timing(self.split, self.assembler, weights, problem.breaks, float(state.value))
        forcing = Forcing(
            profiles=list(profiles),
            owners=np.repeat(owners, counts),
            drives=drives,
            timing=changes,
            walls=len(walls),
            driving_pairs=tuple(
                q for q in range(self.pairs) if holds(problem.source[q][1], problem.state)
            ),
        )
        return np.concatenate(rows), np.concatenate(wall_rows), forcing
