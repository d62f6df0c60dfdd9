"""A model's parameters, to and from the optional group ``family`` of the model file."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._dense.error.certificate import Constants
from .._dense.model.formula import Formula
from .._dense.parametric.cone import Cone
from .._dense.parametric.family import Coercivity, Family
from .._dense.parametric.ranges import Ranges
from .._dense.parametric.system import Affine, Factors, ParametricSystem
from .archive import Archive
from .checked_arrays import read_size

_ROWS: dict[str, int | str] = {
    "mass": "modes",
    "stiffness": "modes",
    "observation": "modes",
    "terminal": "modes",
    "actuators": "controls",
    "source": "sources",
    "target": "targets",
    "terminal_target": 1,
    "outputs": "outputs",
}
_CONSTANTS = ("shift", "observation", "terminal", "plain", "noise")


def family_arrays(family: Family) -> dict[str, Any]:
    factors, coercivity = family.system.factors, family.coercivity
    arrays = {
        "names": np.array(factors.ranges.names, dtype=str),
        "low": factors.ranges.low,
        "high": factors.ranges.high,
        "values": family.values,
        "tables": len(factors.formula.tables),
        **{f"formula_{name}": array for name, array in factors.formula.to_arrays().items()},
        "cone": coercivity.cone.generators,
        "cone_sizes": coercivity.cone.sizes,
        "fixed_energy": coercivity.energy,
        "fixed_mass": coercivity.mass,
        **{f"constant_{name}": float(getattr(family.constants, name)) for name in _CONSTANTS},
        "dropped_source": family.dropped_source,
        "dropped_target": float(family.dropped_target),
        "final_lifts": family.final_lifts,
    }
    for name, term in family.system.terms.items():
        arrays |= {f"factors_{name}": term.factors, name: term.parts}
    for norm, terms in family.coordinates.items():
        arrays |= {f"{norm}_{name}": term.parts for name, term in terms.items()}
    return {f"family_{name}": array for name, array in arrays.items()}


def read_family(file: Archive, symmetric: bool, moving: int) -> Family:
    """``moving`` is the number of prescribed Dirichlet values."""
    factors = _read_factors(file)
    count, ranges = 1 + len(factors.formula.results), factors.ranges
    values = file.array("family_values", len(ranges))
    is_inside = (ranges.low <= values) & (values <= ranges.high) & (ranges.low < ranges.high)
    file.require(is_inside.all(), "family_values lies outside its ranges")
    terms = {}
    for name, rows in (_ROWS | {"initial": 1}).items():
        own = file.array(f"family_factors_{name}", f"parts of {name}", kind=int)
        file.require(len(own) and np.isin(own, range(count)).all(), f"{name} has no such factor")
        terms[name] = Affine(own, file.array(f"family_{name}", len(own), rows, "modes"))

    def coordinates(norm: str, name: str, like: str) -> Affine:
        own, width = terms[like].factors, f"family {norm}"
        return Affine(own, file.array(f"family_{norm}_{name}", len(own), _ROWS[like], width))

    energy = {name: coordinates("energy", name, name) for name in _ROWS}
    if not symmetric:
        energy["transposed"] = coordinates("energy", "transposed", "stiffness")
    in_strong = (name for name in _ROWS if name not in ("stiffness", "observation"))
    strong = {name: coordinates("strong", name, name) for name in in_strong}
    parts = len(terms["stiffness"].factors) + len(terms["mass"].factors)
    cone = Cone(
        file.array("family_cone", "generators", parts), file.array("family_cone_sizes", parts)
    )
    is_sound = len(cone.generators) and cone.generators.any(axis=1).all() and (cone.sizes > 0).all()
    file.require(is_sound, "family_cone is degenerate")
    sizes = {n: read_size(file, f"family_constant_{n}", positive=n == "shift") for n in _CONSTANTS}
    return Family(
        system=ParametricSystem(factors, terms, symmetric),
        values=values,
        coordinates={"energy": energy, "strong": strong},
        coercivity=Coercivity(
            cone=cone,
            energy=file.array("family_fixed_energy", parts),
            mass=file.array("family_fixed_mass", parts),
        ),
        constants=Constants(decay=0.0, **sizes),
        dropped_source=np.abs(file.array("family_dropped_source", count)),
        dropped_target=read_size(file, "family_dropped_target"),
        final_lifts=file.array("family_final_lifts", moving),
    )


def _read_factors(file: Archive) -> Factors:
    names = file.array("family_names", "parameters", kind=str)
    low, high = (file.array(f"family_{end}", "parameters") for end in ("low", "high"))
    arrays = {
        "operations": file.array("family_formula_operations", "family steps", kind=str),
        "operands": file.array("family_formula_operands", "family steps", 3, kind=int),
        "numbers": file.array("family_formula_numbers", "family numbers"),
        "results": file.array("family_formula_results", "family results", kind=int),
    }
    for k in range(file.scalar("family_tables", int)):
        arrays[f"knots_{k}"] = file.array(f"family_formula_knots_{k}", f"knots {k}")
        shape = f"degrees {k}", f"pieces {k}"
        arrays[f"coefficients_{k}"] = file.array(f"family_formula_coefficients_{k}", *shape)
    try:
        formula = Formula.from_arrays(arrays)
        formula(list(low))
    except (ValueError, IndexError) as error:
        file.require(False, f"family_formula is invalid ({error})")
    return Factors(Ranges(tuple(names.tolist()), low, high), formula)
