"""From a parametric space to the model that the user gets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._dense.linear.model import ModelRecord
from ..._dense.linear.problem import ReducedProblem
from ..._dense.parametric.family import Family
from ..._dense.parametric.system import ParametricSystem
from ..._dense.time.grids import first_grid
from ..._dense.time.piecewise import Piecewise
from ..._util import checks
from ..basis.pod import Modes, Truncation, decompose, new_identifier
from ..basis.reduction import ModelOnMesh
from ..parallel.blocks import EPS, multiply
from ..parallel.ranks import on_root, total
from ..solvers.constants import verified_constants
from .certify import riesz_coordinates
from .space import ParametricSpace


def model_of(space: ParametricSpace, values: np.ndarray, accuracy: float) -> ModelOnMesh:
    """Take the POD of the whole space, certify it, and evaluate it at ``values``. Collective."""
    affine, operators, comm = space.affine, space.affine.operators, space.comm
    report, task, projected = operators.work.report, operators.task, space.system()
    with report.stage("pod"):
        rotation, eigenvalues = _pod(space, projected, values)
        rows, system = rotation @ space.basis.rows, projected.rotated(rotation)
    with report.stage("certify"):
        coercivity = space.energy.coercivity(system)
        constants = verified_constants(operators, space.energy.shift, 0.0, space.basis.rows[:24])
        trace = np.trace(projected.terms["stiffness"](affine.factors(affine.reference)))
        family = Family(
            system=system,
            values=values,
            coordinates=riesz_coordinates(affine, space.energy, coercivity, rows),
            coercivity=coercivity,
            constants=replace(constants, noise=constants.noise / trace if trace > 0 else 0.0),
            dropped_source=affine.dropped_source,
            dropped_target=task.target.dropped,
            final_lifts=task.dirichlet_profiles.ends[-1],
        )
    identifier = new_identifier(comm)

    def record() -> ModelRecord:
        dense, certificate, evaluated, to_modes = family.evaluated(task)
        return ModelRecord(
            reduced=ReducedProblem(dense, certificate, evaluated),
            to_modes=to_modes,
            grid=first_grid(task.breaks, checks.MAX_POINTS),
            guess=Piecewise.constant(task.breaks, np.zeros(task.bounds.size)),
            basis_id=identifier,
            accuracy=accuracy,
            family=family if len(values) else None,
        )

    modes = Modes(operators.embedding, rows, eigenvalues, "L2", identifier)
    return ModelOnMesh(record=on_root(comm, record), modes=modes, problem=operators.problem)


def _pod(
    space: ParametricSpace, projected: ParametricSystem, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The modes in the space's coordinates, orthonormal in L², and their eigenvalues.

    The snapshots are the responses to a step of each input, at frequencies up to the fastest rate.
    No mode is left out, since other parameters need other modes.
    """
    operators, rows, size = space.affine.operators, space.basis.rows, len(space)
    products = total(space.comm, multiply(operators.matrices.plain, rows) @ rows.T)

    def snapshots() -> tuple[np.ndarray, np.ndarray]:
        system, basis = projected.diagonalised(values)
        lowest, root = space.energy.shift, np.linalg.cholesky(products)
        frequencies = np.unique(system.frequencies(lowest)[1:])
        states = system.resolve(lowest + 1j * frequencies, space.box.loads(system))
        # By Parseval's identity, these weights give the integral over time, up to the sampling.
        widths = np.gradient(frequencies) / np.pi / (lowest**2 + frequencies**2)
        states = np.concatenate(np.sqrt(widths)[:, None, None] * states) @ basis @ root
        floor = EPS * (np.linalg.norm(states) or 1) * np.eye(size)
        return np.concatenate([states.real, states.imag, floor]), root

    found, root = on_root(space.comm, snapshots)
    directions, eigenvalues = decompose(operators.work, space.comm, found, -1.0, Truncation(size))
    return linalg.solve_triangular(root, directions.T, lower=True, trans="T").T, eigenvalues
