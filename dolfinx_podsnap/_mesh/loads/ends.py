"""The data at t = 0 and t = T: the initial state and the terminal cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..forms.assembler import Assembler, substitute
from ..forms.matrices import Matrices
from ..parallel.ranks import total
from ..parallel.solvers import mass_solver
from ..statement.statement import Statement
from .walls import Lifts


@dataclass(frozen=True)
class Terminal:
    """The data of the terminal cost, with w the terminal target less the lifts at T.

    Attributes:
        load: ``γ m₀(w, v)`` on the free dofs, as one row.
        energy: ``γ m₀(w, w)``.
        wall_loads: ``γ m₀(G_j, v)``, a row for the lift G_j of each (profile, bc) pair.
        wall_products: `Layout.final_products`, the products of each G_j with w and with each G_k.
    """

    load: np.ndarray
    energy: float
    wall_loads: np.ndarray
    wall_products: np.ndarray


def initial_state(
    problem: Statement, assembler: Assembler, matrices: Matrices, lifts: Lifts
) -> np.ndarray:
    """Project the initial state, less the Dirichlet lifts, in L² on the free dofs. Collective."""
    field = lifts.at_an_instant(problem, problem.initial, 0.0)[0]
    if field is None:
        return np.zeros(len(assembler.embedding.free))
    load = assembler.vector("initial", substitute(assembler.plain_product(field), field))
    return mass_solver(assembler.work, matrices.plain)(load[None], rtol=1e-15)[0]


def terminal_cost(
    problem: Statement, assembler: Assembler, matrices: Matrices, lifts: Lifts
) -> Terminal:
    """Assemble the parts of the terminal cost that depend on the data. Collective."""
    embedding, weight, moving = assembler.embedding, problem.terminal_weight, len(lifts.moving)
    loads, energy = np.zeros((1 + moving, embedding.owned)), 0.0
    fields = embedding.walls[:moving]
    if weight:
        wanted, fields = lifts.at_an_instant(problem, problem.terminal_target, problem.T)
        name, form = "terminal_target", matrices.forms["terminal"]
        if wanted is not None:
            form = assembler.product_for("terminal_weight", form, wanted)
            loads[0] = weight * assembler.vectors(name, substitute(form, wanted))()
            energy = weight * assembler.scalar(name, substitute(form, wanted, wanted))
        if moving:
            apply = assembler.applied(name, form)
            loads[1:] = [weight * apply(embedding.field(field)) for field in fields]
    free = loads[:, embedding.free]
    for whole, part in zip(loads[1:], free[1:]):
        if embedding.is_on_walls(whole):
            part[:] = 0
    products = total(problem.comm, fields @ loads.T)
    return Terminal(
        load=free[:1],
        energy=energy,
        wall_loads=free[1:] if weight else free[:0],
        wall_products=products,
    )
