"""The virtual sensor: every reading of a plant, from the few that are measured."""

from __future__ import annotations

from typing import Any

from .._io.atomic import FilePath
from .._util.threads import one_thread
from .arguments import read_controls
from .export import export
from .export.unit import estimator_unit
from .kalman import KalmanFilter
from .plant import Plant, check_plant


class Estimator:
    """A Kalman filter on a plant, with an unknown offset on each input that drifts.

    It starts from the model's initial state, and keeps its own state and clock. It needs no
    DOLFINx, and is not collective.

    Args:
        plant: The `Plant`, which is not changed.
        measured: The names of the sensors that are read.
        noise: The standard deviation of a reading: one number, or one for each measured sensor.
        drift: By the name of an input, the standard deviation of its offset's change in one step.
            A sensor's name gives that sensor an offset. By default there is one offset for each
            measured sensor, on the inputs first, which is found within a few steps.
    """

    def __init__(self, plant: Plant, *, measured: Any, noise: Any, drift: Any = None) -> None:
        self._sampled = check_plant(plant).sampled
        with one_thread():
            self._filter = KalmanFilter(
                plant.system, plant.sampled, measured=measured, noise=noise, drift=drift
            )

    def __repr__(self) -> str:
        return (
            f"<Estimator that reads {self._filter.measured_names}, "
            f"with offsets on {list(self._filter.disturbances.names)}>"
        )

    def step(self, controls: Any, readings: Any, data: Any = None) -> dict[str, float]:
        """Return every sensor's estimate by name, at the end of the step that has just ended.

        Args:
            controls, data: Those of that step, as for `Plant.step`.
            readings: The measured sensors at its end, in a list or by name. NaN is skipped.
        """
        kalman = self._filter
        values = read_controls(controls, kalman.stepper.inputs.controls)
        kalman.update(values, kalman.stepper.read_data(data), kalman.read(readings))
        return kalman.estimates()

    @property
    def deviations(self) -> dict[str, float]:
        """The standard deviation of each sensor's estimate, if ``noise`` and ``drift`` are true."""
        return self._filter.deviations()

    @property
    def offsets(self) -> dict[str, float]:
        """The estimate of what has to be added to each input that drifts."""
        return self._filter.estimated_offsets()

    def reset(self) -> None:
        """Go back to the initial state and the first time."""
        self._filter.reset()

    def export(self, path: FilePath) -> None:
        """Write C99 to a ``.c`` file and its header, or an FMI 2.0 unit to a ``.fmu`` file."""
        export(path, estimator_unit(self._filter, self._sampled))
