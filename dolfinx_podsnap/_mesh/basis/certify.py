"""The work on the mesh that lets a reduced model bound its own error.

A residual combines a few kinds of term. ``K⁻¹`` of each is held in the pool, up to a defect of
known size, so that its norms are lengths of coordinates. The same solves offer the directions in
which the space grows, so most vectors cost one solve for both.
"""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np

from ..._dense.error.certificate import Certificate, Terms
from ..._util.tall import upper_root
from ..parallel.blocks import gram
from ..parallel.matrices import combination
from ..parallel.solvers import mass_solver
from ..solvers.constants import verified_constants
from ..solvers.resolvents import Resolvents
from .riesz import OperatorTerm, RieszRepresenters
from .space import KrylovSpace

_LOOSEST = 1e-3  # so that the model also bounds solutions that weigh the terms otherwise
_DEFECTS = 0.3  # the share of each allowance that defects may take
_SOLVED, _LEFT = 1.1**0.5, 11**0.5  # (x + y)² ≤ 1.1 x² + 11 y² joins both parts in one length


class Certifier:
    """Holds the preimages of the terms of a `KrylovSpace`.

    The *primitive* terms are those that need a solve: M, the skew part of A and the cost's
    matrices times each basis vector, and the loads. For the strong norm, the terms at T are also
    solved with M.
    """

    def __init__(self, space: KrylovSpace) -> None:
        """Collective."""
        operators, pool = space.operators, space.pool
        matrices, self._space, self._pool = operators.matrices, space, pool
        slowest_rate = space.diagonalised()[0].rates.min(initial=np.inf)
        fields = pool.fields(space.basis)
        self.constants = verified_constants(operators, space.shift, slowest_rate, fields)
        self._mass_floor = matrices.definiteness.mass_floor
        resolvent = space.resolvent
        if not matrices.symmetric:
            pencil = matrices.mass, matrices.symmetric_stiffness
            resolvent = Resolvents(operators.work, *pencil, True, operators.dimension)
        self.solver = resolvent(space.shift)
        self.matrix = operators.work.own(
            combination((1.0, matrices.symmetric_stiffness), (space.shift, matrices.mass))
        )
        self._preimages = {
            "weak": RieszRepresenters(pool, self.solver, self.matrix, self.energy, matrices.weights)
        }
        if matrices.terminal_weight:
            solver = mass_solver(operators.work, matrices.mass)
            identity = partial(pool.projected.__getitem__, "mass")
            self._preimages["strong"] = RieszRepresenters(
                pool, solver, matrices.mass, identity, matrices.weights
            )
        self._loads: Terms = {}
        self._load_factors: Terms = {}

    def energy(self) -> np.ndarray:
        """K on the pool."""
        stiffness = self._pool.projected["stiffness"]
        return (stiffness + stiffness.T) / 2 + self._space.shift * np.eye(len(stiffness))

    def _families(self, norm: str) -> dict[str, OperatorTerm]:
        space, pool = self._space, self._pool
        operators, size = space.operators, len(space)

        @lru_cache(1)  # the families of a block mostly want the same vectors
        def fields(rows: tuple[int, ...]) -> np.ndarray:
            return pool.fields(space.basis[list(rows)])

        def on_basis(name: str, loosest: float = _LOOSEST, largest: float = np.inf) -> OperatorTerm:
            return OperatorTerm(
                size,
                lambda rows: pool.products[name](fields(tuple(rows))),
                lambda rows: space.basis[rows] @ pool.projected[name].T,
                loosest,
                largest * np.sqrt(self._mass_floor),
            )

        def load(name: str, loosest: float = _LOOSEST) -> OperatorTerm:
            vectors = getattr(operators.loads, name)
            return OperatorTerm(
                len(vectors),
                vectors.__getitem__,
                lambda rows: getattr(pool.loads, name)[rows],
                loosest,
            )

        families = {name: on_basis(name, 1.0) for name in ("terminal",) if name in pool.products}
        if norm == "strong":
            # A replaced wall moves the terminal target by some of the outputs.
            return families | {
                "terminal_target": load("terminal_target"),
                "outputs": load("outputs", 1.0),
            }
        families = {"mass": on_basis("mass")} | families
        if "observation" in pool.products:
            families["observation"] = on_basis("observation", 1.0, self.constants.observation)
        if not operators.matrices.symmetric:
            families["stiffness"] = on_basis("stiffness")
        return families | {name: load(name) for name in vars(operators.loads)}

    def expansion(self, norm: str, rotation: np.ndarray) -> Terms:
        """Each term of the rotated basis, as a combination of this norm's primitive terms.

        With a symmetric A, the ``K V`` in ``A V`` is left out; otherwise ``2 K V`` in ``Aᵀ V``.
        """
        families, shift = self._families(norm), self._space.shift
        ends = np.cumsum([family.size for family in families.values()])
        terms = {}
        for (name, family), end in zip(families.items(), ends):
            is_load = name in vars(self._pool.loads)
            block = np.eye(family.size) if is_load else rotation
            terms[name] = np.zeros((len(block), ends[-1]))
            terms[name][:, end - family.size : end] = block
        mass = terms.setdefault("mass", np.zeros((len(rotation), ends[-1])))
        terms |= {name: factor * mass for name, factor in self._pool.multiples.items()}
        if norm == "weak":
            stiffness = terms.setdefault("stiffness", -shift * mass)
            terms["transposed"] = -2 * shift * mass - stiffness
        return terms

    def refine(self, amplitudes: dict[str, np.ndarray]) -> None:
        """Solve until the defects count for little. Collective.

        Args:
            amplitudes: For the weak and the strong primitives: the allowances that a defect of
                norm one in M⁻¹ would use up.
        """
        self._notice_new_loads()
        for norm, preimages in self._preimages.items():
            families = self._families(norm)
            ends = np.cumsum([family.size for family in families.values()])
            weights = amplitudes.get(norm, np.zeros(ends[-1])) * _LEFT * ends[-1]
            allowed = _DEFECTS * np.sqrt(self._mass_floor) / np.maximum(weights, 1e-150)
            preimages.refine(families, dict(zip(families, np.split(allowed, ends[:-1]))))

    def _notice_new_loads(self) -> None:
        operators = self._space.operators
        for name, rows in vars(operators.loads).items():
            if rows is (old := self._loads.get(name, rows[:0])):
                continue
            same = len(old) <= len(rows) and np.array_equal(old, rows[: len(old)])
            kept = min(operators.comm.allgather(len(old) * same))
            for preimages in self._preimages.values():
                preimages.forget(name, kept)
            products = gram(operators.comm, rows, operators.matrices.weights) / self._mass_floor
            self._loads[name], self._load_factors[name] = rows, upper_root(products)

    def certificate(self, rotation: np.ndarray) -> Certificate:
        """That of the basis ``rotation @ space.basis``, after `refine`. Not collective.

        The weak and the strong images begin with coordinates in the pool, up to a common factor.
        """
        space, constants = self._space, self.constants
        basis, symmetric = rotation @ space.basis, space.operators.matrices.symmetric
        initial = (
            space.initial
            @ space.basis.T
            @ self._pool.padded(self._preimages["weak"].coordinates["mass"])
        )
        solved, left = self._parts("weak", rotation)
        solved["stiffness"] = solved["stiffness"] + basis * symmetric
        solved["transposed"] = solved["transposed"] + basis * (2 - symmetric)
        solved["initial"] = initial[None]
        left["initial"] = self._parts("weak", (space.basis @ space.initial)[None])[1]["mass"]
        lowest, root = constants.shift + constants.decay, upper_root(self.energy())
        images = {
            "weak": {n: np.hstack([x * _SOLVED, left[n] / lowest]) for n, x in solved.items()},
            "energy": {
                n: np.hstack([x @ root * _SOLVED, left[n] / lowest**0.5]) for n, x in solved.items()
            },
            "strong": self._strong_images(rotation),
        }
        return Certificate(images, constants, symmetric)

    def _parts(self, norm: str, rotation: np.ndarray) -> tuple[Terms, Terms]:
        """Each term's preimage in the pool, and coordinates at least as long as its defect."""
        preimages, terms = self._preimages[norm], self.expansion(norm, rotation)
        coordinates = self._pool.padded(np.concatenate(list(preimages.coordinates.values())))
        defects = np.concatenate(list(preimages.defects.values()))
        inexact = defects > 0
        # By Cauchy-Schwarz, k defects add up to at most √k times the root of their squares' sum.
        scale = _LEFT * np.sqrt(inexact.sum() / self._mass_floor) * defects[inexact]
        solved = {name: rows @ coordinates for name, rows in terms.items()}
        return solved, {name: rows[:, inexact] * scale for name, rows in terms.items()}

    def _strong_images(self, rotation: np.ndarray) -> Terms:
        space, basis = self._space, rotation @ self._space.basis
        exact = {
            "mass": basis,
            "initial": space.initial[None],
            "terminal_target": np.zeros((1, len(self._pool))),
        }
        exact["terminal"] = self._pool.multiples.get("terminal", 0.0) * basis
        images = exact
        if "strong" in self._preimages:
            solved, left = self._parts("strong", rotation)
            left["initial"] = 0 * left["terminal_target"]
            exact["outputs"] = 0 * solved["outputs"]
            images = {
                n: np.hstack([_SOLVED * (x + solved.get(n, 0)), left[n]]) for n, x in exact.items()
            }
        # The other loads are never combined with those terms, so they need no common coordinates.
        own = {name: factor for name, factor in self._load_factors.items() if name not in images}
        width = max(rows.shape[1] for rows in (images | own).values())
        return {n: np.pad(x, [(0, 0), (0, width - x.shape[1])]) for n, x in (images | own).items()}
