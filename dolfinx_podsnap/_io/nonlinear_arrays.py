"""A nonlinear model's equations, to and from the optional group ``nonlinear`` of the model file.

Each formula is stored as a list of named operations and numbers, so a file holds no code.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._dense.model.dense import DenseSystem
from .._dense.model.formula import ARGUMENT, Formula
from .._dense.model.task import Task
from .._dense.nonlinear.equations import Forcing, ReducedEquations
from .._dense.nonlinear.model import ReducedModel
from .._dense.nonlinear.record import NonlinearRecord
from .._dense.nonlinear.terms import DRIVE, Integrand, Slope, Term
from .archive import Archive
from .checked_arrays import piecewise_arrays, read_piecewise, read_size


def nonlinear_arrays(record: NonlinearRecord) -> dict[str, Any]:
    equations, forcing = record.model.equations, record.model.forcing
    arrays = {
        "nonlinear_mass": equations.mass,
        "nonlinear_stiffness": equations.stiffness,
        "nonlinear_loads": equations.loads,
        "nonlinear_lengths": equations.lengths,
        "nonlinear_level": float(equations.level),
        "nonlinear_owners": forcing.owners,
        "nonlinear_driving_pairs": np.array(forcing.driving_pairs, dtype=int),
        "nonlinear_counts": [
            len(each) for each in (forcing.profiles, forcing.timing, equations.terms)
        ],
        "nonlinear_samples": record.samples,
        "nonlinear_volume": float(record.volume),
        "nonlinear_per_reading": record.per_reading,
        "nonlinear_weight": float(record.weight),
        **piecewise_arrays("nonlinear_drives", forcing.drives),
        **piecewise_arrays("nonlinear_state", record.state),
        **piecewise_arrays("nonlinear_control", record.control),
    }
    for name, functions in (("profile", forcing.profiles), ("timing", forcing.timing)):
        for number, function in enumerate(functions):
            arrays |= piecewise_arrays(f"nonlinear_{name}_{number}", function)
    for number, term in enumerate(equations.terms):
        arrays |= {f"term_{number}_{name}": each for name, each in _term_arrays(term).items()}
    return arrays


def _term_arrays(term: Term) -> dict[str, Any]:
    integrand = term.integrand
    arrays = {
        "name": integrand.name,
        "material": integrand.material,
        "slopes": np.array(integrand.slopes, dtype=int).reshape(-1, 3),
        "positive": np.array(integrand.positive, dtype=int),
        "has_enthalpy": integrand.gain is not None,
        "weights": term.weights,
        "fields": term.fields,
        "basis": term.basis,
        "tests": term.tests,
        "level": term.level,
    }
    formulas = {"fluxes": integrand.fluxes, "derivatives": integrand.derivatives}
    for name, formula in (
        formulas | ({"enthalpy": integrand.gain} if integrand.gain else {})
    ).items():
        arrays |= {f"{name}_{key}": values for key, values in formula.to_arrays().items()}
        arrays[f"{name}_tables"] = len(formula.tables)
    return arrays


def read_nonlinear(file: Archive, system: DenseSystem, task: Task) -> NonlinearRecord:
    """The record without its optional plan and accuracy."""
    span, walls = task.breaks, task.layout.moving + len(task.layout.controlled)
    profiles, timings, terms = file.array("nonlinear_counts", 3, kind=int)

    def functions(name: str, count: int) -> list[Any]:
        names = (f"nonlinear_{name}_{number}" for number in range(count))
        return [read_piecewise(file, each, f"size of {each}", span) for each in names]

    forcing = Forcing(
        profiles=functions("profile", profiles),
        owners=file.array("nonlinear_owners", "loads", kind=int),
        drives=read_piecewise(file, "nonlinear_drives", "drives", span),
        timing=functions("timing", timings),
        walls=walls,
        driving_pairs=tuple(file.array("nonlinear_driving_pairs", "drives", kind=int).tolist()),
    )
    file.require(
        len(forcing.profiles) >= 2 + walls
        and sum(each.size for each in forcing.profiles) == len(forcing.owners)
        and np.isin(forcing.owners, range(-1, task.bounds.size)).all()
        and np.isin(forcing.driving_pairs, range(task.source.pairs)).all(),
        "the profiles of the nonlinear loads do not fit their owners",
    )
    drives = task.bounds.size + forcing.drives.size
    equations = ReducedEquations(
        walls=walls,
        mass=file.array("nonlinear_mass", "modes", "modes"),
        stiffness=file.array("nonlinear_stiffness", "modes", "modes"),
        loads=file.array("nonlinear_loads", "loads", "modes"),
        terms=[_read_term(file, f"term_{number}", drives) for number in range(terms)],
        initial=system.initial,
        lengths=file.array("nonlinear_lengths", "modes"),
        level=read_size(file, "nonlinear_level"),
    )
    return NonlinearRecord(
        model=ReducedModel(equations=equations, forcing=forcing, system=system, task=task),
        state=read_piecewise(file, "nonlinear_state", "modes", span),
        control=read_piecewise(file, "nonlinear_control", "controls", span),
        samples=file.array("nonlinear_samples", "samples", system.size + 1),
        volume=read_size(file, "nonlinear_volume", positive=True),
        per_reading=file.array("nonlinear_per_reading", "sensors"),
        weight=read_size(file, "nonlinear_weight"),
        basis_id=file.scalar("basis_id", str),
    )


def _read_term(file: Archive, name: str, drives: int) -> Term:
    features, points = f"features of {name}", f"points of {name}"
    level = file.array(f"{name}_level", features, points)
    fields = file.array(f"{name}_fields", f"fields of {name}", points)
    slopes = file.array(f"{name}_slopes", f"slopes of {name}", 3, kind=int)
    positive = file.array(f"{name}_positive", f"signs of {name}", kind=int)
    ends = [[DRIVE + 1, len(level), drives if by == DRIVE else len(level)] for by in slopes[:, 0]]
    file.require(
        ((slopes >= 0) & (slopes < np.reshape(ends, (-1, 3)))).all()
        and np.isin(positive, range(len(slopes))).all(),
        f"{name}_slopes refers to what the term does not have",
    )

    def formula(part: str, results: int) -> Formula:
        arguments = 1 + drives + len(fields) + 2 * len(level)
        return _read_formula(file, f"{name}_{part}", arguments, results)

    fluxes = formula("fluxes", len(level))
    integrand = Integrand(
        name=file.scalar(f"{name}_name", str),
        fluxes=fluxes,
        adjoint_fluxes=None,
        derivatives=formula("derivatives", len(slopes)),
        slopes=[Slope(*row) for row in slopes.tolist()],
        material=file.scalar(f"{name}_material", str),
        positive=positive.tolist(),
        gain=formula("enthalpy", 1) if file.scalar(f"{name}_has_enthalpy", bool) else None,
    )
    return Term(
        integrand=integrand,
        weights=file.array(f"{name}_weights", points),
        typical=np.zeros_like(level),
        fields=fields,
        basis=file.array(f"{name}_basis", features, points, "modes"),
        tests=file.array(f"{name}_tests", features, points, "modes"),
        level=level,
    )


def _read_formula(file: Archive, name: str, arguments: int, results: int) -> Formula:
    steps = f"steps of {name}"
    arrays = {
        "operations": file.array(f"{name}_operations", steps, kind=str),
        "operands": file.array(f"{name}_operands", steps, 3, kind=int),
        "numbers": file.array(f"{name}_numbers", f"numbers of {name}"),
        "results": file.array(f"{name}_results", results, kind=int),
    }
    for table in range(file.scalar(f"{name}_tables", int)):
        sizes = [f"{size} of {name}_{table}" for size in ("knots", "terms", "pieces")]
        arrays[f"knots_{table}"] = file.array(f"{name}_knots_{table}", sizes[0])
        arrays[f"coefficients_{table}"] = file.array(f"{name}_coefficients_{table}", *sizes[1:])
    read = arrays["operands"][arrays["operations"] == ARGUMENT, 0]
    file.require((read < arguments).all(), f"{name} reads an argument that it does not have")
    try:
        return Formula.from_arrays(arrays)
    except ValueError as error:
        file.require(False, f"{name} is no formula. {str(error).removesuffix('.')}")
        raise
