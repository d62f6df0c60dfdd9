"""How the varying terms change in time, so that the first grid can be made to see it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.time.piecewise import Piecewise
from ..forms.assembler import Assembler, NotFinite
from ..forms.profiles import fit_profile
from ..forms.separation import profiles_within, separate
from ..loads.moving import MovingForm
from ..loads.sampling import Sampler
from ..parallel.ranks import same_on_all_ranks
from ..statement.clocked import Clocked
from ..statement.lowering import holds, in_scalars
from .forms import Split, Symbols

_PROFILE_TOL = 1e-6
_SHAPING = classes.MathFunction, classes.Power, classes.Conditional


def timing(
    split: Split, assembler: Assembler, weights: np.ndarray, breaks: np.ndarray, state: float
) -> list[Piecewise]:
    """The terms' functions of time alone, and a glimpse of each shape that moves. Collective.

    A shape that depends on the state is looked at with this uniform one. It moves the symbols.
    """
    symbols, clock = split.symbols, split.symbols.clock

    def profiles() -> list[Piecewise]:
        return [
            fit_profile(part.name, profile, clock, breaks, _PROFILE_TOL).function
            for part in split.parts
            for profile in profiles_within(part.form, clock)
        ]

    def set_time(t: float) -> None:
        clock.value = t

    found = same_on_all_ranks(assembler.comm, profiles)
    symbols.fields[0].x.array[:], symbols.drives.value[:] = state, 1.0
    for part in split.parts:
        for integral in part.form.integrals():
            for shape in _moving_shapes(integral.integrand(), symbols):
                load = ufl.Form([integral.reconstruct(integrand=shape * assembler.test)])
                form = MovingForm(assembler, part.name, load, Clocked(load, set_time, clock))
                with suppress(NotFinite):  # perhaps only at this state, or in a branch not taken
                    found.append(Sampler(form, weights, breaks).glimpse)
    return found


def _moving_shapes(integrand: classes.Expr, symbols: Symbols) -> list[classes.Expr]:
    """The parts in which time and space cannot be separated.

    Those free of the state are taken by themselves, since its factor may hide them at one state.
    """
    if not holds(integrand, symbols.clock):
        return []
    unknown: set[classes.Expr] = set()  # what holds the state or the test function
    spatial: set[classes.Expr] = set()
    shapes = []
    for node in unique_post_traversal(in_scalars(integrand)):
        operands = node.ufl_operands
        if isinstance(node, classes.Argument) or any(node is field for field in symbols.fields):
            unknown.add(node)
        elif isinstance(node, classes.SpatialCoordinate | classes.Coefficient):
            spatial.add(node)
        if spatial.intersection(operands):
            spatial.add(node)
        if unknown.intersection(operands):
            unknown.add(node)
            shapes += [operand for operand in operands if operand not in unknown]
            if isinstance(node, _SHAPING) and not ufl.algorithms.extract_arguments(node):
                shapes.append(node)
    shapes = [shape for shape in dict.fromkeys(shapes) if shape in spatial]
    shapes = [ufl.conditional(s, 1, 0) if isinstance(s, classes.Condition) else s for s in shapes]
    return [shape for shape in shapes if separate(shape, symbols.clock).rests]
