"""A basis for all controls and a range of parameters, grown from residuals.

Its solvers belong to fixed values of the parameters. So they only precondition a residual at other
values, and the Galerkin projection does the rest.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ..._dense.parametric.system import LOADS, MATRICES, Affine, ParametricSystem
from ..._dense.parametric.training import Directions, Training
from ..._dense.parametric.worst_case import InputBox
from ..._util import checks
from ..basis.krylov import OrthonormalBasis
from ..parallel.blocks import EPS, diagonal, lengths, multiply
from ..parallel.ranks import on_root, total
from ..solvers.resolvents import Resolvents
from .energy import Energy
from .operators import AffineOperators

_SKETCH = 200  # This many random sums of a vector's entries tell a few dozen directions apart.
_NEW = 1e-9  # The least share of a solution that must lie outside the basis for it to count.
_RTOL = 1e-4  # An iterative solve may be rough, since later residuals make up for it.
_LEAST_STEP, _GROWTH = 12, 1 / 3  # A step adds this many vectors, or this share if that is more.


class ParametricSpace:
    """The basis, and every part of every operator projected on it. Collective.

    Attributes:
        leading: The size before the last step, whose error estimates that of the whole. It is the
            whole size if that step found no residual above round-off.
    """

    def __init__(self, affine: AffineOperators, box: InputBox, energy: Energy) -> None:
        operators, matrices = affine.operators, affine.operators.matrices
        self.affine, self.box, self.energy, self.comm = affine, box, energy, operators.comm
        self.basis = OrthonormalBasis(
            self.comm, partial(multiply, matrices.mass), 1 / matrices.weights
        )
        self._resolvents = Resolvents(
            operators.work,
            matrices.mass,
            matrices.stiffness,
            matrices.symmetric,
            operators.dimension,
        )
        self._fastest = matrices.definiteness.diagonal_ratio("stiffness")
        self._random = np.random.default_rng(0)

        # The sketch measures a load in the inverse of the diagonal of K.
        weights = np.abs(diagonal(matrices.stiffness)) + energy.shift / matrices.weights
        dofs = np.arange(len(weights))
        signs = np.random.default_rng(self.comm.rank).choice([-1.0, 1.0], len(dofs))
        columns = (dofs + matrices.mass.getOwnershipRange()[0]) % _SKETCH
        shape = len(dofs), _SKETCH
        self._sketcher = sparse.csr_array((signs / np.sqrt(weights), (dofs, columns)), shape=shape)

        self._sketches = {
            name: np.array([self._sketched(part) for part in affine.loads[name].parts])
            for name in LOADS
        }
        self._projected = {name: affine.loads[name].parts[..., :0] for name in LOADS}
        for name, parts in affine.products.items():
            self._sketches[name] = np.zeros((len(parts), 0, _SKETCH))
            self._projected[name] = np.zeros((len(parts), 0, 0))
        # The initial state lies in the basis for all values of the parameters.
        initial = affine.loads["initial"].parts[:, 0]
        sizes = lengths(self.comm, initial, 1 / matrices.weights)
        self._initial = sizes[:, None] * self._add(initial.copy(), 10 * EPS)
        self.leading = len(self)

    def __len__(self) -> int:
        return len(self.basis)

    @property
    def is_complete(self) -> bool:
        return self.leading == len(self)

    def system(self) -> ParametricSystem:
        """Not collective."""
        affine, found = self.affine, self._projected
        terms = {n: Affine(np.array(list(affine.products[n])), found[n]) for n in MATRICES}
        terms |= {name: Affine(affine.loads[name].factors, found[name]) for name in LOADS}
        initial = np.pad(self._initial, [(0, 0), (0, len(self) - self._initial.shape[1])])
        terms["initial"] = Affine(affine.loads["initial"].factors, initial[:, None])
        return ParametricSystem(affine.factors, terms, affine.symmetric)

    def grow(self, samples: np.ndarray, weights: np.ndarray) -> bool:
        """Take one step for these weighted values of the parameters, unless the basis is full."""
        size = len(self)
        count = min(max(_LEAST_STEP, int(_GROWTH * size)), _SKETCH // 3, checks.MAX_MODES - size)
        if count <= 0:
            return False
        task = self.affine.operators.task
        training = Training(self.system(), self._sketches, task, self.box, self._fastest)
        chosen = on_root(
            self.comm, lambda: training.directions(samples, weights, count, self._random)
        )
        if chosen:
            self._add(np.concatenate([self._solved(each) for each in chosen]), _NEW)
        self.leading = size
        return True

    def _solved(self, directions: Directions) -> np.ndarray:
        affine, rows = self.affine, self.basis.rows
        residuals = np.zeros((directions.coefficients["mass"].shape[1], rows.shape[1]))
        for name, parts in directions.coefficients.items():
            if name in LOADS:
                residuals += sum(
                    part @ loads for part, loads in zip(parts, affine.loads[name].parts)
                )
            else:
                products = affine.products[name].values()
                residuals += sum(apply(part @ rows) for part, apply in zip(parts, products))
        if affine.symmetric and directions.shift == self.energy.shift:
            return self.energy.solve(residuals, _RTOL)  # The certificate needs this solver anyway.
        transposed = directions.backward and not affine.operators.matrices.symmetric
        return self._resolvents(directions.shift)(residuals, _RTOL, transposed)

    def _add(self, fields: np.ndarray, floor: float) -> np.ndarray:
        """Take in the fields, which are overwritten. Returns their directions' coordinates."""
        affine, known = self.affine, len(self)
        sizes = lengths(self.comm, fields, 1 / affine.operators.matrices.weights)
        fields /= np.where(sizes > 0, sizes, 1)[:, None]
        coordinates = self.basis.add(fields, floor)
        rows, new = self.basis.rows, self.basis.rows[known:]
        for name in LOADS:
            tested = total(self.comm, affine.loads[name].parts @ new.T)
            self._projected[name] = np.concatenate([self._projected[name], tested], axis=2)
        blocks: dict[str, np.ndarray] = {}
        sketches: dict[str, np.ndarray] = {}
        for name, parts in affine.products.items():
            if name == "transposed" and affine.symmetric:
                blocks[name], sketches[name] = blocks["stiffness"], sketches["stiffness"]
                continue
            loads = [apply(new) for apply in parts.values()]
            blocks[name] = np.array([total(self.comm, load @ rows.T) for load in loads])
            sketches[name] = np.array([self._sketched(load) for load in loads])
        for name, block in blocks.items():
            self._sketches[name] = np.concatenate([self._sketches[name], sketches[name]], axis=1)
            matrix = np.pad(self._projected[name], [(0, 0), (0, len(new)), (0, len(new))])
            matrix[:, known:] = blocks["transposed"] if name == "stiffness" else block
            matrix[:, :, known:] = block.mT
            self._projected[name] = matrix
        return coordinates

    def _sketched(self, loads: np.ndarray) -> np.ndarray:
        return total(self.comm, np.ascontiguousarray(loads @ self._sketcher))
