"""Optimal control of heat problems in DOLFINx by POD, with a guaranteed error bound.

Saved models need only NumPy and SciPy, so the names that need DOLFINx load on first use.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._basics.errors import ConvergenceError, InfeasibleError, ToleranceError
from ._objects.model import Model, load_model
from ._objects.sensor import Sensor
from ._objects.solution import Solution
from ._time.series import TimeSeries

if TYPE_CHECKING:
    from ._algorithms.adaptive import solve
    from ._algorithms.analysis import error_terms, perturbation
    from ._algorithms.coarse import locate_snapshots
    from ._algorithms.full import solve_full
    from ._algorithms.mesh_error import mesh_error
    from ._algorithms.once import solve_once
    from ._algorithms.pod import pod
    from ._algorithms.simulate import simulate
    from ._objects.basis import load_basis
    from ._objects.problem import ControlProblem, zero_boundary
    from ._problem.lookup import lookup

__version__ = "0.1.0"

__all__ = [
    "ControlProblem",
    "ConvergenceError",
    "InfeasibleError",
    "Model",
    "Sensor",
    "Solution",
    "TimeSeries",
    "ToleranceError",
    "error_terms",
    "load_basis",
    "load_model",
    "locate_snapshots",
    "lookup",
    "mesh_error",
    "perturbation",
    "plot",
    "pod",
    "simulate",
    "solve",
    "solve_full",
    "solve_once",
    "zero_boundary",
]

_NEEDS_DOLFINX = {
    "ControlProblem": "._objects.problem",
    "zero_boundary": "._objects.problem",
    "solve": "._algorithms.adaptive",
    "simulate": "._algorithms.simulate",
    "solve_once": "._algorithms.once",
    "solve_full": "._algorithms.full",
    "locate_snapshots": "._algorithms.coarse",
    "mesh_error": "._algorithms.mesh_error",
    "pod": "._algorithms.pod",
    "error_terms": "._algorithms.analysis",
    "perturbation": "._algorithms.analysis",
    "load_basis": "._objects.basis",
    "lookup": "._problem.lookup",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name not in _NEEDS_DOLFINX:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        for module in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"):
            import_module(module)
        import_module("._releases", __name__).check_release()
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
