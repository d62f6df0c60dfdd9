"""The source of a problem with parameters, as ``Σ_q θ_q(μ) Σ_j f_j(t) F_qj``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import ufl

from ..._dense.model.profiles import Profiles
from ..._dense.model.task import Task
from ..._dense.parametric.system import Affine
from ..._dense.time.piecewise import Piecewise
from ..loads.loads import Load, LoadBuilder
from ..loads.operators import Operators
from ..statement.statement import Statement
from .splitting import FactorTable


def source_by_factor(
    operators: Operators,
    problem: Statement,
    table: FactorTable,
    stiffness: dict[int, ufl.Form],
    tol: float,
) -> dict[int, Load]:
    """Each factor's source, less what the lifts take through its ``stiffness``. Collective."""
    assembler, lifts, datum = operators.assembler, operators.lifts, problem.source
    zero = ufl.Form([])
    if isinstance(datum, list):
        forms = assembler.terms_of_a_sum([shape for _, shape in datum])
        pairs = [(profile, table.split("source", form)) for (profile, _), form in zip(datum, forms)]
        used = {factor for _, parts in pairs for factor in parts} | set(stiffness)
        sources = {q: [(profile, parts.get(q, zero)) for profile, parts in pairs] for q in used}
    else:
        is_ufl = isinstance(datum, ufl.Form | ufl.core.expr.Expr)
        sources = table.split("source", assembler.terms_of_a_sum([datum])[0] if is_ufl else datum)
    loads = {}
    for factor in sorted(sources.keys() | stiffness.keys()):
        own = replace(problem, source=sources.get(factor, zero))
        named = operators.matrices.forms | {"stiffness": stiffness.get(factor, zero)}
        matrices = replace(operators.matrices, forms=named)
        builder = LoadBuilder(own, assembler, matrices, lifts.steady, lifts.moving)
        loads[factor] = builder.source(tol)
    return loads


def joined(loads: dict[int, Load], task: Task) -> tuple[Affine, Profiles]:
    """The vectors F_qj, and the profiles f_j of all factors together.

    The factors share the profiles of the user's pairs and of the Dirichlet values, and then the
    number one, which takes all that is steady. Their other profiles follow, factor by factor.
    """
    first = next(iter(loads.values()))
    shared = task.dirichlet_block(first.profiles).stop
    functions = [first.profiles.function.part(slice(shared)), Piecewise.constant(task.breaks, 1.0)]
    errors = [first.profiles.errors[:, :shared], np.zeros((3, 1))]
    varying = [
        _varies(load.profiles) & (np.arange(len(load.vectors)) >= shared) for load in loads.values()
    ]
    ends = shared + 1 + np.cumsum([0, *map(np.count_nonzero, varying)])
    parts = np.zeros((len(loads), ends[-1], first.vectors.shape[1]))
    for part, load, varies, start, end in zip(parts, loads.values(), varying, ends, ends[1:]):
        levels = load.profiles.function.coefficients[0, 0] * ~varies
        part[:shared], part[shared] = load.vectors[:shared], levels[shared:] @ load.vectors[shared:]
        part[start:end] = load.vectors[varies]
        functions.append(load.profiles.function.part(varies))
        errors.append(load.profiles.errors[:, varies])
    profiles = Profiles(Piecewise.stack(functions), np.hstack(errors), pairs=first.profiles.pairs)
    return Affine(np.array(list(loads)), parts), profiles


def _varies(profiles: Profiles) -> np.ndarray:
    """For each profile, whether it is anything but an exact constant."""
    function = profiles.function
    change = function - Piecewise.constant(function.breaks, function.coefficients[0, 0])
    return change.coefficients.any(axis=(0, 1)) | profiles.errors.any(axis=0)
