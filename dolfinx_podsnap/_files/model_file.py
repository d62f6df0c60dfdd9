"""The model file. docs/reuse.md describes its arrays.

Later releases must read every earlier version, so each array is named here and not derived
from the classes that hold it. A change of meaning or layout needs a new version.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._bound.certificate import Certificate, Constants
from .._constraints.bounds import Bounds
from .._reduced.model import ModelRecord
from .._reduced.problem import ReducedProblem
from .._system.dense import DenseSystem
from .._system.system import Loads
from .._system.task import Profiles, Task
from .._time.piecewise import Piecewise
from .archive import Archive, Format
from .atomic import FilePath

_FORMAT = Format("model", version=1)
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
        add(_piecewise_arrays("guess", model.guess))
        add(_system_arrays(model.reduced.system))
        add(_certificate_arrays(model.reduced.certificate))
        add(_task_arrays(model.reduced.task))


def read_model(path: FilePath) -> ModelRecord:
    with _FORMAT.open(path) as file:
        system = _read_system(file)
        certificate = _read_certificate(file, system.symmetric)
        task = _read_task(file, controls=len(system.loads.actuators))
        to_modes, basis_id = file.array("to_modes", "modes", "modes"), file.scalar("basis_id", str)
        grid = _read_times(file, "grid")
        file.require(np.array_equal(grid[[0, -1]], task.breaks[[0, -1]]), "grid has other ends")
        guess = _read_piecewise(file, "guess", "controls", task.breaks)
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
        shift=_read_size(file, "constant_shift", positive=True),
        decay=_read_size(file, "constant_decay"),
        observation=_read_size(file, "constant_observation"),
        terminal=_read_size(file, "constant_terminal"),
        noise=_read_size(file, "constant_noise"),
    )
    return Certificate(images, constants, symmetric)


def _task_arrays(task: Task) -> dict[str, Any]:
    return {
        "breakpoints": task.breaks,
        "alpha": task.alpha,
        **_piecewise_arrays("bounds", task.bounds.limits),
        "bounds_present": task.bounds.present,
        "bounds_error": float(task.bounds.error),
        **_profile_arrays("source", task.source),
        **_profile_arrays("target", task.target),
        "cost_gram": task.target_gram,
        **_piecewise_arrays("cost_rest", task.target_energy),
        "cost_terminal": float(task.terminal_energy),
    }


def _read_task(file: Archive, controls: int) -> Task:
    breaks = _read_times(file, "breakpoints")
    limits = _read_piecewise(file, "bounds", 2 * controls, breaks)
    present = file.array("bounds_present", len(limits.widths), 2 * controls, kind=bool)
    return Task(
        breaks=breaks,
        alpha=_read_size(file, "alpha", positive=True),
        bounds=Bounds(limits, present, _read_size(file, "bounds_error")),
        source=_read_profiles(file, "source", "sources", breaks),
        target=_read_profiles(file, "target", "targets", breaks),
        target_gram=file.array("cost_gram", "targets", "targets"),
        target_energy=_read_piecewise(file, "cost_rest", 1, breaks),
        terminal_energy=file.scalar("cost_terminal"),
    )


def _profile_arrays(name: str, profiles: Profiles) -> dict[str, Any]:
    return {
        **_piecewise_arrays(name, profiles.function),
        f"{name}_error": profiles.error,
        f"{name}_dropped": float(profiles.dropped),
        f"{name}_pairs": profiles.pairs,
    }


def _read_profiles(file: Archive, name: str, size: str, span: np.ndarray) -> Profiles:
    function = _read_piecewise(file, name, size, span)
    error, pairs = file.array(f"{name}_error", size), file.scalar(f"{name}_pairs", int)
    file.require((error >= 0).all(), f"{name}_error is negative")
    file.require(0 <= pairs <= function.size, f"{name}_pairs is out of range")
    return Profiles(function, error, _read_size(file, f"{name}_dropped"), pairs)


def _piecewise_arrays(name: str, function: Piecewise) -> dict[str, Any]:
    return {f"{name}_breaks": function.breaks, f"{name}_coefficients": function.coefficients}


def _read_piecewise(file: Archive, name: str, size: int | str, span: np.ndarray) -> Piecewise:
    breaks = _read_times(file, f"{name}_breaks")
    file.require(breaks[0] <= span[0] and breaks[-1] >= span[-1], f"{name}_breaks ends too soon")
    coefficients = file.array(f"{name}_coefficients", len(breaks) - 1, f"terms of {name}", size)
    file.require(coefficients.shape[1] > 0, f"{name}_coefficients is empty")
    return Piecewise(breaks, coefficients)


def _read_times(file: Archive, name: str) -> np.ndarray:
    times = file.array(name, f"length of {name}")
    file.require(len(times) > 1 and (np.diff(times) > 0).all(), f"{name} does not increase")
    return times


def _read_size(file: Archive, name: str, *, positive: bool = False) -> float:
    value = file.scalar(name)
    file.require(value > 0 if positive else value >= 0, f"{name} cannot be {value:g}")
    return value
