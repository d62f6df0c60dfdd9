"""Optimal control of heat problems in DOLFINx by POD, with a guaranteed error bound.

Saved models need only NumPy and SciPy, so the names that need DOLFINx load on first use.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._api.objects.calibration import Calibration
from ._api.objects.control import Control
from ._api.objects.loading import load_model
from ._api.objects.model import Model
from ._api.objects.quantities import Actuator, Region
from ._api.objects.sensor import Sensor
from ._api.objects.solution import Simulation, Solution
from ._dense.linear.state_space import StateSpace
from ._dense.specification.objectives import Energy, Peak, Time
from ._dense.time.series import TimeSeries
from ._runtime.controller import Controller
from ._runtime.estimator import Estimator
from ._runtime.plant import Plant
from ._util.errors import ConvergenceError, InfeasibleError, ToleranceError

if TYPE_CHECKING:
    from ._api.calls.analysis import error_terms, perturbation
    from ._api.calls.calibrate import calibrate
    from ._api.calls.coarse import locate_snapshots
    from ._api.calls.full import solve_full
    from ._api.calls.mesh_error import mesh_error
    from ._api.calls.once import solve_once
    from ._api.calls.plan import plan
    from ._api.calls.pod import pod
    from ._api.calls.reduce import reduce
    from ._api.calls.simulate import simulate
    from ._api.calls.solve import solve
    from ._api.objects.basis import Basis, load_basis
    from ._api.objects.location import Location
    from ._api.objects.mesh_error import MeshError
    from ._api.objects.problem import ControlProblem, zero_boundary
    from ._mesh.statement.lookup import lookup
    from ._paper.analysis import ErrorTerms, Perturbation

__version__ = "0.2.0"

__all__ = [
    "Actuator",
    "Basis",
    "Calibration",
    "Control",
    "ControlProblem",
    "Controller",
    "ConvergenceError",
    "Energy",
    "ErrorTerms",
    "Estimator",
    "InfeasibleError",
    "Location",
    "MeshError",
    "Model",
    "Peak",
    "Perturbation",
    "Plant",
    "Region",
    "Sensor",
    "Simulation",
    "Solution",
    "StateSpace",
    "Time",
    "TimeSeries",
    "ToleranceError",
    "calibrate",
    "error_terms",
    "load_basis",
    "load_model",
    "locate_snapshots",
    "lookup",
    "mesh_error",
    "perturbation",
    "plan",
    "plot",
    "pod",
    "reduce",
    "simulate",
    "solve",
    "solve_full",
    "solve_once",
    "zero_boundary",
]

_NEEDS_DOLFINX = {
    "Basis": "._api.objects.basis",
    "Location": "._api.objects.location",
    "MeshError": "._api.objects.mesh_error",
    "ErrorTerms": "._paper.analysis",
    "Perturbation": "._paper.analysis",
    "ControlProblem": "._api.objects.problem",
    "zero_boundary": "._api.objects.problem",
    "plan": "._api.calls.plan",
    "solve": "._api.calls.solve",
    "simulate": "._api.calls.simulate",
    "reduce": "._api.calls.reduce",
    "calibrate": "._api.calls.calibrate",
    "solve_once": "._api.calls.once",
    "solve_full": "._api.calls.full",
    "locate_snapshots": "._api.calls.coarse",
    "mesh_error": "._api.calls.mesh_error",
    "pod": "._api.calls.pod",
    "error_terms": "._api.calls.analysis",
    "perturbation": "._api.calls.analysis",
    "load_basis": "._api.objects.basis",
    "lookup": "._mesh.statement.lookup",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name not in _NEEDS_DOLFINX:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        for module in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"):
            import_module(module)
        import_module("._mesh.releases", __name__).check_release()
    except (ImportError, RuntimeError) as error:
        cause = error

        def unavailable(*args: Any, **kwargs: Any) -> Any:
            raise ImportError(
                f"{name} needs DOLFINx 0.9, 0.10 or 0.11 with petsc4py and slepc4py ({cause}). In "
                'a clone of dolfinx_podsnap, run pip install ".[wheels]" on Linux x86-64, or conda '
                "env create -f environment.yml."
            ) from cause

        return unavailable
    globals()[name] = getattr(import_module(_NEEDS_DOLFINX[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
