"""Keeping the ranks in step, errors included."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from ..._util.checkpoints import checkpoint

T = TypeVar("T")


@contextmanager
def raise_on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises inside. The block must not communicate."""
    error: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt) as raised:
        if comm.size == 1:
            raise
        error = raised
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    if comm.rank == first and error is not None:
        raise error
    shared.add_note(f"Raised on rank {first}.")
    raise shared


def _portable(error: BaseException | None) -> BaseException:
    """The error itself if it survives pickling, or else its nearest kind that does."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        kinds = (ValueError, TypeError, OSError, ArithmeticError, LookupError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        return kind(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, compute: Callable[[], T]) -> T:
    """Compute on the first rank and share the result, so that all decide alike."""
    result = None
    with raise_on_all_ranks(comm):
        if comm.rank == 0:
            checkpoint()
            result = compute()
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def same_on_all_ranks(comm: MPI.Comm, compute: Callable[[], T], name: str = "A function of t") -> T:
    """Compute on every rank, so that each checks its own input, and keep the first's result.

    If the numbers in the results differ, every rank warns that the input ``name`` does.
    """
    with raise_on_all_ranks(comm):
        result = compute()
    if comm.size == 1:
        return result
    first = comm.bcast(result)
    if comm.allreduce(_differ(result, first), op=MPI.LOR):
        warnings.warn(
            f"{name} differs between the ranks, and the first rank's values are used. Give every "
            "rank the same data: seed random numbers, and sum local results over the ranks.",
            stacklevel=2,
        )
    return first


def _differ(one: Any, other: Any) -> bool:
    """Compare the arrays in two nested records, up to round-off."""
    if is_dataclass(one) and type(one) is type(other):
        names = [field.name for field in fields(one)]
        return any(_differ(getattr(one, name), getattr(other, name)) for name in names)
    if isinstance(one, list | tuple):
        return len(one) != len(other) or any(map(_differ, one, other))
    if not isinstance(one, np.ndarray) or one.dtype.kind != "f":
        return False
    slack = 1e-12 * np.abs(one[np.isfinite(one)]).max(initial=0)
    return one.shape != np.shape(other) or not np.allclose(one, other, 0, slack, equal_nan=True)


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Sum an array over the ranks. On one rank the result is ``local`` itself, not a copy."""
    if comm.size == 1:
        return local
    summed = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def largest(comm: MPI.Comm, local: np.ndarray, initial: float = 0.0) -> float:
    return float(comm.allreduce(local.max(initial=initial), op=MPI.MAX))
