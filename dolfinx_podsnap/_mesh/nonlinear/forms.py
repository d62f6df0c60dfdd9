"""A problem's forms, sorted into what is fixed and what varies with the state or with time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.time.series import TimeSeries
from ..forms.assembler import Assembler, substitute
from ..statement.lowering import holds, lowered
from ..statement.quadrature import by_rule
from ..statement.statement import Statement
from .enthalpy import gained
from .slopes import with_finite_slopes


@dataclass(frozen=True)
class Symbols:
    """What stands for the moving quantities, in place of the user's ``state`` and ``time``.

    Attributes:
        fields: The state and its rate, then the adjoint and its rate.
        drives: The controls, and then the profiles of the source's pairs that hold the state.
            A spare entry keeps it from being empty.
    """

    fields: tuple[fem.Function, ...]
    clock: fem.Constant
    drives: fem.Constant


@dataclass(frozen=True)
class Part:
    """The integrals of one form over one region, as they enter ``F(y, y', u, t; v) = 0``.

    Attributes:
        adjoint: What they add to the adjoint's equation.
        alone: No other integral of that form covers its cells, so its sign is the form's.
        gain: Of a mass that has an enthalpy, what is `gained` of it.
    """

    name: str
    form: ufl.Form
    adjoint: ufl.Form
    alone: bool
    gain: ufl.Form | None


@dataclass(frozen=True)
class Split:
    """The equations, in pieces.

    Attributes:
        whole, fixed: ``mass`` and ``stiffness``, and their parts with neither state nor time.
        source: What is free of the state, in any of the shapes that `Statement.source` has.
        controls: That part of each control which has the state or time, by its number.
        profiles: The label and the profile of each drive that is no control.
    """

    symbols: Symbols
    parts: list[Part]
    whole: dict[str, ufl.Form]
    fixed: dict[str, ufl.Form]
    source: Any
    controls: dict[int, ufl.Form]
    profiles: list[tuple[str, Any]]


def fixed_statement(problem: Statement) -> Statement:
    """The problem's cost, walls and start, with stand-ins for what varies in its equation."""

    def varies(item: Any) -> bool:
        return holds(item, problem.state, problem.time)

    one = fem.Constant(problem.V.mesh, 1.0)
    controls = [one if varies(shape) else shape for shape in problem.controls]
    forms = {name: form for name, form in problem.forms.items() if not varies(form)}
    return replace(problem, controls=controls, forms=forms, source=[])


def split(problem: Statement, assembler: Assembler, defaults: dict[str, ufl.Form]) -> Split:
    """Collective."""
    state, time, count = problem.state, problem.time, len(problem.controls)
    pairs = problem.source if isinstance(problem.source, list) else []
    symbols = Symbols(
        tuple(assembler.embedding.lift.copy() for _ in range(4)),
        fem.Constant(assembler.mesh, 0.0),
        fem.Constant(assembler.mesh, np.zeros(count + sum(holds(s, state) for _, s in pairs) + 1)),
    )
    meanings = [(state, symbols.fields[0]), (time, symbols.clock)]
    parts: list[Part] = []

    def own(form: ufl.Form) -> ufl.Form:
        form = with_finite_slopes(lowered(form), state)
        return ufl.replace(form, {old: new for old, new in meanings if old is not None})

    def add(name: str, form: ufl.Form, alone: bool = False) -> None:
        if form.integrals()[0].integral_type() not in ("cell", "exterior_facet"):
            raise ValueError(
                f"{name} may have state or time only in integrals over cells and outer facets, "
                f"not over each {form.integrals()[0].integral_type().replace('_', ' ')}."
            )
        parts.append(Part(name, form, _adjoint(form, symbols), alone, _gain(form, symbols)))

    def add_load(name: str, form: ufl.Form, factor: Any) -> ufl.Form:
        """Returns what is free of the state."""
        free, bound = _separated(form, state, time)
        for group in by_rule(bound):
            add(name, map_integrands(lambda integrand: -factor * integrand, own(group)))
        return free

    whole, fixed = {}, {}
    for name, operand in (("mass", symbols.fields[1]), ("stiffness", symbols.fields[0])):
        form = assembler.pinned(problem.forms.get(name, defaults[name]))
        groups = by_rule(form)
        steady = [group for group in groups if not holds(group, state, time)]
        whole[name], fixed[name] = own(form), sum(steady, ufl.Form([]))
        for group in groups:
            if holds(group, state, time):
                add(name, substitute(own(group), operand), _is_alone(group, groups))

    if problem.controlled_walls and any(
        p.name == "mass" and holds(p.form, symbols.fields[0]) and p.gain is None for p in parts
    ):
        raise ValueError(
            "With a wall as a control, a mass that has state may have neither time nor a gradient: "
            "it would have no enthalpy, and the wall could pump heat by switching fast."
        )

    controls = {}
    for index, shape in enumerate(problem.controls):
        if holds(shape, state, time):
            (form,) = assembler.terms_of_a_sum([shape])
            controls[index] = add_load(problem.control_label(index), form, symbols.drives[index])

    source = problem.source
    profiles: list[tuple[str, Any]] = []
    if pairs:
        source, forms = [], assembler.terms_of_a_sum([shape for _, shape in pairs])
        for q, ((profile, _), form) in enumerate(zip(pairs, forms)):
            if holds(form, state):
                form = add_load("source", form, symbols.drives[count + len(profiles)])
                profiles.append((f"The profile of source[{q}]", profile))
            source.append((profile, form))
    elif not isinstance(source, list | TimeSeries) and holds(source, state):
        source = add_load("source", assembler.terms_of_a_sum([source])[0], 1)
        source = [] if source.empty() else source
    return Split(symbols, parts, whole, fixed, source, controls, profiles)


def _gain(form: ufl.Form, symbols: Symbols) -> ufl.Form | None:
    state, rate = symbols.fields[:2]
    graded = any(
        holds(node, state, rate, *form.arguments()) for node in extract_type(form, classes.Grad)
    )
    if graded or holds(form, symbols.clock) or not (holds(form, state) and holds(form, rate)):
        return None
    return gained(form, state, rate)


def _is_alone(group: ufl.Form, groups: list[ufl.Form]) -> bool:
    own = group.integrals()[0]
    others = [other.integrals()[0] for other in groups if other is not group]
    tags = [other.subdomain_id() for other in others if other.integral_type() == "cell"]
    overlaps = any(
        "everywhere" in (tag, own.subdomain_id()) or tag == own.subdomain_id() for tag in tags
    )
    return own.integral_type() == "cell" and not overlaps


def _separated(form: ufl.Form, state: Any, time: Any) -> tuple[ufl.Form, ufl.Form]:
    """The part of a linear form that can be a fixed load, and the part that needs quadrature.

    What moves through space, such as a torch, would need points all along its way, so it is taken
    out of its integral. Other terms stay, since they often cancel those with the state.
    """
    free, bound = [], []
    for integral in lowered(form).integrals():
        if not holds(integral.integrand(), state):
            free.append(integral)
            continue
        summands = _summands(integral.integrand(), state, time)
        moves = [not holds(s, state) and holds(s, time) and _varies_in_space(s) for s in summands]
        if not any(moves):
            bound.append(integral)
            continue
        for summand, moving in zip(summands, moves):
            (free if moving else bound).append(integral.reconstruct(integrand=summand))
    return ufl.Form(free), ufl.Form(bound)


def _summands(node: classes.Expr, state: Any, time: Any) -> list[classes.Expr]:
    """Multiplied out only as far as that parts what has the state from what has not."""
    if not holds(node, state):
        return [node]
    if isinstance(node, classes.Sum):
        return [
            summand for operand in node.ufl_operands for summand in _summands(operand, state, time)
        ]
    if isinstance(node, classes.Product):
        plain, other = sorted(node.ufl_operands, key=lambda operand: holds(operand, state))
        # A factor with time multiplies the state too, so nothing is gained by parting them.
        if not holds(plain, state, time):
            return [classes.Product(plain, summand) for summand in _summands(other, state, time)]
    return [node]


def _varies_in_space(node: classes.Expr) -> bool:
    kinds = classes.SpatialCoordinate, classes.Coefficient
    return any(isinstance(part, kinds) for part in unique_post_traversal(node))


def _adjoint(form: ufl.Form, symbols: Symbols) -> ufl.Form:
    """``F_y* p - (F_y'* p)'``."""
    state, rate, adjoint, adjoint_rate = symbols.fields
    (test,) = form.arguments()
    tested = substitute(form, adjoint)
    result = ufl.derivative(tested, state, test)
    if holds(form, rate):
        stored = lowered(ufl.derivative(tested, rate, test))
        result -= ufl.replace(stored, {adjoint: adjoint_rate}) + ufl.derivative(stored, state, rate)
        if holds(stored, symbols.clock):
            time = ufl.variable(symbols.clock)
            timed = ufl.replace(stored, {symbols.clock: time})
            result -= map_integrands(lambda integrand: ufl.diff(integrand, time), timed)
    return lowered(result)
