"""Where each control acts, as something that can be drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from .._mesh.forms.assembler import Assembler, substitute
from .._mesh.forms.embedding import Embedding
from .._mesh.parallel.workspace import workspace
from .._mesh.statement.lowering import holds
from .._mesh.statement.statement import Statement
from ._lattice import gathered


@dataclass(frozen=True)
class Footprint:
    """A control's shape, as UFL or a ``Function``.

    Attributes:
        spots: If it acts on facets or points alone: on the first rank, a row of coordinates and
            then the value, for each node at which it does.
    """

    shape: Any
    spots: np.ndarray | None = None


def halfway(problem: Statement, state: Callable[[float], fem.Function]) -> Statement:
    """With the values at T/2 for any state and time in the controls. Collective."""
    if not any(holds(shape, problem.state, problem.time) for shape in problem.controls):
        return problem
    middle = problem.T / 2
    values = {problem.state: state(middle), problem.time: fem.Constant(problem.V.mesh, middle)}
    values.pop(None, None)
    controls = [ufl.replace(s, values) if holds(s, *values) else s for s in problem.controls]
    return replace(problem, controls=controls)


def footprints(problem: Statement, embedding: Embedding) -> list[Footprint]:
    """Collective."""
    walls = dict(zip(problem.controlled_walls, embedding.walls[len(problem.moving_walls) :]))
    found, linear = [], None
    for index, shape in enumerate(problem.controls):
        if index in walls:
            values = walls[index].copy()
            values[embedding.free] = 0
            found.append(_on_spots(embedding, values))
        elif isinstance(shape, ufl.Form):
            linear = linear or Embedding(fem.functionspace(problem.V.mesh, ("Lagrange", 1)))
            values = _density(shape, linear, embedding.jit_options)
            in_cells = any(part.integral_type() == "cell" for part in shape.integrals())
            found.append(Footprint(linear.field(values)) if in_cells else _on_spots(linear, values))
        else:
            found.append(Footprint(shape))
    return found


def _density(form: ufl.Form, linear: Embedding, jit_options: dict[str, Any]) -> np.ndarray:
    """The mean of what multiplies the test function, around each vertex of the form's region."""
    with workspace(linear.comm, jit_options=jit_options) as work:
        assembler = Assembler(work, linear)
        test = assembler.test
        region = [
            part.reconstruct(ufl.avg(test) if part.integral_type() == "interior_facet" else test)
            for part in form.integrals()
        ]
        forms = substitute(form, test), ufl.Form(region)
        load, size = (assembler.vectors("controls", each)() for each in forms)
    return np.divide(load, size, out=np.zeros_like(load), where=size > 1e-12 * size.max(initial=0))


def _on_spots(embedding: Embedding, values: np.ndarray) -> Footprint:
    space, dofs = embedding.space, np.flatnonzero(values)
    x = space.tabulate_dof_coordinates()[dofs, : space.mesh.geometry.dim]
    spots = gathered(embedding.comm, np.column_stack([x, values[dofs]]).ravel())
    return Footprint(embedding.field(values), spots.reshape(-1, x.shape[1] + 1))
