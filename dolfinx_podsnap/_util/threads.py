"""Limits the threads of BLAS and OpenMP, which would compete with the ranks for the cores."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


def one_thread() -> AbstractContextManager[Any]:
    """Limit every BLAS, and OpenMP, to one thread, where threadpoolctl is installed.

    NumPy, SciPy and PETSc may each bring a pool, whose idle threads spin while another works.
    MUMPS may be built with OpenMP, and would then start a thread for each core on every rank.
    """
    controller = _controller("petsc4py.PETSc" in sys.modules)
    return nullcontext() if controller is None else controller.limit(limits=1)


@cache
def _controller(petsc_is_loaded: bool) -> Any:
    """Find the loaded thread pools, or return None without threadpoolctl.

    The search is slow and so is cached. The argument only repeats it once PETSc has been loaded.
    """
    try:
        from threadpoolctl import ThreadpoolController  # noqa: PLC0415  it is optional
    except ImportError:
        return None
    return ThreadpoolController()
