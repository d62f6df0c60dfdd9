"""A basis that grows by what the true residuals of the reduced solution call for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._dense.nonlinear.snapshots import Snapshots
from ..basis.pod import Truncation, decompose
from ..parallel.blocks import eigenpairs, extend, lengths, multiply
from ..parallel.ranks import total
from .frozen import FrozenJacobian
from .mesh_problem import MeshProblem

_SOLVE_RTOL = 1e-4  # a correction only has to point the right way
_NEGLIGIBLE = 1e-12  # a correction, relative to what it corrects
_FAIR = 0.3  # a power: the two errors act on the control in ways that differ, so neither is starved
_SEEDS = 6  # directions from each datum


@dataclass(frozen=True)
class Residuals:
    """Of one equation at the snapshots, on the free dofs.

    Attributes:
        terms: What the varying terms add to ``whole``.
        size: The norm of the equation's unknown, in L² over time and in the frozen energy.
    """

    adjoint: bool
    whole: np.ndarray
    terms: np.ndarray
    size: float


class GrowingBasis:
    """Every method is collective.

    Attributes:
        rows: The modes on the free dofs, orthonormal in L².
        frozen: The linear equation through which a residual becomes a correction.
    """

    def __init__(self, problem: MeshProblem) -> None:
        self.problem, self._comm, self._free = problem, problem.comm, problem.embedding.free
        self.rows = np.zeros((0, len(self._free)))
        self.frozen = FrozenJacobian(problem, problem.at_rest(), None)

    @property
    def whole(self) -> np.ndarray:
        """The walls' fields and then the modes, on all the owned dofs."""
        return np.concatenate([self.problem.embedding.walls, self.problem.spread(self.rows)])

    def product(self, rows: np.ndarray) -> np.ndarray:
        return multiply(self.problem.operators.matrices.plain, rows)

    def add(self, fields: np.ndarray) -> None:
        sizes = np.sqrt(total(self._comm, np.sum(fields * self.product(fields), axis=1)))
        if sizes.any():
            unit = fields[sizes > 0] / sizes[sizes > 0, None]
            self.rows = extend(self._comm, self.rows, unit, self.product, 1e-10)[0]

    def seed(self) -> None:
        """The start, and the slow responses to each control and to the data."""
        problem, loads, free = self.problem, self.problem.operators.loads, self._free
        owners, task = problem.forcing.owners, problem.operators.task
        groups = [problem.loads[owners == owner][:, free] for owner in np.unique(owners)]
        groups += [loads.target, loads.terminal_target, self.product(np.ones((1, len(free))))]
        if task.outputs is not None:
            groups += [row[None] for row in loads.outputs[task.outputs.weights > 0]]
        groups += [row[None] for row in problem.nudges()[:, free]]
        main = np.concatenate([self._main_directions(group, _SEEDS) for group in groups])
        self.add(problem.operators.initial[None])
        self.add(self.frozen.solve(0, main, _SOLVE_RTOL))

    def residuals(self, snapshots: Snapshots) -> list[Residuals]:
        problem, at, basis, free = self.problem, snapshots.at, self.whole, self._free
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
        """The adjoint's load."""
        matrices, loads = self.problem.operators.matrices, self.problem.operators.loads
        state = snapshots.at.fields[0, :, -len(self.rows) :] @ self.rows
        assert snapshots.impulse is not None and snapshots.output_load is not None
        load = multiply(matrices.observation, state) - snapshots.target @ loads.target
        load += snapshots.output_load @ loads.outputs[: snapshots.output_load.shape[1]]
        final = matrices.weigh_final(state[-1]) - loads.terminal_target[0]
        return load + np.outer(snapshots.impulse, final)

    def corrections(
        self, snapshots: Snapshots, residuals: list[Residuals], count: int
    ) -> tuple[np.ndarray, dict[bool, float]]:
        """Their main directions outside the basis, and for each equation their relative size."""
        rungs, loaded = self.frozen.rungs(snapshots.widths), self.product(self.rows)
        blocks, errors = [], {}
        for each in residuals:
            # What the basis sees of a residual is the error of the steps or of the quadrature.
            outside = each.whole - total(self._comm, each.whole @ self.rows.T) @ loaded
            outside *= np.sqrt(snapshots.spans)[:, None]
            parts = [
                self._solved(r, outside[rungs == r], each.adjoint, count) for r in np.unique(rungs)
            ]
            fields, energies = map(np.concatenate, zip(*parts))
            energy = float(np.linalg.norm(energies))
            error = energy / (each.size or energy or 1.0)
            errors[each.adjoint] = error
            if error > _NEGLIGIBLE:
                blocks.append(fields * (energies / energy * error**_FAIR)[:, None])
        if not blocks:
            return self.rows[:0], errors
        floor = 1e-7 * max(errors.values()) ** _FAIR
        longer, coordinates = extend(
            self._comm, self.rows, np.concatenate(blocks), self.product, floor
        )
        new, coordinates = longer[len(self.rows) :], coordinates[:, len(self.rows) :]
        keep = Truncation(modes=min(count, len(new)))
        if len(new):
            new = decompose(self.problem.work, self._comm, coordinates, -1.0, keep)[0] @ new
        return new, errors

    def _solved(
        self, rung: int, residuals: np.ndarray, adjoint: bool, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unit fields outside the basis, and the root of the energy that each stands for."""
        loads = self._main_directions(residuals, count)
        fields = self.frozen.solve(rung, loads, _SOLVE_RTOL, transposed=adjoint)
        gram = total(self._comm, fields @ loads.T)
        energies, mixtures = eigenpairs(self._comm, (gram + gram.T) / 2)
        fields = mixtures.T @ fields
        before = lengths(self._comm, fields, 1 / self.problem.operators.matrices.weights)
        fields -= total(self._comm, self.product(fields) @ self.rows.T) @ self.rows
        after = lengths(self._comm, fields, 1 / self.problem.operators.matrices.weights)
        new = after > 1e-8 * before
        sizes = np.sqrt(total(self._comm, np.sum(fields * self.product(fields), axis=1)))
        return fields[new] / sizes[new, None], np.sqrt(np.abs(energies[new]))

    def _main_directions(self, loads: np.ndarray, count: int) -> np.ndarray:
        """Combinations that hold most of ``loads``, each with its own size."""
        gram = total(self._comm, loads * self.frozen.weights @ loads.T)
        values, vectors = eigenpairs(self._comm, gram)
        kept = np.flatnonzero(values > 1e-14 * values.max(initial=0))[-count:]
        return vectors[:, kept].T @ loads
