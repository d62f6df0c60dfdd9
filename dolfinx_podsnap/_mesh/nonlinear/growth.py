"""A basis that grows by what the true residuals of the reduced solution call for."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..._dense.nonlinear.snapshots import Snapshots
from ..basis.krylov import GRAM_FLOOR, OrthonormalBasis, main_directions
from ..basis.pod import Truncation, decompose
from ..loads.operators import Operators
from ..parallel.blocks import diagonal, eigenpairs, lengths, multiply
from ..parallel.ranks import total
from .frozen import FrozenJacobian
from .mesh_problem import MeshProblem

# A correction only has to point the right way, so an iterative solver may stop early.
_SOLVE_RTOL = 1e-4
# A correction below this share of what it corrects is round-off.
_NEGLIGIBLE = 1e-12
# The state's and the adjoint's corrections are weighted by this power of their relative sizes. The
# control depends on both, by different factors, so the smaller one must still get modes.
_FAIR = 0.3
# A datum with many shapes, such as a moving source, gives the first basis only this many.
_SEEDS = 6


@dataclass(frozen=True)
class Residuals:
    """The residuals of the state's or the adjoint's equation on the mesh.

    Attributes:
        whole: The residual at each snapshot, of shape (snapshots, free dofs).
        terms: What the varying terms add to ``whole``.
        size: The norm of the equation's unknown, in L² over time and in `FrozenJacobian.energies`.
    """

    adjoint: bool
    whole: np.ndarray
    terms: np.ndarray
    size: float


@dataclass(frozen=True)
class Corrections:
    """The main directions of ``(A + σM)⁻¹ r`` for the parts r of residuals outside a basis.

    Attributes:
        rows: The directions, orthonormal in L² among themselves and to the basis.
        errors: For the state (False) and the adjoint (True), the corrections' relative size.
        captured: The share of the corrections' norm that ``rows`` span.
    """

    rows: np.ndarray
    errors: dict[bool, float]
    captured: float = 1.0


@dataclass(frozen=True, eq=False)
class GrowingBasis:
    """A basis on the mesh. Every method is collective.

    Attributes:
        operators: Those of ``problem``, with a reading for each dof of the working set.
        rows: The modes on the free dofs, orthonormal in L².
        frozen: The linear equation through which a residual becomes a correction.
    """

    problem: MeshProblem
    operators: Operators
    rows: np.ndarray
    frozen: FrozenJacobian

    @classmethod
    def seeded(
        cls, problem: MeshProblem, operators: Operators, known: np.ndarray | None = None
    ) -> GrowingBasis:
        """The ``known`` modes, the start, and the slow responses to the controls and the data."""
        loads, free = operators.loads, problem.embedding.free
        frozen = FrozenJacobian(problem, problem.at_rest(), None)
        space = cls(problem, operators, np.zeros((0, len(free))), frozen)
        owners, task = problem.forcing.owners, operators.task
        groups = [problem.loads[owners == owner][:, free] for owner in np.unique(owners)]
        groups += [loads.target, loads.terminal_target, space.product(np.ones((1, len(free))))]
        if task.outputs is not None:
            groups += [row[None] for row in loads.outputs[task.outputs.weights > 0]]
        groups += [row[None] for row in problem.nudges()[:, free]]
        main = np.concatenate([space._main_directions(group, _SEEDS) for group in groups])
        space = space if known is None else space.extended(known)
        return space.extended(operators.initial[None]).extended(frozen.solve(0, main, _SOLVE_RTOL))

    @property
    def _comm(self) -> MPI.Comm:
        return self.problem.comm

    @property
    def whole(self) -> np.ndarray:
        """The lifts of the varying Dirichlet values and then the modes, on all the owned dofs."""
        return np.concatenate([self.problem.embedding.walls, self.problem.spread(self.rows)])

    def product(self, rows: np.ndarray) -> np.ndarray:
        return multiply(self.operators.matrices.plain, rows)

    def extended(self, fields: np.ndarray) -> GrowingBasis:
        sizes = np.sqrt(total(self._comm, np.sum(fields * self.product(fields), axis=1)))
        if not sizes.any():
            return self
        unit = fields[sizes > 0] / sizes[sizes > 0, None]
        return replace(self, rows=self._longer(unit, 1e-10)[0])

    def _longer(self, fields: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """The modes and then what is new in the fields; and the fields' coordinates in these."""
        basis = OrthonormalBasis(self._comm, self.product, diagonal(self.operators.matrices.plain))
        basis.rows = self.rows
        coordinates = basis.add(fields, floor)
        return basis.rows, coordinates

    def residuals(self, snapshots: Snapshots) -> list[Residuals]:
        problem, at, basis, free = (
            self.problem,
            snapshots.at,
            self.whole,
            self.problem.embedding.free,
        )
        assert at.path is not None and at.factors is not None
        terms = np.empty((len(snapshots.kinds), len(at.times), len(free)))
        for index in range(len(at.times)):
            problem.move_to(at[index : index + 1], basis)
            for adjoint in snapshots.kinds:
                terms[int(adjoint), index] = problem.varying(adjoint)[free]
            terms[0, index] += (at.factors[index] @ problem.gains(at.path[index] @ basis))[free]

        def fixed(name: str, field: int, transposed: bool = False) -> np.ndarray | float:
            if name not in problem.fixed:
                return 0.0
            return problem.times(name, at.fields[field] @ basis, transposed)[:, free]

        def size(field: int) -> float:
            rows = at.fields[field, :, -len(self.rows) :] @ self.rows
            return float(np.sqrt(snapshots.spans @ self.frozen.energies(rows, snapshots.widths)))

        whole = (
            terms[0]
            + fixed("mass", 1)
            + fixed("stiffness", 0)
            - at.amounts @ problem.loads[:, free]
        )
        found = [Residuals(False, whole, terms[0], size(0))]
        if len(terms) > 1:
            whole = (
                terms[1] - fixed("mass", 3) + fixed("stiffness", 2, True) - self._pull(snapshots)
            )
            found.append(Residuals(True, whole, terms[1], size(2)))
        return found

    def _pull(self, snapshots: Snapshots) -> np.ndarray:
        """The adjoint's load ``C y - D + Lᵀν`` at each snapshot, and the terminal cost's at T."""
        matrices, loads = self.operators.matrices, self.operators.loads
        state = snapshots.at.fields[0, :, -len(self.rows) :] @ self.rows
        assert snapshots.impulse is not None and snapshots.output_load is not None
        load = multiply(matrices.observation, state) - snapshots.target @ loads.target
        load += snapshots.output_load @ loads.outputs[: snapshots.output_load.shape[1]]
        final = matrices.weigh_final(state[-1]) - loads.terminal_target[0]
        return load + np.outer(snapshots.impulse, final)

    def corrections(
        self, snapshots: Snapshots, residuals: list[Residuals], count: int, with_layers: bool
    ) -> Corrections:
        """At most ``count`` directions.

        ``with_layers`` adds the corrections at the next higher shift, for what happens within a
        step just after a jump.
        """
        rungs, loaded = self.frozen.rungs(snapshots.widths), self.product(self.rows)
        blocks, errors = [], {}
        for each in residuals:
            # A residual's part inside the basis is the error of the steps or of the quadrature.
            outside = each.whole - total(self._comm, each.whole @ self.rows.T) @ loaded
            outside *= np.sqrt(snapshots.spans)[:, None]
            parts = [
                self._solved(r, outside[rungs == r], each.adjoint, count) for r in np.unique(rungs)
            ]
            energy = float(np.linalg.norm(np.concatenate([energies for _, energies in parts])))
            if with_layers and not each.adjoint:
                parts.append(self._solved(int(np.median(rungs)) + 1, outside, False, count // 2))
            fields, energies = map(np.concatenate, zip(*parts))
            error = energy / (each.size or energy or 1.0)
            errors[each.adjoint] = error
            if error > _NEGLIGIBLE:
                blocks.append(fields * (energies / energy * error**_FAIR)[:, None])
        if not blocks:
            return Corrections(self.rows[:0], errors)
        floor = GRAM_FLOOR * max(errors.values()) ** _FAIR
        longer, coordinates = self._longer(np.concatenate(blocks), floor)
        new, coordinates = longer[len(self.rows) :], coordinates[:, len(self.rows) :]
        if not len(new):
            return Corrections(new, errors)
        keep = Truncation(modes=min(count, len(new)))
        main = decompose(self.problem.work, self._comm, coordinates, -1.0, keep)[0]
        captured = np.linalg.norm(coordinates @ main.T) / np.linalg.norm(coordinates)
        return Corrections(main @ new, errors, float(captured))

    def _solved(
        self, rung: int, residuals: np.ndarray, adjoint: bool, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unit fields outside the basis, and the root of the energy that each stands for."""
        loads = self._main_directions(residuals, count)
        fields = self.frozen.solve(rung, loads, _SOLVE_RTOL, transposed=adjoint)
        gram = total(self._comm, fields @ loads.T)
        energies, mixtures = eigenpairs(self._comm, (gram + gram.T) / 2)
        fields = mixtures.T @ fields
        before = lengths(self._comm, fields, 1 / self.operators.matrices.weights)
        fields -= total(self._comm, self.product(fields) @ self.rows.T) @ self.rows
        after = lengths(self._comm, fields, 1 / self.operators.matrices.weights)
        new = after > 1e-8 * before
        sizes = np.sqrt(total(self._comm, np.sum(fields * self.product(fields), axis=1)))
        return fields[new] / sizes[new, None], np.sqrt(np.abs(energies[new]))

    def _main_directions(self, loads: np.ndarray, count: int) -> np.ndarray:
        """Combinations that hold most of ``loads``, each with its own size."""
        return main_directions(self._comm, loads, self.frozen.weights, most=count)[1]
