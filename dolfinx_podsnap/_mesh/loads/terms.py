"""The products ``θ(t) s(x)`` in a datum: found, assembled, and checked against the datum itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ..._dense.time.approximate import Approximation
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.series import warn_of_zero
from ..forms.assembler import Assembler, NotFinite
from ..forms.formulas import sampler
from ..forms.profiles import fit_profile
from ..forms.separation import ONE, Separated, separate
from ..parallel.ranks import largest, same_on_all_ranks
from ..statement.clocked import Clocked
from ..statement.compiler import NotCompilable
from ..statement.regions import owned_cells, within

# The split is checked at these shares of T. They are irrational, to miss the zeros of the data.
_CHECK_TIMES = np.array([0.1180339887, 0.4472135955, 0.8660254038])
# It is checked at this many dofs on each rank, and at the largest entry of each term.
_CHECK_DOFS = 100
# The difference allowed is the first share of the terms at that dof, plus the second share of the
# largest term anywhere.
_AGREEMENT = 1e-10, 1e-13


@dataclass(frozen=True)
class Terms:
    """Fitted profiles, their shapes, and the shapes' loads, of shape (terms, owned dofs)."""

    fits: list[Approximation]
    shapes: list[Any]
    vectors: np.ndarray


def assemble_terms(
    assembler: Assembler,
    name: str,
    fits: list[Approximation],
    shapes: list[Any],
    test: Callable[[Any], ufl.Form],
) -> Terms:
    vectors = np.empty((len(shapes), assembler.embedding.owned))
    for vector, shape in zip(vectors, shapes):
        vector[:] = assembler.vectors(name, test(shape))()
    return Terms(fits, shapes, vectors)


def split(
    assembler: Assembler,
    name: str,
    datum: Clocked,
    offset: Any,
    test: Callable[[Any], ufl.Form],
    breaks: np.ndarray,
) -> tuple[Terms, list[Any]]:
    """Return the products in ``datum + offset``, and the rests that must be sampled. Collective.

    ``test`` turns a part into its linear form. If the parts do not add up to the datum, the whole
    datum becomes one rest.
    """
    whole = datum.item if offset is None else datum.item + offset
    nothing = assemble_terms(assembler, name, [], [], test)
    if datum.clock is None:
        return nothing, [whole]
    parts = _with_offset(separate(datum.item, datum.clock), offset)
    if not parts.terms and len(parts.rests) < 2:
        return nothing, parts.rests

    def in_time(profile: Any) -> Approximation:
        if profile is ONE:
            return Approximation.exact(Piecewise.constant(breaks, 1.0))
        return fit_profile(name, profile, datum.clock, breaks)

    fits = same_on_all_ranks(
        assembler.comm, lambda: [in_time(profile) for profile, _ in parts.terms]
    )
    in_motion = [fit for fit, (profile, _) in zip(fits, parts.terms) if profile is not ONE]
    if in_motion and not parts.rests and not any(f.function.coefficients.any() for f in in_motion):
        warn_of_zero(f"The part of {name} that depends on time")
    try:
        terms = assemble_terms(assembler, name, fits, [shape for _, shape in parts.terms], test)
        is_steady = not parts.rests and all(profile is ONE for profile, _ in parts.terms)
        if is_steady or adds_up(assembler, name, datum, test(whole), parts, terms, test, breaks):
            return terms, parts.rests
    except NotFinite:  # The bad value may lie in a branch that is never taken. Sampling tells.
        pass
    return nothing, [whole]


def _with_offset(parts: Separated, offset: Any) -> Separated:
    """Add the offset to the term in which it most likely cancels a level such as 273 K."""
    if offset is None:
        return parts
    if any(profile is ONE for profile, _ in parts.terms):
        return Separated([(f, s + offset if f is ONE else s) for f, s in parts.terms], parts.rests)
    if len(parts.rests) == 1 and not isinstance(offset, ufl.Form):
        return Separated(parts.terms, [parts.rests[0] + offset])
    return Separated([*parts.terms, (ONE, offset)], parts.rests)


def adds_up(
    assembler: Assembler,
    name: str,
    datum: Clocked,
    whole: ufl.Form,
    parts: Separated,
    terms: Terms,
    test: Callable[[Any], ufl.Form],
    breaks: np.ndarray,
) -> bool:
    """Compare the parts with the whole at a few times and dofs, including each term's peak."""
    dofs, cells = _patches(assembler, terms.vectors)
    forms = whole, *map(test, parts.rests)
    try:
        direct, *rests = (assembler.vectors(name, within(f, cells), count=False) for f in forms)
    except NotCompilable:  # Only NumPy can evaluate one of the profiles.
        return True
    peaks = [_peak(fit.function) for fit in terms.fits]
    times = np.unique([*(breaks[-1] * _CHECK_TIMES), *peaks])

    def evaluate() -> np.ndarray:
        samples = [sampler(name, f, datum.clock)(times) for f, _ in parts.terms]
        return np.hstack([np.zeros((len(times), 0)), *samples])

    differences, sizes = np.zeros(len(dofs)), np.zeros(len(dofs))
    for t, theta in zip(times, same_on_all_ranks(assembler.comm, evaluate)):
        datum.set_time(t)
        summands = np.vstack([theta[:, None] * terms.vectors[:, dofs], *(r()[dofs] for r in rests)])
        differences = np.maximum(differences, np.abs(direct()[dofs] - summands.sum(axis=0)))
        sizes = np.maximum(sizes, np.abs(summands).sum(axis=0))
    allowed = _AGREEMENT[0] * sizes + _AGREEMENT[1] * largest(assembler.comm, sizes)
    return assembler.comm.allreduce(bool(np.all(differences <= allowed)), op=MPI.LAND)


def _peak(profile: Piecewise) -> float:
    """Return a time inside the piece on which the profile is largest."""
    piece = np.argmax(profile.squares() / profile.widths)
    return float(profile.breaks[piece] + _CHECK_TIMES[1] * profile.widths[piece])


def _patches(assembler: Assembler, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose some owned dofs to check, and this rank's cells that touch any rank's choice."""
    owned = assembler.embedding.owned
    dofs = np.linspace(0, owned - 1, min(owned, _CHECK_DOFS)).astype(int)
    dofs = np.union1d(dofs, np.abs(vectors).argmax(axis=1)) if owned else dofs
    marks = assembler.embedding.field(np.bincount(dofs, minlength=owned)).x
    by_cell = assembler.space.dofmap.list[owned_cells(assembler.mesh)]
    return dofs, np.flatnonzero((marks.array > 0)[by_cell].any(axis=1))
