"""From snapshots to a reduced model: the POD, and the projection on its modes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._objects.basis import Basis
from .._objects.location import Location
from .._objects.mesh_fields import MeshFields
from .._objects.model import Model
from .._objects.solution import Run, Solution
from .._parallel.blocks import multiply
from .._parallel.ranks import on_root, total
from .._pod.pod import Modes, Truncation, decompose, new_identifier
from .._reduced.model import ModelRecord
from .._reduced.problem import ReducedProblem
from .._snapshots.certify import as_if_whole, certify
from .._snapshots.krylov import KrylovSpace


@dataclass(frozen=True)
class Reduction:
    """A reduced model, with its modes still given as combinations of the space's rows."""

    reduced: ReducedProblem
    modes: np.ndarray
    eigenvalues: np.ndarray
    to_modes: np.ndarray
    inner_product: str

    def solution(self, space: KrylovSpace, run: Run, location: Location | None) -> Solution:
        """Form the modes on the mesh, and wrap everything for the user. Collective."""
        operators, name = space.operators, self.inner_product
        rows = self.modes @ space.rows[: self.modes.shape[1]]
        # Forming the modes costs a few digits of orthonormality; this restores them.
        gram = total(space.comm, multiply(operators.product(name), rows) @ rows.T)
        factor = np.linalg.cholesky(gram)
        rows = np.linalg.inv(factor) @ rows
        identifier = new_identifier(space.comm)
        modes = Modes(operators.embedding, rows, self.eigenvalues, name, identifier)
        start = run.optimum.grid, run.optimum.control.proposal
        record = ModelRecord(self.reduced, self.to_modes @ factor, *start, identifier)
        fields = MeshFields(operators.embedding, modes, operators.problem)
        run = replace(run, model=record, as_stated=True)
        return Solution(run, fields, Model(record, Basis(modes), fields), location)


def reduce(
    space: KrylovSpace,
    snapshots: np.ndarray,
    keep: Truncation,
    inner_product: str,
    accuracy: float,
    *,
    provisional: bool = False,
) -> Reduction:
    """Collective.

    Args:
        space: Where the snapshots live.
        snapshots: Weighted, in the space's coordinates.
        keep, inner_product: For the POD.
        accuracy: Directions below this share of the snapshots' norm never become modes.
        provisional: Certify as if the space were the whole mesh, which gives no bound.
    """
    operators, comm, report = space.operators, space.comm, space.operators.work.report
    with report.stage("pod"):
        matrix, factor = operators.product(inner_product), np.eye(len(space))
        if matrix is not operators.matrices.mass:
            factor = np.linalg.cholesky(total(comm, multiply(matrix, space.rows) @ space.rows.T))
        floor = accuracy * float(np.linalg.norm(snapshots * np.linalg.norm(factor, axis=1)))
        directions, eigenvalues = decompose(operators.work, comm, snapshots @ factor, floor, keep)
        modes = linalg.solve_triangular(factor, directions.T, lower=True, trans="T").T
        whole = space.system()
        system, basis = on_root(comm, lambda: whole.diagonalised(np.linalg.qr(modes.T)[0].T))
    with report.stage("certify"):
        constants = space.constants()
        if provisional:
            certificate = as_if_whole(whole, constants).restricted(basis)
        else:
            certificate = certify(space, basis @ space.rows, system, constants)
    to_modes = basis @ factor @ directions.T
    return Reduction(
        ReducedProblem(system, certificate, operators.task),
        modes,
        eigenvalues,
        to_modes,
        inner_product,
    )
