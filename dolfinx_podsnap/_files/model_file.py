"""The model file. docs/reuse.md describes its arrays.

Later releases must read every earlier version, so each array is named here and not derived
from the classes that hold it. A change of meaning or layout needs a new version.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._bound.certificate import Certificate, Constants
from .._reduced.model import ModelRecord
from .._reduced.problem import ReducedProblem
from .._system.dense import DenseSystem
from .._system.system import Loads
from .archive import Archive, Format
from .atomic import FilePath
from .checked_arrays import piecewise_arrays, read_piecewise, read_size, read_times
from .task_arrays import read_task, task_arrays

_FORMAT = Format("model", version=2)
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
}


def write_model(model: ModelRecord, path: FilePath) -> None:
    with _FORMAT.create(path) as add:
        add({"basis_id": model.basis_id, "to_modes": model.to_modes, "grid": model.grid})
        add(piecewise_arrays("guess", model.guess))
        add(_system_arrays(model.reduced.system))
        add(_certificate_arrays(model.reduced.certificate))
        add(task_arrays(model.reduced.task))


def read_model(path: FilePath) -> ModelRecord:
    with _FORMAT.open(path) as file:
        system = _read_system(file)
        certificate = _read_certificate(file, system.symmetric)
        task = read_task(file, len(system.loads.actuators), len(system.loads.outputs))
        to_modes, basis_id = file.array("to_modes", "modes", "modes"), file.scalar("basis_id", str)
        grid = read_times(file, "grid")
        file.require(np.array_equal(grid[[0, -1]], task.breaks[[0, -1]]), "grid has other ends")
        guess = read_piecewise(file, "guess", "controls", task.breaks)
    return ModelRecord(ReducedProblem(system, certificate, task), to_modes, grid, guess, basis_id)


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
    images, constants = certificate.images, certificate.constants
    return {
        **{f"{norm}_{term}": images[norm][term] for norm in _NORMS for term in _TERM_ROWS},
        "constant_shift": constants.shift,
        "constant_decay": constants.decay,
        "constant_observation": constants.observation,
        "constant_terminal": constants.terminal,
        "constant_noise": constants.noise,
    }


def _read_certificate(file: Archive, symmetric: bool) -> Certificate:
    images = {
        norm: {term: file.array(f"{norm}_{term}", rows, norm) for term, rows in _TERM_ROWS.items()}
        for norm in _NORMS
    }
    constants = Constants(
        shift=read_size(file, "constant_shift", positive=True),
        decay=read_size(file, "constant_decay"),
        observation=read_size(file, "constant_observation"),
        terminal=read_size(file, "constant_terminal"),
        noise=read_size(file, "constant_noise"),
    )
    return Certificate(images, constants, symmetric)
