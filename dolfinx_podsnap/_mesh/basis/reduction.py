"""From snapshots to a reduced model: the POD, and the projection on its modes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from ..._dense.linear.model import ModelRecord
from ..._dense.linear.problem import ReducedProblem
from ..._dense.model.coarser import Coarser
from ..._dense.model.dense import DenseSystem
from ..._dense.time.piecewise import Piecewise
from ..parallel.blocks import EPS, local_gram, multiply, rotated
from ..parallel.ranks import on_root, total
from ..statement.statement import Statement
from .growth import Growth
from .pod import Modes, Truncation, decompose, new_identifier
from .residual_terms import ResidualTerms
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
    """A reduced problem, and its own M-orthonormal basis.

    Attributes:
        basis: One row for each mode, in the coordinates of the `AuxiliaryBasis`.
        unproven: The terms of its residuals, as long as its certificate only estimates their norms.
        coarser: Where nothing is to be proven, the subspace against which errors are estimated.
    """

    reduced: ReducedProblem
    basis: np.ndarray
    unproven: ResidualTerms | None = None
    coarser: Coarser | None = None


def pod_of(
    space: KrylovSpace, snapshots: np.ndarray, keep: Truncation, inner_product: str, accuracy: float
) -> Decomposition:
    """The POD of snapshots that lie in a Krylov space. Collective.

    Args:
        space: Where the snapshots live.
        snapshots: One weighted snapshot in each row, in the coordinates of the space's basis.
        keep, inner_product: How many modes to keep, and the product in which they are orthonormal.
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


def project(space: KrylovSpace, modes: np.ndarray | None = None) -> tuple[DenseSystem, np.ndarray]:
    """The system on the span of some modes, or on the whole space. Not collective.

    Returns it with its basis, in the coordinates of the space.
    """
    span = np.eye(len(space))
    if modes is not None:
        span = np.linalg.qr(space.basis @ space.pool.padded(modes).T)[0].T
    return space.system().diagonalised(span)


def reduce(growth: Growth, modes: np.ndarray | None = None, *, proven: bool = True) -> Reduction:
    """The problem on the span of some modes, or on the whole space. Collective.

    Unless ``proven``, its certificate only estimates, until `with_proof` completes it.
    """
    space = growth.space
    system, rotation = on_root(space.comm, lambda: project(space, modes))
    terms = ResidualTerms(space, rotation @ space.basis)
    with space.operators.work.report.stage("certify"):
        certificate = growth.certifier.certificate(terms, proven=proven)
    reduced = ReducedProblem(system, certificate, space.operators.task)
    return Reduction(reduced, terms.basis, None if proven else terms)


def with_proof(growth: Growth, reduction: Reduction) -> Reduction:
    """The same reduced problem, with a certificate that bounds. Collective."""
    if reduction.unproven is None:
        return reduction
    with growth.space.operators.work.report.stage("certify"):
        certificate = growth.certifier.certificate(reduction.unproven, proven=True)
    return Reduction(replace(reduction.reduced, certificate=certificate), reduction.basis)


def pod_of_span(space: KrylovSpace, reduction: Reduction, state: Piecewise) -> Decomposition:
    """A POD of ``state`` whose modes span the whole of the reduction's basis. Collective."""
    rows = state.rows()
    # A small multiple of the identity gives full rank, so that no direction of the basis is lost.
    trace = np.sqrt(EPS) * (np.linalg.norm(rows) or 1.0) * np.eye(state.size)
    snapshots = np.vstack([rows, trace]) @ space.pool.padded(reduction.basis) @ space.basis.T
    return pod_of(space, snapshots, Truncation(), "L2", 100 * EPS)


@dataclass(frozen=True)
class ModelOnMesh:
    """A reduced model, its modes as fields, and the problem that both come from."""

    record: ModelRecord
    modes: Modes
    problem: Statement


def model_of(
    space: KrylovSpace, reduction: Reduction, pod: Decomposition, grid: np.ndarray, guess: Piecewise
) -> ModelOnMesh:
    """Form the modes on the mesh. The model's first solve starts from ``guess``. Collective."""
    operators, name, pool = space.operators, pod.inner_product, space.pool
    rows = pool.fields(pod.modes)
    # Forming the modes costs a few digits of orthonormality; this restores them.
    product = partial(multiply, operators.product(name))
    factor = np.linalg.cholesky(total(space.comm, local_gram(rows, product)))
    rows = rotated(np.linalg.inv(factor), rows)
    identifier, reduced = new_identifier(space.comm), reduction.reduced
    reduced = replace(reduced, certificate=on_root(space.comm, reduced.certificate.compacted))
    modes = Modes(operators.embedding, rows, pod.eigenvalues, name, identifier)
    to_modes = pool.padded(reduction.basis) @ pool.padded(pod.duals).T @ factor
    record = ModelRecord(reduced, to_modes, grid, guess, identifier)
    return ModelOnMesh(record, modes, operators.problem)
