"""The work on the mesh that lets a reduced model bound its own error.

Each term of a residual is split into ``M V i + Z o``, with V the basis and Z orthonormal. One
solve for each vector of Z then gives all its norms. The solves' defects are accounted for, so
they need not be accurate.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._assembly.operators import Operators
from .._bound.certificate import Certificate, Constants, Terms
from .._parallel.blocks import EPS, extend, lengths, multiply
from .._parallel.ranks import on_root, total
from .._system.dense import DenseSystem
from .krylov import KrylovSpace

_BLOCK = 16  # terms formed at a time, which bounds the memory


def certify(
    space: KrylovSpace, basis: np.ndarray, system: DenseSystem, constants: Constants
) -> Certificate:
    """The certificate of ``system``, the projection on the rows of ``basis``. Collective."""
    operators = space.operators
    rest, outside = _outside_parts(operators, basis, _inside_parts(system))
    grams = _solved_grams(space, basis, rest, constants.shift)
    floor = operators.matrices.definiteness.mass_floor
    return on_root(operators.comm, lambda: _certificate(system, constants, outside, grams, floor))


def as_if_whole(system: DenseSystem, constants: Constants) -> Certificate:
    """The certificate that ``system`` would have if there were nothing outside it.

    It needs no mesh and gives no bound, but once restricted it shows what the POD loses.
    """
    outside = {name: part[:, :0] for name, part in _inside_parts(system).items()}
    return _certificate(system, constants, outside, _empty_grams(0, system.size), 1.0)


def _inside_parts(system: DenseSystem) -> Terms:
    return {
        "mass": np.eye(system.size),
        "stiffness": system.stiffness.T,
        "transposed": system.stiffness,
        "observation": system.observation,
        "terminal": system.terminal,
        "initial": system.initial[None],
        **vars(system.loads),
    }


def _terms(operators: Operators, basis: np.ndarray) -> Iterator[tuple[str, slice, np.ndarray]]:
    """The terms that may leave the basis, a block at a time."""
    for name, rows in vars(operators.loads).items():
        for block in _blocks(rows):
            yield name, block, rows[block]
    yield "initial", slice(1), multiply(operators.matrices.mass, operators.initial[None])
    for block in _blocks(basis):
        fields = basis[block]
        yield "stiffness", block, multiply(operators.matrices.stiffness, fields)
        if not operators.matrices.symmetric:
            yield (
                "transposed",
                block,
                multiply(operators.matrices.stiffness, fields, transposed=True),
            )
        if operators.matrices.observation is not operators.matrices.mass:
            yield "observation", block, multiply(operators.matrices.observation, fields)
        if (
            operators.problem.terminal_weight
            and operators.matrices.plain is not operators.matrices.mass
        ):
            yield "terminal", block, operators.matrices.weigh_final(fields)


def _blocks(rows: np.ndarray) -> list[slice]:
    return [slice(first, first + _BLOCK) for first in range(0, len(rows), _BLOCK)]


def _outside_parts(
    operators: Operators, basis: np.ndarray, inside: Terms
) -> tuple[np.ndarray, Terms]:
    """Z, orthonormal in the inverse of M's diagonal, and each term's coordinates in it."""
    comm, weights = operators.comm, operators.matrices.weights
    rest, found = basis[:0], []
    for name, block, terms in _terms(operators, basis):
        sizes = lengths(comm, terms, weights)[:, None]
        if not sizes.any():
            continue
        sizes[sizes == 0] = 1
        terms = (terms - multiply(operators.matrices.mass, inside[name][block] @ basis)) / sizes
        rest, coordinates = extend(comm, rest, terms, lambda x: x * weights, 2 * EPS)
        found.append((name, block, coordinates * sizes))
    outside = {name: np.zeros((len(part), len(rest))) for name, part in inside.items()}
    for name, block, coordinates in found:
        outside[name][block, : coordinates.shape[1]] = coordinates
    if operators.matrices.symmetric:
        outside["transposed"] = outside["stiffness"]
    return rest, outside


def _empty_grams(outside: int, inside: int) -> Terms:
    return {
        "weak": np.zeros((outside, inside + outside)),
        "energy": np.zeros((outside, inside + outside)),
        "defect": np.zeros((outside, outside)),
    }


def _solved_grams(space: KrylovSpace, basis: np.ndarray, rest: np.ndarray, shift: float) -> Terms:
    """The products of ``Y ≈ K⁻¹Z`` with V and Y, and among the defects, which overwrite Z."""
    grams = _empty_grams(len(rest), len(basis))
    if len(rest) == 0:
        return grams
    operators, solve = space.operators, space.symmetric_resolvent(shift)
    rtol = float(np.clip(0.3 * shift / (space.fastest_rate + shift), 1e-12, 1e-3))
    solutions = np.empty_like(rest)
    for block in _blocks(rest):
        solutions[block] = solve(rest[block], rtol)
    for block in _blocks(rest):
        for name, matrix in (("weak", operators.matrices.mass), ("energy", solve.matrix)):
            products = multiply(matrix, solutions[block])
            grams[name][block] = np.hstack([products @ basis.T, products @ solutions.T])
        rest[block] -= products
    rest *= np.sqrt(operators.matrices.weights)
    grams["defect"] = rest @ rest.T
    return {name: total(operators.comm, gram) for name, gram in grams.items()}


def _certificate(
    system: DenseSystem, constants: Constants, outside: Terms, grams: Terms, mass_floor: float
) -> Certificate:
    size, lowest = system.size, constants.shift + constants.decay
    shifted = (system.stiffness + system.stiffness.T) / 2 + constants.shift * np.eye(size)
    defect = np.pad(_factor(grams["defect"]) / np.sqrt(mass_floor), [(size, 0), (0, 0)])
    factors = {}
    for norm, own, worst in (("weak", np.eye(size), 1 / lowest), ("energy", shifted, lowest**-0.5)):
        gram = np.vstack([np.hstack([own, grams[norm][:, :size].T]), grams[norm]])
        # (x + y)² ≤ 1.1 x² + 11 y² joins the solved part and the defect in one length.
        factors[norm] = np.hstack([1.1**0.5 * _factor(gram), 11**0.5 * worst * defect])

    # A term M V i + Z o is K (V g + Y c) plus the defects times c.
    inverse = np.linalg.inv(shifted)
    shifted_outside = (outside["stiffness"] + outside["transposed"]) / 2
    images: dict[str, Terms] = {"weak": {}, "energy": {}, "strong": {}}
    for name, inside in _inside_parts(system).items():
        g = inside @ inverse
        c = outside[name] - g @ shifted_outside
        for norm, factor in factors.items():
            images[norm][name] = np.hstack([g, c]) @ factor
        images["strong"][name] = np.hstack([inside, outside[name] / np.sqrt(mass_floor)])
    return Certificate(images, constants, system.symmetric)


def _factor(gram: np.ndarray) -> np.ndarray:
    """An L with ``L Lᵀ ≥ gram``, with room for the round-off in ``gram``."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    scale[scale == 0] = np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(np.abs(values) + 10 * EPS * len(gram))
