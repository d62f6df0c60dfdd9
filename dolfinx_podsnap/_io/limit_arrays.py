"""A task's limits, to and from the arrays of the model file."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._dense.constraints.limits import BUDGET, SIDES, Limit
from .._dense.time.approximate import Approximation
from .archive import Archive
from .checked_arrays import piecewise_arrays, read_piecewise, read_size


def limit_arrays(limits: tuple[Limit, ...]) -> dict[str, Any]:
    arrays: dict[str, Any] = {"limit_names": np.array([x.name for x in limits], dtype=str)}
    for number, limit in enumerate(limits):
        name = f"limit_{number}"
        arrays |= {
            f"{name}_sign": limit.sign,
            **piecewise_arrays(name, limit.profiles.function),
            f"{name}_deviation": limit.profiles.deviation,
            f"{name}_shapes": limit.shapes,
            f"{name}_places": limit.places,
            f"{name}_is_whole": bool(limit.is_whole),
            f"{name}_sweep": float(limit.sweep),
        }
        if limit.rows is not None:
            arrays[f"{name}_rows"] = limit.rows
    return arrays


def read_limits(file: Archive, span: np.ndarray, outputs: int) -> tuple[Limit, ...]:
    names = file.array("limit_names", "limits", kind=str).tolist()
    limits = tuple(_read(file, f"limit_{i}", name, span, outputs) for i, name in enumerate(names))
    file.require(len({(x.name, x.sign) for x in limits}) == len(limits), "a limit is there twice")
    return limits


def _read(file: Archive, prefix: str, name: str, span: np.ndarray, outputs: int) -> Limit:
    sign, profiles, rows = file.scalar(f"{prefix}_sign", int), f"profiles of {prefix}", None
    file.require(sign in SIDES, f"{prefix}_sign is neither -1 nor 1")
    function = read_piecewise(file, prefix, profiles, span)
    deviation = file.array(f"{prefix}_deviation", len(function.widths), profiles)
    file.require((deviation >= 0).all(), f"{prefix}_deviation is negative")
    if name != BUDGET:
        rows = file.array(f"{prefix}_rows", f"rows of {prefix}", kind=int)
        file.require(np.isin(rows, range(outputs)).all(), f"{prefix}_rows has no such reading")
    size = 1 if rows is None else len(rows)
    places = file.array(f"{prefix}_places", f"places of {prefix}", f"axes of {prefix}")
    file.require(len(places) in (0, size), f"{prefix}_places does not fit its rows")
    return Limit(
        name=name,
        sign=sign,
        rows=rows,
        profiles=Approximation(function, deviation),
        shapes=file.array(f"{prefix}_shapes", profiles, size),
        places=places,
        is_whole=file.scalar(f"{prefix}_is_whole", bool),
        sweep=read_size(file, f"{prefix}_sweep"),
    )
