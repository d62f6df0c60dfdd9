"""Source and target, however they were given, as loads ``Σ θ_q(t) F_q``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._parallel.ranks import agreed
from .._problem.clocked import Clocked, clocked
from .._problem.statement import Statement
from .._system.task import Profiles
from .._time.approximate import Approximation, approximate, approximate_profile, interpolate
from .._time.piecewise import Piecewise
from .._time.series import TimeSeries, as_piecewise, series_breaks
from . import profiles
from .assembler import Assembler, substitute, with_degree
from .matrices import Matrices
from .sampling import Compressor
from .separation import ONE, separate


@dataclass(frozen=True)
class Load:
    """The vectors F_q and their profiles.

    Attributes:
        shapes: What was integrated to give each vector, unless the load was sampled.
        datum: The whole datum, if the load was sampled.
    """

    vectors: np.ndarray
    profiles: Profiles
    shapes: list[Any]
    datum: Clocked | None = None


@dataclass(frozen=True)
class LoadBuilder:
    """Builds the loads of one problem.

    Attributes:
        tol: The relative accuracy of sampled loads.
    """

    problem: Statement
    assembler: Assembler
    matrices: Matrices
    tol: float

    def source(self, stiffness: ufl.Form, lift: Any) -> Load:
        """The source, less what the lift takes through the stiffness."""
        assembler = self.assembler

        def as_form(item: Any) -> ufl.Form:
            if isinstance(item, ufl.Form):
                return assembler.pinned(item)
            return assembler.for_data(item * assembler.test * assembler.dx)

        offset = None if lift is None else -substitute(assembler.pinned(stiffness), lift)
        return self._load("source", self.problem.source, as_form, offset, lambda form: form)

    def target(self, observation: ufl.Form, lift: Any) -> tuple[Load, np.ndarray, Piecewise]:
        """The load ``c(y_d - lift, v)``, then `Task.target_gram` and `Task.target_energy`."""
        assembler, datum = self.assembler, self.problem.target
        degree = None
        if not isinstance(datum, list | TimeSeries):
            # Each term gets the degree of the whole, so that splitting changes no number.
            degree = assembler.data_degree(substitute(observation, datum))

        def test(shape: Any) -> ufl.Form:
            form = substitute(observation, self._anchored(shape))
            return assembler.for_data(form) if degree is None else with_degree(form, degree)

        offset = None if lift is None else -lift
        load = self._load("target", datum, lambda item: item, offset, test)
        gram = np.zeros((len(load.vectors),) * 2)
        energy = Piecewise.constant(self.problem.breaks, 0.0)
        if load.datum is not None:
            energy = self._sampled_energy(observation, load.datum, load.profiles.function)
        elif load.shapes:
            gram = self._gram(observation, load.shapes)
        return load, gram, energy

    def _anchored(self, shape: Any) -> Any:
        """A literal belongs to no mesh, so UFL cannot take its gradient."""
        if isinstance(shape, ufl.classes.ConstantValue):
            return fem.Constant(self.assembler.mesh, float(shape))
        return shape

    def _load(
        self,
        name: str,
        datum: Any,
        prepare: Callable[[Any], Any],
        offset: Any,
        test: Callable[[Any], ufl.Form],
    ) -> Load:
        """``prepare`` makes an item to which ``offset`` adds; ``test`` makes its linear form."""
        problem, comm, breaks = self.problem, self.assembler.comm, self.problem.breaks
        if isinstance(datum, list):
            terms = [(profile, prepare(shape)) for profile, shape in datum]
            terms += [] if offset is None else [(ONE, offset)]
        else:
            whole = clocked(problem, datum)
            item = prepare(whole.item)
            whole = replace(whole, item=item if offset is None else item + offset)
            separated = None if isinstance(datum, TimeSeries) else separate(whole.item, whole.clock)
            if separated is None:
                return self._sampled(name, datum, whole, test(whole.item))
            terms = separated

        def in_time(index: int, profile: Any) -> Approximation:
            if profile is ONE:
                return Approximation.exact(Piecewise.constant(breaks, 1.0))
            if isinstance(datum, list):
                return as_piecewise(f"The profile of {name}[{index}]", profile, breaks)
            return approximate_profile(profiles.sampler(name, profile, whole.clock), breaks)

        parts = agreed(comm, lambda: [in_time(q, term[0]) for q, term in enumerate(terms)])
        shapes = [shape for _, shape in terms]
        vectors = np.empty((len(shapes), len(self.matrices.weights)))
        for vector, shape in zip(vectors, shapes):
            vector[:] = self.assembler.vector(name, test(shape))
        pairs = len(datum) if isinstance(datum, list) else 0
        return Load(vectors, Profiles.of(parts, breaks, pairs), shapes)

    def _sampled(self, name: str, given: Any, datum: Clocked, form: ufl.Form) -> Load:
        breaks = self.problem.breaks
        sample = Compressor(self.assembler, name, form, datum, self.matrices.weights, self.tol)
        if isinstance(given, TimeSeries):
            degree = int(given.kind == "linear")
            fit = sample.on_known_pieces(series_breaks(name, given, breaks), degree)
        else:
            fit = sample.adaptively(breaks)
        deviation = fit.function.widths @ np.linalg.norm(fit.deviation, axis=1)
        dropped = (deviation + 2 * self.problem.T * sample.dropped) / np.sqrt(
            self.matrices.definiteness.mass_floor
        )
        in_time = Profiles(fit.function, np.zeros(fit.function.size), float(dropped))
        return Load(sample.basis, in_time, [], datum)

    def _gram(self, observation: ufl.Form, shapes: list[Any]) -> np.ndarray:
        """``c(s_q, s_r)``, all from one compiled form."""
        assembler, size = self.assembler, len(shapes)
        pick = fem.Constant(assembler.mesh, np.zeros((2, size)))
        both = [sum(pick[k, q] * shape for q, shape in enumerate(shapes)) for k in (0, 1)]
        assemble = assembler.scalars("target", assembler.for_data(substitute(observation, *both)))

        def choose(entry: np.ndarray) -> None:
            pick.value = np.eye(size)[entry]

        rows, columns = np.triu_indices(size)
        gram = np.zeros((size, size))
        gram[rows, columns] = gram[columns, rows] = assemble(choose, np.c_[rows, columns])
        return gram

    def _sampled_energy(self, observation: ufl.Form, datum: Clocked, load: Piecewise) -> Piecewise:
        form = self.assembler.for_data(substitute(observation, datum.item, datum.item))
        assemble = self.assembler.scalars("target", form)

        def sample(times: np.ndarray) -> np.ndarray:
            return assemble(datum.set_time, times)[:, None]

        if datum.clock is None:
            return interpolate(sample, load.breaks, 2 * load.degree)
        return approximate(sample, load.breaks, self.tol, max_pieces=20).function
