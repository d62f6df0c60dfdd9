"""The model file. docs/reference/formats.md describes its arrays.

Later releases must read every earlier version, so each array is named here and not derived
from the classes that hold it. A change of meaning or layout needs a new version.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._dense.error.certificate import Certificate, Constants
from .._dense.linear.model import ModelRecord
from .._dense.linear.problem import ReducedProblem
from .._dense.model.coarser import Coarser
from .._dense.model.dense import DenseSystem
from .._dense.model.system import Loads
from .._dense.model.task import Task
from .._dense.nonlinear.record import NonlinearRecord
from .archive import Archive, Format
from .atomic import FilePath
from .checked_arrays import piecewise_arrays, read_piecewise, read_size, read_times
from .family_arrays import family_arrays, read_family
from .nonlinear_arrays import nonlinear_arrays, read_nonlinear
from .plan_arrays import plan_arrays, read_plan
from .task_arrays import read_task, task_arrays

_FORMAT = Format("model", version=3)
_NORMS = ("weak", "energy", "strong")
_TERM_ROWS: dict[str, int | str] = {
    "mass": "modes",
    "stiffness": "modes",
    "transposed": "modes",
    "observation": "modes",
    "terminal": "modes",
    "initial": 1,
    "actuators": "controls",
    "source": "sources",
    "target": "targets",
    "terminal_target": 1,
    "outputs": "outputs",
}
_IMAGES = [
    (norm, term)
    for norm in _NORMS
    for term in _TERM_ROWS
    if norm != "strong" or term not in ("stiffness", "transposed", "observation")
]


def write_model(model: ModelRecord, path: FilePath) -> None:
    with _FORMAT.create(path) as add:
        add({"basis_id": model.basis_id, "to_modes": model.to_modes, "grid": model.grid})
        add(piecewise_arrays("guess", model.guess))
        add(_system_arrays(model.reduced.system))
        add(_certificate_arrays(model.reduced.certificate))
        add(task_arrays(model.reduced.task))
        groups = _optional_groups(model)
        add({"groups": np.array(list(groups), dtype=str)})
        for arrays in groups.values():
            add(arrays)


def write_nonlinear_model(record: NonlinearRecord, path: FilePath) -> None:
    """The group ``nonlinear`` stands in for the certificate and all else that is linear."""
    groups = {"nonlinear": nonlinear_arrays(record), **_shared_groups(record)}
    with _FORMAT.create(path) as add:
        add({"basis_id": record.basis_id, "groups": np.array(list(groups), dtype=str)})
        for arrays in (_system_arrays(record.model.system), task_arrays(record.model.task)):
            add(arrays)
        for arrays in groups.values():
            add(arrays)


def _shared_groups(model: ModelRecord | NonlinearRecord) -> dict[str, dict[str, Any]]:
    groups = {}
    if model.accuracy is not None:
        groups["accuracy"] = {"accuracy": float(model.accuracy)}
    if model.plan is not None:
        groups["plan"] = plan_arrays(model.plan)
    return groups


def _read_shared(file: Archive, groups: list[str], task: Task, modes: int) -> dict[str, Any]:
    return {
        "plan": read_plan(file, task, modes) if "plan" in groups else None,
        "accuracy": read_size(file, "accuracy", positive=True) if "accuracy" in groups else None,
    }


def _optional_groups(model: ModelRecord) -> dict[str, dict[str, Any]]:
    """The arrays of each part that only some models have. The file lists them in ``groups``."""
    groups = _shared_groups(model)
    if model.family is not None:
        groups["family"] = family_arrays(model.family)
    if model.coarser is not None:
        groups["coarser"] = {
            "coarser_rows": model.coarser.rows,
            "coarser_ratio": model.coarser.ratio,
        }
    return groups


def read_model(path: FilePath) -> ModelRecord | NonlinearRecord:
    with _FORMAT.open(path) as file:
        system = _read_system(file)
        task = read_task(file, len(system.loads.actuators), len(system.loads.outputs))
        groups = file.array("groups", "groups", kind=str).tolist() if file.version > 2 else []
        if "nonlinear" in groups:
            record = read_nonlinear(file, system, task)
            return replace(record, **_read_shared(file, groups, task, record.size))
        to_modes, basis_id = file.array("to_modes", "modes", "modes"), file.scalar("basis_id", str)
        certificate = _read_certificate(file, system, to_modes)
        grid = read_times(file, "grid")
        file.require(np.array_equal(grid[[0, -1]], task.breaks[[0, -1]]), "grid has other ends")
        guess = read_piecewise(file, "guess", "controls", task.breaks)
        family = coarser = None
        if "coarser" in groups:
            rows = file.array("coarser_rows", "coarser", "modes")
            coarser = Coarser(rows, read_size(file, "coarser_ratio"))
        if "family" in groups:
            family = read_family(file, system.symmetric, task.layout.moving)
        return ModelRecord(
            reduced=ReducedProblem(system, certificate, task),
            to_modes=to_modes,
            grid=grid,
            guess=guess,
            basis_id=basis_id,
            family=family,
            coarser=coarser,
            **_read_shared(file, groups, task, system.size),
        )


def _system_arrays(system: DenseSystem) -> dict[str, Any]:
    return {
        "stiffness": system.stiffness,
        "observation": system.observation,
        "terminal": system.terminal,
        "actuators": system.loads.actuators,
        "source": system.loads.source,
        "target": system.loads.target,
        "terminal_target": system.loads.terminal_target,
        "outputs": system.loads.outputs,
        "initial": system.initial,
        "symmetric": system.symmetric,
    }


def _read_system(file: Archive) -> DenseSystem:
    return DenseSystem(
        stiffness=file.array("stiffness", "modes", "modes"),
        observation=file.array("observation", "modes", "modes"),
        terminal=file.array("terminal", "modes", "modes"),
        loads=Loads(
            actuators=file.array("actuators", "controls", "modes"),
            source=file.array("source", "sources", "modes"),
            target=file.array("target", "targets", "modes"),
            terminal_target=file.array("terminal_target", 1, "modes"),
            outputs=file.array("outputs", "outputs", "modes") if file.version > 1 else np.zeros(0),
        ),
        initial=file.array("initial", "modes"),
        symmetric=file.scalar("symmetric", bool),
    )


def _certificate_arrays(certificate: Certificate) -> dict[str, Any]:
    images, constants = certificate.riesz_coordinates, certificate.constants
    return {
        **{f"{norm}_{term}": images[norm][term] for norm, term in _IMAGES},
        "constant_shift": constants.shift,
        "constant_decay": constants.decay,
        "constant_observation": constants.observation,
        "constant_terminal": constants.terminal,
        "constant_plain": constants.plain,
        "constant_noise": constants.noise,
    }


def _read_certificate(file: Archive, system: DenseSystem, to_modes: np.ndarray) -> Certificate:
    images: dict[str, dict[str, np.ndarray]] = {norm: {} for norm in _NORMS}
    for norm, term in _IMAGES:
        if term == "outputs" and file.version == 1:
            images[norm][term] = images[norm]["mass"][:0]
        else:
            images[norm][term] = file.array(f"{norm}_{term}", _TERM_ROWS[term], norm)
    if file.version == 1:
        plain = _recovered_plain(file, system, to_modes @ to_modes.T)
    else:
        plain = read_size(file, "constant_plain", positive=True)
    constants = Constants(
        shift=read_size(file, "constant_shift", positive=True),
        decay=read_size(file, "constant_decay"),
        observation=read_size(file, "constant_observation"),
        terminal=read_size(file, "constant_terminal"),
        plain=plain,
        noise=read_size(file, "constant_noise"),
    )
    return Certificate(images, constants, system.symmetric)


def _recovered_plain(file: Archive, system: DenseSystem, gram: np.ndarray) -> float:
    """An estimate of `Constants.plain`, which version 1 lacks.

    ``gram`` is the L² product on the basis, or above it. It cannot show the capacity where the
    basis does not reach, but a cost that looks like that product has a constant for the whole mesh.
    """
    if system.size == 0:
        return 1.0
    least, most = np.linalg.eigvalsh(gram)[[0, -1]]
    found = [most * (1 + 1e-8)] if most - least < 1e-8 * most else []
    for name, matrix in (("observation", system.observation), ("terminal", system.terminal)):
        factor = np.trace(matrix) / np.trace(gram)
        if factor > 0 and np.abs(matrix / factor - gram).max() < 1e-8 * most:
            found.append(read_size(file, f"constant_{name}") / factor)
    return float(max(found, default=2 * most))
