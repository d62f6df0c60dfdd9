"""The smallest linear plant in discrete time that reads like a model."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._api.objects.model import Model
from .._io.atomic import FilePath
from .._util import checks
from .._util.threads import one_thread
from .arguments import read_controls
from .export import export
from .export.unit import plant_unit
from .linear_model import linear_model
from .sampled import SampledModel
from .stepper import Stepper

# Unless an accuracy is asked for, a model is too rough if it may miss this share of the sweep.
_ROUGH = 0.01


class Plant:
    """A model with the fewest states that keep its sensors to ``accuracy``, stepped exactly.

    It needs no DOLFINx, and is not collective.

    Args:
        model: A `Model`, from any call or from a file.
        step: The length of a step, over which the controls are held.
        accuracy: In the sensors' units. By default it is the model's own, or else a thousandth of
            the range that the readings sweep.
        at: For a nonlinear model, the time at which it is linearised. The plant starts there.

    Attributes:
        A, B, C, D: The arrays of ``x[k+1] = A x[k] + B w[k]`` and ``readings = C x + D w``.
        inputs, outputs: The names of the entries of w, as in `Model.state_space`, and of the
            sensors.
        initial: x at the start.
        dt: The length of a step.
        error: An estimate of the greatest distance of any reading from the model's, at any step,
            for any controls within their bounds.
        model_error: An estimate of the model's own distance from the mesh, or None.

    Warns:
        UserWarning: The model itself may be too rough for the accuracy.
    """

    def __init__(
        self, model: Model, *, step: float, accuracy: float | None = None, at: float | None = None
    ) -> None:
        self.dt = checks.positive("step", step)
        asked = None if accuracy is None else checks.positive("accuracy", accuracy)
        with one_thread():
            linear = linear_model(model, at)
            self.sampled = sampled = SampledModel(linear, self.dt)
            self.accuracy = asked or sampled.default_accuracy
            self.inputs, self.outputs = list(linear.space.inputs), list(linear.space.outputs)
            sweeps = np.full(len(self.outputs), sampled.sweep)
            small = sampled.truncated(sampled.system, sweeps, self.accuracy)
            swings = np.ptp(sampled.ranges(sampled.system, sweeps), axis=0)
            swings[linear.task.bounds.size :] = [np.ptp(x.values) for x in sampled.inputs.columns]
            errors = linear.sensor_errors(swings / 2, np.pi / self.dt)
        self.system, self.error = small.system, small.error
        self.model_error = None if errors is None else float(errors.max(initial=0))
        self.A, self.C = self.system.A.copy(), self.system.C.copy()
        self.initial = self.system.initial.copy()
        self.B, self.D = (x[:, : len(self.inputs)].copy() for x in (self.system.B, self.system.D))
        self._stepper = Stepper(self.system, sampled.inputs)
        if errors is not None and errors.max(initial=0) > (asked or _ROUGH * sampled.sweep):
            warnings.warn(
                f"The model itself is too rough to show an accuracy of {self.accuracy:.2g}: its "
                f"sensor {self.outputs[errors.argmax()]!r} may be {errors.max():.2g} from the "
                "mesh. Make the model by dolfinx_podsnap.reduce(problem, accuracy=...).",
                stacklevel=2,
            )

    def __repr__(self) -> str:
        return (
            f"<Plant of {self.size} states with a step of {self.dt:g}, whose readings are within "
            f"an estimated error of {self.error:.2g} of its model's>"
        )

    @property
    def size(self) -> int:
        """The number of states."""
        return self.system.size

    @property
    def time(self) -> float:
        """The end of the last step."""
        return self.sampled.clock.start + self._stepper.count * self.dt

    @property
    def readings(self) -> np.ndarray:
        """The sensors' values at `time`."""
        return self._stepper.readout @ self._stepper.vector

    def data(self, t: Any) -> np.ndarray:
        """The entries of w after the controls, at one time or many. Past T they are those of T."""
        return self.sampled.model.data(checks.real_array("t", t))

    def step(self, controls: Any, data: Any = None) -> np.ndarray:
        """Hold the controls for one step, and return the readings at its end.

        Args:
            controls: One number for each, in a list or by name.
            data: Measured sources or Dirichlet values for this step, by their names in ``inputs``.
                The others, and any that is NaN, follow the problem's own profiles.
        """
        stepper = self._stepper
        stepper.advance(read_controls(controls, stepper.inputs.controls), stepper.read_data(data))
        return self.readings

    def reset(self) -> None:
        """Go back to the initial state and the first time."""
        self._stepper.reset()

    def export(self, path: FilePath) -> None:
        """Write C99 to a ``.c`` file and its header, or an FMI 2.0 unit to a ``.fmu`` file."""
        export(path, plant_unit(self._stepper, self.sampled))


def check_plant(plant: Any) -> Plant:
    if not isinstance(plant, Plant):
        advice = " Make one by Plant(model, step=...)." * isinstance(plant, Model)
        raise TypeError(f"plant must be a Plant, not a {type(plant).__name__}.{advice}")
    return plant
