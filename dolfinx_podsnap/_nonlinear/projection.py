"""The reduced equations on a basis, with a quadrature fitted to the latest snapshots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._hyper.equations import ReducedEquations
from .._hyper.snapshots import Snapshots
from .._hyper.terms import Instants, Term
from .._hyper.weights import Integrals, calibrated, thinned
from .._parallel.blocks import multiply
from .._parallel.ranks import total
from .._system.dense import DenseSystem
from .._system.system import Loads
from .growth import GrowingBasis, Residuals

_POINTS_PER_MODE = 30
_FEWEST_POINTS, _MOST_POINTS = 600, 5000
_PROBES = 8  # random combinations, which tell where the basis is large


@dataclass(frozen=True, eq=False)
class Projection:
    """Only the first rank has all the terms' points, so only it may ask for `equations`.

    Attributes:
        untrimmed: The equations on every candidate point.
        energy: The frozen equation's matrix.
        at, known: Where the quadrature has to be good, and what it has to give.
    """

    untrimmed: ReducedEquations
    complete: list[bool]
    energy: np.ndarray
    at: Instants
    known: list[Integrals]

    @cached_property
    def equations(self) -> ReducedEquations:
        equations, terms = self.untrimmed, self.untrimmed.terms
        rng = np.random.default_rng(equations.size)
        values, vectors = np.linalg.eigh((self.energy + self.energy.T) / 2)
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max())
        whiten = np.pad(vectors / np.sqrt(values), [(equations.walls, 0), (0, 0)])
        probes = whiten @ rng.normal(size=(len(values), _PROBES))

        # Each term gets an equal share of what the smaller ones leave.
        budget = int(np.clip(_POINTS_PER_MODE * len(values), _FEWEST_POINTS, _MOST_POINTS))
        exact: list[Term] = []
        drawn: list[Term] = []
        for done, index in enumerate(np.argsort([len(term.weights) for term in terms])):
            term, count = terms[index], max(budget // (len(terms) - done), 2 * len(values))
            if self.complete[index] and len(term.weights) <= 1.5 * count:
                exact.append(term)
            else:
                drawn.append(term := thinned(term, self.at, probes, count, rng))
            budget -= min(len(term.weights), count)
        if drawn and self.known:
            drawn = calibrated(drawn, exact, self.known, whiten)
        return replace(equations, terms=[term for term in exact + drawn if len(term.weights)])


def project(
    space: GrowingBasis, snapshots: Snapshots | None, residuals: list[Residuals]
) -> Projection:
    """Collective."""
    problem, rows, basis = space.problem, space.rows, space.whole
    comm, walls = problem.comm, len(problem.embedding.walls)

    tested = partial(_tested, space)
    free = problem.embedding.free
    mass, stiffness = (
        tested(problem.times(name, basis)[:, free]).T
        if name in problem.fixed
        else np.zeros((len(basis),) * 2)
        for name in ("mass", "stiffness")
    )
    stiffness[:walls, :walls] = np.eye(walls)
    loads = tested(problem.loads[:, free])
    loads[:, :walls] = problem.wall_loads
    initial = _initial(space)
    columns = problem.with_ghosts([*basis, problem.lift])
    terms = [candidates.term(comm, columns) for candidates in problem.candidates]
    lengths, level = np.append(problem.lengths[:-1], np.ones(len(rows))), problem.lengths[-1]
    equations = ReducedEquations(walls, mass, stiffness, loads, terms, initial, lengths, level)

    energy = total(comm, space.frozen.apply(rows) @ rows.T)
    complete = [candidates.complete for candidates in problem.candidates]
    if snapshots is None:
        at = problem.at_rest()
        fields = np.zeros((2, len(at.times), len(basis)))
        fields[0] = initial
        return Projection(equations, complete, energy, replace(at, fields=fields), [])
    at, root = snapshots.at.padded(len(basis)), np.sqrt(snapshots.spans)
    known = [Integrals(at, r.adjoint, tested(r.terms), root / r.size) for r in residuals if r.size]
    return Projection(equations, complete, energy, at, known)


def project_cost(space: GrowingBasis, known: DenseSystem | None = None) -> DenseSystem:
    """With no stiffness. Of a system that is ``known``, only the loads are renewed. Collective."""
    operators, walls = space.problem.operators, len(space.problem.embedding.walls)
    loads = Loads(*(_tested(space, rows) for rows in vars(operators.loads).values()))
    if known is not None:
        return replace(known, loads=loads)
    matrices = operators.matrices
    products = multiply(matrices.observation, space.rows), matrices.weigh_final(space.rows)
    observation, terminal = (np.pad(_tested(space, p), [(walls, 0), (0, 0)]) for p in products)
    return DenseSystem(0 * terminal, observation, terminal, loads, _initial(space), False)


def _tested(space: GrowingBasis, vectors: np.ndarray) -> np.ndarray:
    """With the modes, after a column of zeros for each wall."""
    walls = len(space.problem.embedding.walls)
    return np.pad(total(space.problem.comm, vectors @ space.rows.T), [(0, 0), (walls, 0)])


def _initial(space: GrowingBasis) -> np.ndarray:
    problem = space.problem
    initial = _tested(space, space.product(problem.operators.initial[None]))[0]
    initial[: len(problem.initial_walls)] = problem.initial_walls
    return initial
