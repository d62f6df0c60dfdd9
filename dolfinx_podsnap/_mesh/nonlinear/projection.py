"""The reduced equations on a basis, with a quadrature fitted to the latest snapshots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._dense.model.dense import DenseSystem
from ..._dense.model.system import Loads
from ..._dense.nonlinear.equations import ReducedEquations
from ..._dense.nonlinear.snapshots import Snapshots
from ..._dense.nonlinear.terms import StageData, Term
from ..._dense.nonlinear.weights import Integrals, SampledQuadrature, calibrated, misfit, thinned
from ..._dense.time.piecewise import Piecewise
from ..parallel.blocks import multiply
from ..parallel.ranks import total
from .growth import GrowingBasis, Residuals

# With more points than this, a reduced step would cost as much as one on a small mesh.
_MOST_POINTS = 16_000
# Fitting the weights costs the cube of their number, and beyond this many it gains little.
_MOST_CALIBRATED = 3500


@dataclass(frozen=True, eq=False)
class Projection:
    """The equations projected on a basis, and what is needed to choose their quadrature points.

    Only the first rank has all the terms' points, so only it may form `equations`.

    Attributes:
        untrimmed: The equations on every candidate point.
        grams: Each term's `Term.gram` on the mesh, or None if it has all the mesh's points.
        energy: The `FrozenJacobian`'s ``A + σM`` for its lowest σ, projected on the modes.
        at, known: The instants for which points are chosen, and the mesh's integrals to match.
        usual, points: How many points a basis of this size starts with, and about how many to keep.
        span: The first and the last time.
    """

    untrimmed: ReducedEquations
    grams: list[np.ndarray | None]
    energy: np.ndarray
    at: StageData
    known: list[Integrals]
    usual: int
    points: int
    span: np.ndarray

    @cached_property
    def _whiten(self) -> np.ndarray:
        values, vectors = np.linalg.eigh((self.energy + self.energy.T) / 2)
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max())
        return np.pad(vectors / np.sqrt(values), [(self.untrimmed.walls, 0), (0, 0)])

    @cached_property
    def equations(self) -> ReducedEquations:
        terms, modes, budget = self.untrimmed.terms, len(self.energy), self.points

        def draw(index: int, count: int) -> SampledQuadrature:
            term, gram = terms[index], self.grams[index]
            kept = thinned(term, self.at, self._whiten, count)
            return SampledQuadrature(kept, term.gram() if gram is None else gram)

        # Points beyond the usual ones go where they are missed, as to a capacity with a peak.
        usual, needs = self.usual, np.ones(len(terms))
        if self.known and len(terms) > 1 and budget >= 1.5 * usual:
            pilots = (draw(index, usual // len(terms)).corrected for index in range(len(terms)))
            errors = np.array([self._error(*pair) for pair in zip(terms, pilots)])
            if 0 < errors.sum() < np.inf:
                needs = usual / len(terms) + (budget - usual) * errors / errors.sum()

        # The points are shared by need. A term with fewer candidates than its share comes first,
        # and leaves its surplus to the others.
        exact: list[Term] = []
        drawn: list[SampledQuadrature] = []
        order = np.argsort([len(term.weights) for term in terms] / needs)
        for done, index in enumerate(order):
            term = terms[index]
            count = max(int(budget * needs[index] / needs[order[done:]].sum()), 4 * modes)
            if self.grams[index] is None and len(term.weights) <= 1.5 * count:
                exact.append(term)
            else:
                drawn.append(draw(index, count))
            budget -= min(len(term.weights), count)
        if self.known and 0 < sum(len(each.term.weights) for each in drawn) <= _MOST_CALIBRATED:
            drawn = calibrated(drawn, exact, self.known, self._whiten)
        terms = [term for term in exact + [each.corrected for each in drawn] if len(term.weights)]
        return replace(self.untrimmed, terms=terms)

    def _error(self, term: Term, kept: Term) -> float:
        """The misfit of the points ``kept`` against all of ``term``, at some known instants."""
        gaps = []
        for known in self.known:
            some = slice(None, None, max(len(known.importance) // 8, 1))
            at, adjoint = known.at[some], known.adjoint
            values = term.tested(term.fluxes(at, adjoint), adjoint)
            own = Integrals(at, adjoint, values, known.importance[some])
            gaps.append(np.linalg.norm(misfit([kept], own, self._whiten)))
        return float(np.linalg.norm(gaps))

    def defect(self) -> Piecewise:
        """What the quadrature lacks of the true residual, linear between the known instants."""
        if not (known := next((each for each in self.known if not each.adjoint), None)):
            return Piecewise.constant(self.span, np.zeros(self.untrimmed.size))
        unweighted = replace(known, importance=np.ones(len(known.importance)))
        values = misfit(self.equations.terms, unweighted, np.eye(self.untrimmed.size))
        values[:, : self.untrimmed.walls] = 0
        times = np.concatenate([[self.span[0]], known.at.times, [self.span[1]]])
        return Piecewise.linear(times, np.pad(values, [(1, 1), (0, 0)], mode="edge"))

    def errors(self, known: list[Integrals]) -> dict[bool, float]:
        """The quadrature's relative errors in the energy norm: state (False), adjoint (True)."""
        terms = self.equations.terms
        return {k.adjoint: float(np.linalg.norm(misfit(terms, k, self._whiten))) for k in known}


def integrals(
    space: GrowingBasis, snapshots: Snapshots, residuals: list[Residuals]
) -> list[Integrals]:
    """The nonlinear terms at the snapshots, tested on the mesh with each mode. Collective."""
    at = snapshots.at.padded(len(space.problem.embedding.walls) + len(space.rows))
    root = np.sqrt(snapshots.spans)
    return [
        Integrals(at, r.adjoint, _tested(space, r.terms), root / r.size)
        for r in residuals
        if r.size
    ]


def project(
    space: GrowingBasis, at: StageData | None, known: list[Integrals], usual: int, points: int = 0
) -> Projection:
    """Project the equations on the basis. Collective.

    The quadrature gets about ``max(points, usual)`` points, up to `_MOST_POINTS`. They are chosen
    for the instants ``at``, or else for the initial state.
    """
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
    grams = [
        None if m is None else total(comm, multiply(m, basis) @ basis.T) for m in problem.grams
    ]
    if at is None:
        fields = np.array([[initial], [0 * initial]])
        at = replace(problem.at_rest(), fields=fields)
    points = min(max(points, usual), _MOST_POINTS)
    return Projection(
        untrimmed=equations,
        grams=grams,
        energy=energy,
        at=at.padded(len(basis)),
        known=known,
        usual=usual,
        points=points,
        span=space.operators.task.breaks[[0, -1]],
    )


def project_cost(space: GrowingBasis, known: DenseSystem | None = None) -> DenseSystem:
    """The projected cost, as a system with zero stiffness. Collective.

    If a system is ``known``, only its loads are projected anew.
    """
    operators, walls = space.operators, len(space.problem.embedding.walls)
    loads = Loads(*(_tested(space, rows) for rows in vars(operators.loads).values()))
    if known is not None:
        return replace(known, loads=loads)
    matrices = operators.matrices
    products = multiply(matrices.observation, space.rows), matrices.weigh_final(space.rows)
    observation, terminal = (np.pad(_tested(space, p), [(walls, 0), (0, 0)]) for p in products)
    return DenseSystem(0 * terminal, observation, terminal, loads, _initial(space), False)


def _tested(space: GrowingBasis, vectors: np.ndarray) -> np.ndarray:
    """The vectors' products with the modes, after a zero for each varying Dirichlet value."""
    walls = len(space.problem.embedding.walls)
    return np.pad(total(space.problem.comm, vectors @ space.rows.T), [(0, 0), (walls, 0)])


def _initial(space: GrowingBasis) -> np.ndarray:
    problem = space.problem
    initial = _tested(space, space.product(problem.operators.initial[None]))[0]
    initial[: len(problem.initial_walls)] = problem.initial_walls
    return initial
