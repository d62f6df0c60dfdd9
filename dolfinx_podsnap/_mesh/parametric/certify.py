"""The coordinates with which a parametric model bounds its own error, for any parameters.

Every part of every term of a residual gets coordinates in the norms of K̄⁻¹ and of M̄⁻¹. The first
cost one solve for each part and mode, less one part that follows from ``K̄⁻¹ K̄ V = V``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from ..._dense.parametric.family import Coercivity
from ..._dense.parametric.system import LOADS, Affine
from ..._util.tall import upper_root
from ..parallel.blocks import gram, lengths, multiply, subtract
from ..parallel.ranks import on_root, total
from .energy import Energy
from .operators import AffineOperators

Key = tuple[str, int]
"""A term's name, and the factor of one of its parts."""

_RTOL = 1e-9  # What an iterative solve leaves is bounded crudely, so it has to be small.
_SOLVED, _LEFT = 1.1, 11  # The inequality (x + y)² ≤ 1.1 x² + 11 y² joins two norms into one.


def riesz_coordinates(
    affine: AffineOperators, energy: Energy, coercivity: Coercivity, modes: np.ndarray
) -> dict[str, dict[str, Affine]]:
    """`Family.coordinates` for the basis ``modes``. Collective."""
    matrices, comm = affine.operators.matrices, affine.operators.comm
    verify, weight = matrices.definiteness, matrices.terminal_weight
    final = verify.multiple("terminal") if weight else 0.0
    multiples = {
        "observation": verify.multiple("observation"),
        "terminal": final and weight * final,
    }
    symmetric = {part.factor for part in affine.stiffness if part.symmetric}
    terms: dict[Key, Callable[[], np.ndarray]] = {
        (name, factor): partial(apply, modes)
        for name, parts in affine.products.items()
        for factor, apply in parts.items()
        if multiples.get(name) is None and not (name == "transposed" and factor in symmetric)
    }
    for name in LOADS:
        load = affine.loads[name]
        terms |= {(name, int(q)): part.copy for q, part in zip(load.factors, load.parts)}

    # M̄ ≥ μ diag(M̄) turns a diagonal inner product into a bound on that of M̄⁻¹.
    weights = matrices.weights / verify.mass_floor
    of_mass = [key for key in terms if key[0] in ("mass", "terminal", *LOADS)]
    rows = [terms[key]() for key in of_mass]
    products = gram(comm, np.concatenate(rows), weights)
    strong = _by_key(
        of_mass, list(map(len, rows)), _without_zeros(on_root(comm, lambda: upper_root(products)))
    )
    del rows

    least_mass = energy.shift * energy.coefficients[1]
    floor = energy.shift * coercivity.cone.margin(least_mass, energy.shift * coercivity.mass)
    found = _in_energy_norm(affine, energy, modes, terms, weights / floor)
    found |= {("transposed", factor): found["stiffness", factor] for factor in symmetric}

    theta, coordinates = affine.factors(affine.reference), {}
    for norm, parts in (("energy", found), ("strong", strong)):
        mass = np.sum([theta[q] * parts["mass", q] for q in affine.products["mass"]], axis=0)
        parts |= {(name, 0): c * mass for name, c in multiples.items() if c is not None}
        factors = {name: list(each) for name, each in affine.products.items()}
        factors |= {name: affine.loads[name].factors.tolist() for name in LOADS}
        if norm == "strong":
            factors = {name: factors[name] for name in ("mass", "terminal", *LOADS)}
        if affine.symmetric:
            factors.pop("transposed", None)
        coordinates[norm] = {
            name: Affine(np.array(own), np.array([parts[name, factor] for factor in own]))
            for name, own in factors.items()
        }
    return coordinates


def _in_energy_norm(
    affine: AffineOperators,
    energy: Energy,
    modes: np.ndarray,
    terms: dict[Key, Callable[[], np.ndarray]],
    weights: np.ndarray,
) -> dict[Key, np.ndarray]:
    """Coordinates in K̄⁻¹, which is at most the diagonal matrix ``weights``.

    What a term has along ``K̄ V`` is taken out exactly. That is most of it, so the Gram matrix of
    the rest loses few digits.
    """
    comm, shares = affine.operators.comm, _shares_of_energy(affine, energy)
    implied = max(shares, key=lambda key: abs(shares[key][1]))
    loaded = multiply(energy.matrix, modes)
    projected = total(comm, loaded @ modes.T)
    root = on_root(comm, lambda: np.linalg.cholesky(projected))
    inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)

    keys, insides, used, solutions, defects = (
        [key for key in terms if key != implied],
        [],
        [],
        [],
        [],
    )
    for key in keys:
        rows = terms[key]()
        used.append(lengths(comm, rows, weights) > 0)
        insides.append(total(comm, rows @ modes.T) @ inverse.T)
        subtract(rows, insides[-1] @ inverse, loaded)
        rows = rows[used[-1]]
        solutions.append(energy.solve(rows, _RTOL) if len(rows) else rows)
        defects.append(lengths(comm, rows - multiply(energy.matrix, solutions[-1]), weights))
    ends = np.cumsum([0, *map(len, solutions)])
    products = np.zeros((ends[-1], ends[-1]))
    for block, (first, last) in enumerate(pairwise(ends)):
        loads = multiply(energy.matrix, solutions[block])
        for other in range(block + 1):
            products[first:last, ends[other] : ends[other + 1]] = loads @ solutions[other].T
    products = np.tril(total(comm, products))
    # By Cauchy-Schwarz, k defects add up to at most √k times the root of their squares' sum.
    left = np.diag(ends[-1] * np.concatenate(defects) ** 2)
    bound = _SOLVED * (products + np.tril(products, -1).T) + _LEFT * left
    outside = np.zeros((sum(map(len, used)), ends[-1]))
    outside[np.concatenate(used)] = on_root(comm, lambda: upper_root(bound))

    found = _by_key(keys, list(map(len, used)), np.hstack([np.concatenate(insides), outside]))
    rest = sum(share * found[key] for key, (share, _) in shares.items() if key != implied)
    found[implied] = (np.pad(root, [(0, 0), (0, ends[-1])]) - rest) / shares[implied][0]
    return found


def _shares_of_energy(affine: AffineOperators, energy: Energy) -> dict[Key, tuple[float, float]]:
    """For each part of A, Aᵀ and M: its coefficient in K̄, and its share of the trace of K̄."""
    shares, coefficients = {}, [1, energy.shift] @ energy.coefficients
    for index, part in enumerate([*affine.stiffness, *affine.mass]):
        names = ["stiffness"] if part.symmetric else ["stiffness", "transposed"]
        for name in names if index < len(affine.stiffness) else ["mass"]:
            share = coefficients[index] / len(names)
            shares[name, part.factor] = share, share * energy.traces[index]
    return shares


def _by_key(keys: list[Key], counts: list[int], rows: np.ndarray) -> dict[Key, np.ndarray]:
    return dict(zip(keys, np.split(rows, np.cumsum(counts)[:-1])))


def _without_zeros(coordinates: np.ndarray) -> np.ndarray:
    return coordinates[:, coordinates.any(axis=0)]
