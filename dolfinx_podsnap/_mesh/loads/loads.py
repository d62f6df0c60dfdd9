"""The source and the target, however they were given, as loads ``Σ θ_q(t) F_q``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._dense.model.profiles import Profiles
from ..._dense.time.approximate import Approximation, approximate, interpolate
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.series import TimeSeries, as_piecewise, series_breaks
from ..forms.assembler import Assembler, substitute
from ..forms.embedding import Embedding
from ..forms.matrices import Matrices
from ..parallel.ranks import same_on_all_ranks, total
from ..statement.clocked import Clocked, clocked
from ..statement.statement import Statement
from .moving import MovingForm
from .sampling import Sampler
from .terms import Terms, assemble_terms, split

# The target's square changes the cost but not the control, so its fit gets few extra pieces.
_ENERGY_PIECES = 20


@dataclass(frozen=True)
class Load:
    """A load ``Σ θ_q(t) F_q``. The user's pairs come first, then the lifts G_j, then the rest.

    Attributes:
        vectors, on_walls: The F_q as rows, on the free dofs and on the Dirichlet dofs. A sampled
            source is taken as zero on the latter.
        l2_misfit, weights: What the fit of a sampled load misses, in L²(0, T), and the diagonal
            inner product on the owned dofs in which that is measured.
    """

    vectors: np.ndarray
    on_walls: np.ndarray
    profiles: Profiles
    l2_misfit: float
    weights: np.ndarray

    def against(self, embedding: Embedding, field: fem.Function) -> np.ndarray:
        """Return each F_q tested with a ``Function`` of V. Collective."""
        free, fixed = (field.x.array[dofs] for dofs in (embedding.free, embedding.fixed))
        return total(embedding.comm, self.vectors @ free + self.on_walls @ fixed)

    def misfit_against(self, embedding: Embedding, field: fem.Function) -> float:
        """Bound the L²(0, T) error that sampling the target leaves in `against`. Collective."""
        square = field.x.array[: embedding.owned] ** 2 @ (1 / self.weights)
        return self.l2_misfit * float(np.sqrt(embedding.comm.allreduce(square)))


@dataclass(frozen=True)
class _Datum:
    """The parts of a load that do not depend on the accuracy asked of it."""

    terms: Terms
    pairs: int
    moving: np.ndarray
    samplers: list[Sampler]


@dataclass(frozen=True, eq=False)
class LoadBuilder:
    """Builds the loads of one problem, and keeps what serves again at another accuracy.

    Every method is collective. The unknown is the state less ``lift + Σ θ(t) G``.

    Attributes:
        lift: The constant lift as UFL, or None if it is zero.
        moving: The pairs (θ, G), each G a ``Function`` of V.
    """

    problem: Statement
    assembler: Assembler
    matrices: Matrices
    lift: Any
    moving: Sequence[tuple[Approximation, fem.Function]] = ()

    def source(self, tol: float) -> Load:
        """Return the load ``f(t; v) - a(lifts, v)``.

        ``tol`` is the relative accuracy of each part that is sampled.
        """
        return self._load(self._source, tol)

    def target(self, tol: float) -> tuple[Load, np.ndarray, Piecewise]:
        """Return the load ``c(y_d - lifts, v)``, `Task.target_gram` and `Task.target_energy`."""
        datum, breaks = self._target, self.problem.breaks
        load = self._load(datum, tol)
        gram, energy = np.zeros((len(load.vectors),) * 2), Piecewise.constant(breaks, 0.0)
        fields = datum.pairs + np.arange(len(self.moving))
        if datum.samplers:
            energy = self._sampled_energy(load.profiles.function, tol)
        else:
            shapes = np.setdiff1d(np.arange(len(gram)), fields)
            gram[np.ix_(shapes, shapes)] = self._gram
        for row, (_, field) in zip(fields, self.moving):
            gram[row] = gram[:, row] = -load.against(self.assembler.embedding, field)
        return load, gram, energy

    @cached_property
    def _source(self) -> _Datum:
        assembler, datum = self.assembler, self.problem.source
        stiffness = assembler.pinned(self.matrices.forms["stiffness"])
        offset = None if self.lift is None else -substitute(stiffness, self.lift)
        if isinstance(datum, list):
            forms = assembler.terms_of_a_sum([shape for _, shape in datum])
            datum = [(profile, form) for (profile, _), form in zip(datum, forms)]
        else:
            whole = clocked(self.problem, datum)
            datum = replace(whole, item=assembler.terms_of_a_sum([whole.item])[0])
        return self._read("source", datum, offset, lambda form: form, stiffness)

    @cached_property
    def _target(self) -> _Datum:
        def test(shape: Any) -> ufl.Form:
            return substitute(self._observation, self.assembler.anchored(shape))

        offset = None if self.lift is None else -self.lift
        return self._read("target", self._given_target, offset, test, self._observation)

    @cached_property
    def _given_target(self) -> list[Any] | Clocked:
        datum = self.problem.target
        return datum if isinstance(datum, list) else clocked(self.problem, datum)

    @cached_property
    def _observation(self) -> ufl.Form:
        """The form c with one rule for its matrix and all loads, so that the cost is a square."""
        given = self._given_target
        shapes = [shape for _, shape in given] if isinstance(given, list) else [given.item]
        whole = [sum(shapes[1:], shapes[0])] if shapes else []
        return self.assembler.product_for("observation", self.matrices.forms["observation"], *whole)

    def _read(
        self,
        name: str,
        datum: list[Any] | Clocked,
        offset: Any,
        test: Callable[[Any], ufl.Form],
        bilinear: ufl.Form,
    ) -> _Datum:
        """Split ``datum + offset`` into products and sampled rests.

        ``offset`` is the constant lift's contribution. ``test`` turns a part of the sum into its
        linear form. ``bilinear`` gives the loads of the time-dependent lifts.
        """
        assembler, breaks, given = self.assembler, self.problem.breaks, getattr(self.problem, name)
        pairs, samplers = 0, []
        if isinstance(datum, list):
            pairs, shapes = len(datum), [shape for _, shape in datum]
            labelled = [(f"The profile of {name}[{q}]", f) for q, (f, _) in enumerate(datum)]
            if offset is not None:
                labelled, shapes = [*labelled, (name, 1.0)], [*shapes, offset]
            fits = same_on_all_ranks(
                assembler.comm, lambda: [as_piecewise(*f, breaks) for f in labelled]
            )
            terms = assemble_terms(assembler, name, fits, shapes, test)
        else:
            terms, rests = split(assembler, name, datum, offset, test, breaks)
            degree, weights = None, self._weights(on_walls=name == "target")
            if isinstance(given, TimeSeries):
                breaks, degree = series_breaks(name, given, breaks), int(given.kind == "linear")
            forms = (MovingForm(assembler, name, test(rest), datum) for rest in rests)
            samplers = [Sampler(form, weights, breaks, degree) for form in forms]
        moving = np.empty((len(self.moving), assembler.embedding.owned))
        if self.moving:
            apply = assembler.applied(name, bilinear)
            moving[:] = [-apply(field) for _, field in self.moving]
        return _Datum(terms=terms, pairs=pairs, moving=moving, samplers=samplers)

    def _weights(self, on_walls: bool) -> np.ndarray:
        """Return the diagonal of the inner product of samples: 1 / M_ii on the free dofs.

        A target needs weights on the Dirichlet dofs too, since `Load.against` reads it there.
        """
        embedding, weights = self.assembler.embedding, self.matrices.weights
        sums = total(embedding.comm, np.array([np.sum(1 / weights), len(weights)]))
        whole = np.full(embedding.owned, on_walls * sums[1] / sums[0])
        whole[embedding.free] = weights
        return whole

    def _load(self, datum: _Datum, tol: float) -> Load:
        embedding, pairs, terms = self.assembler.embedding, datum.pairs, datum.terms
        fits = [*terms.fits[:pairs], *(fit for fit, _ in self.moving), *terms.fits[pairs:]]
        blocks, misfit = [terms.vectors[:pairs], datum.moving, terms.vectors[pairs:]], 0.0
        l2_misfit = 0.0
        for sampler in datum.samplers:
            sampled = sampler.fit(tol)
            fits.append(Approximation.exact(sampled.profiles))
            blocks.append(sampled.vectors)
            misfit, l2_misfit = misfit + sampled.misfit, l2_misfit + sampled.l2_misfit
        profiles = Profiles.of(fits, self.problem.breaks, pairs)
        if misfit:
            dropped = misfit / np.sqrt(self.matrices.definiteness.mass_floor)
            profiles = replace(profiles, dropped=float(dropped))
        rows = np.concatenate(blocks)
        free = rows.take(embedding.free, axis=1) if len(embedding.fixed) else rows
        return Load(
            vectors=free,
            on_walls=rows[:, embedding.fixed],
            profiles=profiles,
            l2_misfit=l2_misfit,
            weights=self._weights(on_walls=True),
        )

    @cached_property
    def _gram(self) -> np.ndarray:
        """The matrix ``c(s_q, s_r)`` of the target's shapes, all from one compiled form."""
        assembler, shapes = self.assembler, self._target.terms.shapes
        if (size := len(shapes)) == 0:
            return np.zeros((0, 0))
        pick = fem.Constant(assembler.mesh, np.zeros((2, size)))
        both = [sum(pick[k, q] * shape for q, shape in enumerate(shapes)) for k in (0, 1)]
        assemble = assembler.scalars("target", substitute(self._observation, *both))

        def choose(entry: np.ndarray) -> None:
            pick.value = np.eye(size)[entry]

        rows, columns = np.triu_indices(size)
        gram = np.zeros((size, size))
        gram[rows, columns] = gram[columns, rows] = assemble(choose, np.c_[rows, columns])
        return gram

    def _sampled_energy(self, load: Piecewise, tol: float) -> Piecewise:
        """Fit ``c(y_d - lift, y_d - lift)`` as a function of time, with the constant lift."""
        datum = self._given_target
        assert isinstance(datum, Clocked)

        def sample(times: np.ndarray) -> np.ndarray:
            return self._square(datum.set_time, times)[:, None]

        if datum.clock is None:
            return interpolate(sample, load.breaks, 2 * load.degree)
        return approximate(sample, load.breaks, tol, max_pieces=_ENERGY_PIECES).function

    @cached_property
    def _square(self) -> Callable[..., np.ndarray]:
        assert isinstance(self._given_target, Clocked)
        field = self._given_target.item
        field = field if self.lift is None else field - self.lift
        return self.assembler.scalars("target", substitute(self._observation, field, field))
