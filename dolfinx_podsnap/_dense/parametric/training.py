"""The residuals that a basis should take in next, chosen with no work on the mesh.

At parameters μ and a complex frequency s, a load b leaves the residual ``b - (A + sM) V x``, where
x is the reduced response. Each residual is a combination of fixed vectors on the mesh: the parts of
the loads, and the parts of A and M times the basis V. A random sketch of those vectors gives the
residuals' lengths and angles closely enough to find their main directions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.task import Task
from .system import ParametricSystem
from .worst_case import InputBox

_BAND = 16  # Neighbouring shifts differ by this factor, so that few solvers are set up.
_FREQUENCY_RATIO = 3  # Neighbouring frequencies differ by this factor.
_LEAST_SAMPLES = 4
_MOST_LOADS = 16  # More loads are replaced by this many random blends, to bound the memory.
_ROUND_OFF = 1e-11  # A residual below this share of its summands is not worth a solve.
# The state serves every bound and every field, and the adjoint only the sensors and the cost.
_ADJOINT_WEIGHT = 0.7

PRIMAL = ("actuators", "source", "stiffness", "mass")
ADJOINT = ("outputs", "target", "terminal_target", "transposed", "mass")


@dataclass(frozen=True)
class Directions:
    """Residuals to be solved for with ``A + shift M``, or with its transpose if ``backward``.

    Attributes:
        coefficients: For each name in `PRIMAL` or `ADJOINT`, an array of shape (parts, residuals,
            rows), which combines the rows of each part of that term.
    """

    shift: float
    backward: bool
    coefficients: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Training:
    """The reduced side of a growing basis.

    Attributes:
        sketches: For each term of a residual, the sketch of each row of each of its parts.
        fastest: About the largest rate of the problem on the mesh.
    """

    system: ParametricSystem
    sketches: dict[str, np.ndarray]
    task: Task
    box: InputBox
    fastest: float

    def directions(
        self, samples: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator
    ) -> list[Directions]:
        """The ``count`` main directions of the residuals at these weighted parameter values."""
        groups: dict[tuple[int, bool], list[tuple[np.ndarray, np.ndarray]]] = {}
        # Few samples are each taken several times, with other frequencies and other blends.
        for values, weight in list(zip(samples, weights)) * -(-_LEAST_SAMPLES // len(samples)):
            for backward, bands, rows in self._residuals(values, random):
                sketch = self._sketch(backward)
                images, summands = rows @ sketch, rows * np.linalg.norm(sketch, axis=1)
                if np.linalg.norm(images) > _ROUND_OFF * np.linalg.norm(summands):
                    for band in np.unique(bands).tolist():
                        member = weight * rows[bands == band], weight * images[bands == band]
                        groups.setdefault((band, backward), []).append(member)
        found = {}
        for key, members in groups.items():
            rows, images = map(np.concatenate, zip(*members))
            squares, vectors = (x[..., -count:] for x in np.linalg.eigh(images.T @ images))
            found[key] = squares, (images @ vectors).T @ rows
        # A sensor's error is the product of both residuals, so each is measured against itself.
        for side, weight in ((False, 1.0), (True, _ADJOINT_WEIGHT)):
            own = [squares for (_, backward), (squares, _) in found.items() if backward == side]
            size = sum(squares.sum() for squares in own)
            for squares in own:
                squares *= weight**2 / size
        ranked = np.sort(np.concatenate([np.zeros(1), *(squares for squares, _ in found.values())]))
        # Directions a thousand times weaker than the first will have changed once that is taken in.
        least = max(ranked[-count:][0], 1e-6 * ranked[-1])
        return [
            Directions(
                _BAND**band / self.task.duration, backward, self._by_term(rows[kept], backward)
            )
            for (band, backward), (squares, rows) in found.items()
            if (kept := squares >= least).any()
        ]

    def _residuals(
        self, values: np.ndarray, random: np.random.Generator
    ) -> list[tuple[bool, np.ndarray, np.ndarray]]:
        """For the state and the adjoint: each residual's band, and its row of coefficients."""
        system, basis = self.system.diagonalised(values)
        theta, lowest = self.system.factors(values), 1 / self.task.duration
        count = 2 + int(np.log1p(self.fastest / lowest) / np.log(_FREQUENCY_RATIO))
        frequencies = lowest * _FREQUENCY_RATIO ** (np.arange(count) - random.random())
        slowest, typical = np.quantile(system.rates, [0, 0.5]) if system.size else (0.0, 0.0)
        bands = np.rint(np.log1p((frequencies + slowest) / lowest) / np.log(_BAND)).astype(int)
        # A residual causes less error at a high frequency, and where K is large.
        stiffness, mass = (np.trace(self.system.terms[x](theta)) for x in ("stiffness", "mass"))
        size = stiffness + (typical + lowest) * mass or 1.0
        damping = (size * (1 + frequencies / (typical + lowest)))[:, None, None] ** -0.5
        shifts, found = lowest + 1j * frequencies, []
        for backward, mixing in ((False, self._inputs()), (True, self._outputs())):
            if len(mixing) == 0:
                continue
            # Only the state's first load, the central one, comes with the initial state.
            start = np.outer(np.arange(len(mixing)) == 0, system.initial) * (not backward)
            if len(mixing) > _MOST_LOADS:
                blend = random.normal(size=(_MOST_LOADS, len(mixing))) / np.sqrt(_MOST_LOADS)
                mixing, start = blend @ mixing, blend @ start
            *names, matrix, _ = ADJOINT if backward else PRIMAL
            loads = [getattr(system.loads, name) for name in names]
            right = mixing @ np.concatenate(loads) - start @ system.stiffness.T
            states = system.resolve(shifts, right, backward)
            ends = np.cumsum([len(rows) for rows in loads])[:-1]
            repeated = np.broadcast_to(mixing, (len(shifts), *mixing.shape))
            amounts = dict(zip(names, np.split(repeated, ends, axis=2)))
            amounts[matrix] = -(states + start) @ basis
            amounts["mass"] = -(shifts[:, None, None] * states) @ basis
            parts = [theta[q] * amounts[name] for name in amounts for q in self._factors(name)]
            rows = damping * np.concatenate(parts, axis=2)
            rows = np.concatenate([rows.real, rows.imag], axis=1).reshape(-1, rows.shape[2])
            found.append((backward, np.repeat(bands, 2 * len(mixing)), rows))
        return found

    def _inputs(self) -> np.ndarray:
        """The combinations of the actuators and the source that drive the state."""
        box, task = self.box, self.task
        # A steady profile that the user can replace later is trained as if it varied a little.
        named = task.bounds.size + task.dirichlet_block(task.source).stop
        spare = 0.02 * np.abs(box.centre) * (np.arange(len(box.centre)) < named)
        radius = np.maximum(box.radius, spare)
        return np.vstack([box.centre, np.diag(radius)[radius > 0]])

    def _outputs(self) -> np.ndarray:
        """The combinations of the readings and the targets that drive the adjoint, equally long."""
        sizes = [np.linalg.norm(self.sketches[name][0], axis=1) for name in ADJOINT[:3]]
        readings, target, final = (np.divide(1, x, out=0 * x, where=x > 0) for x in sizes)
        _, amounts, mixing = np.linalg.svd(self.task.target.function.rows() * sizes[1], False)
        main = (amounts[:, None] * mixing * target)[amounts > 1e-2 * amounts.max(initial=0)]
        main = main / amounts.max(initial=0) if len(main) else main
        blocks = np.diag(readings), main * (self.task.alpha > 0), np.diag(final)
        ends = np.cumsum([0, *map(len, sizes)])
        rows = [np.pad(x, [(0, 0), (a, ends[-1] - b)]) for x, a, b in zip(blocks, ends, ends[1:])]
        return (joint := np.concatenate(rows))[joint.any(axis=1)]

    def _factors(self, name: str) -> np.ndarray:
        return self.system.terms["stiffness" if name == "transposed" else name].factors

    def _sketch(self, backward: bool) -> np.ndarray:
        names = ADJOINT if backward else PRIMAL
        return np.concatenate([part for name in names for part in self.sketches[name]])

    def _by_term(self, rows: np.ndarray, backward: bool) -> dict[str, np.ndarray]:
        found, first = {}, 0
        for name in ADJOINT if backward else PRIMAL:
            parts, count = self.sketches[name].shape[:2]
            block = rows[:, first : first + parts * count]
            found[name] = block.reshape(len(rows), parts, count).swapaxes(0, 1)
            first += parts * count
        return found
