"""From snapshots to a reduced model: the POD, and the projection on its modes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._api.objects.basis import Basis
from ..._api.objects.fields import fields_of
from ..._api.objects.location import Location
from ..._api.objects.mesh_fields import MeshFields
from ..._api.objects.model import Model
from ..._api.objects.solution import Run, Solution
from ..._dense.linear.model import ModelRecord
from ..._dense.linear.problem import ReducedProblem
from ..._dense.time.piecewise import Piecewise
from ..parallel.blocks import multiply
from ..parallel.ranks import on_root, total
from .growth import Growth
from .pod import Modes, Truncation, decompose, new_identifier
from .space import KrylovSpace


@dataclass(frozen=True)
class Decomposition:
    """POD modes, as combinations of the basis of a `KrylovSpace`.

    Attributes:
        duals: A field's coefficient of each mode is its product with these rows.
    """

    modes: np.ndarray
    duals: np.ndarray
    eigenvalues: np.ndarray
    inner_product: str

    def leading(self, count: int) -> Decomposition:
        return replace(self, modes=self.modes[:count], duals=self.duals[:count])


@dataclass(frozen=True)
class Reduction:
    """A reduced problem, and its own M-orthonormal basis, in the coordinates of the pool."""

    reduced: ReducedProblem
    basis: np.ndarray


def pod_of(
    space: KrylovSpace, snapshots: np.ndarray, keep: Truncation, inner_product: str, accuracy: float
) -> Decomposition:
    """Collective.

    Args:
        space: Where the snapshots live.
        snapshots: Weighted, in the coordinates of its basis.
        keep, inner_product: For the POD.
        accuracy: Directions below this share of the snapshots' norm never become modes.
    """
    operators, matrices = space.operators, space.operators.matrices
    multiple = matrices.definiteness.multiple("plain") if inner_product == "L2" else None
    if multiple is None:
        factor = np.linalg.cholesky(space.gram(operators.product(inner_product)))
    else:
        factor = np.sqrt(multiple) * np.eye(len(space))
    floor = accuracy * float(np.linalg.norm(snapshots * np.linalg.norm(factor, axis=1)))
    directions, eigenvalues = decompose(operators.work, space.comm, snapshots @ factor, floor, keep)
    modes = linalg.solve_triangular(factor, directions.T, lower=True, trans="T").T
    return Decomposition(
        modes @ space.basis, directions @ factor.T @ space.basis, eigenvalues, inner_product
    )


def reduce(growth: Growth, modes: np.ndarray | None = None) -> Reduction:
    """The problem on the span of some modes, or on the whole space. Not collective."""
    space = growth.space
    span = np.eye(len(space))
    if modes is not None:
        span = np.linalg.qr(space.basis @ space.pool.padded(modes).T)[0].T
    system, rotation = space.system().diagonalised(span)
    reduced = ReducedProblem(system, growth.certifier.certificate(rotation), space.operators.task)
    return Reduction(reduced, rotation @ space.basis)


def wrap(
    space: KrylovSpace,
    reduction: Reduction,
    pod: Decomposition,
    run: Run,
    location: Location | None,
) -> Solution:
    """Hand everything to the user. Collective."""
    start = run.optimum.grid, run.optimum.control.unprojected
    record, model = model_of(space, reduction, pod, *start)
    return Solution(replace(run, model=record, as_stated=True), fields_of(model), model, location)


def model_of(
    space: KrylovSpace, reduction: Reduction, pod: Decomposition, grid: np.ndarray, guess: Piecewise
) -> tuple[ModelRecord, Model]:
    """Form the modes on the mesh. The model's first solve starts from ``guess``. Collective."""
    operators, name, pool = space.operators, pod.inner_product, space.pool
    rows = pool.fields(pod.modes)
    # Forming the modes costs a few digits of orthonormality; this restores them.
    factor = np.linalg.cholesky(total(space.comm, multiply(operators.product(name), rows) @ rows.T))
    rows = np.linalg.inv(factor) @ rows
    identifier, reduced = new_identifier(space.comm), reduction.reduced
    reduced = replace(reduced, certificate=on_root(space.comm, reduced.certificate.compacted))
    modes = Modes(operators.embedding, rows, pod.eigenvalues, name, identifier)
    to_modes = pool.padded(reduction.basis) @ pool.padded(pod.duals).T @ factor
    record = ModelRecord(reduced, to_modes, grid, guess, identifier)
    fields = MeshFields(operators.embedding, modes, operators.problem)
    return record, Model(record, Basis(modes), fields)
