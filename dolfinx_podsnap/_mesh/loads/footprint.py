"""Where a moving load matters during a span of time, and a bound on all that lies elsewhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..forms.enclosure import Enclosure, Interval
from ..parallel.ranks import largest, total
from .moving import MovingForm, Region

_BOXES = 4096  # on each rank: enclosing that many costs about as much as assembling 5,000 cells
_ABSOLUTE_WEIGHTS = 4.0  # Σ|w| / Σw, with room; Basix's worst rule, on tetrahedra, has 2.6


@dataclass(frozen=True)
class _Boxes:
    """The entities of a region, gathered in boxes.

    Attributes:
        box: That of each entity.
        reach: At least the norm of the load from each box, if no integrand there passes 1.
    """

    box: np.ndarray
    corners: Interval
    reach: np.ndarray
    integrands: list[Enclosure]


class Footprint:
    """Bounds the load box by box, in the norm with these weights on the owned dofs. Collective."""

    def __init__(self, form: MovingForm, weights: np.ndarray) -> None:
        self._form, self._comm = form, form.assembler.comm
        ghosted = form.assembler.embedding.field(weights).x
        self._boxes = [_gathered(form, region, ghosted.array) for region in form.regions]

    @staticmethod
    def suits(form: MovingForm) -> bool:
        """A curved cell may leave the box of its nodes, and a custom rule has any weights."""
        straight = form.assembler.mesh.ufl_domain().ufl_coordinate_element().degree == 1
        custom = any("quadrature_points" in part.metadata() for part in form.form.integrals())
        custom |= any(f.ufl_element().has_custom_quadrature for f in form.form.coefficients())
        return form.datum.clock is not None and straight and not custom

    def during(
        self, start: float, end: float, share: float, amount: float = 0.0
    ) -> tuple[list[np.ndarray], float]:
        """What to assemble, and at least the norm of the rest at any time of the span.

        Boxes are left out while they add up to less than ``amount``, or ``share`` of the
        largest one.
        """
        sizes = [_sizes(boxes, start, end) for boxes in self._boxes]
        flat = np.sort(np.concatenate([np.zeros(1), *sizes]))
        peak = largest(self._comm, flat[np.isfinite(flat)])
        allowed = max(share * peak, amount) / self._comm.size
        # Equal sizes go or stay together.
        cut = np.append(flat, np.inf)[np.searchsorted(np.cumsum(flat), allowed, side="right")]
        selection = [(size >= cut)[boxes.box] for size, boxes in zip(sizes, self._boxes)]
        return selection, total(self._comm, flat[flat < cut].sum(keepdims=True)).item()


def _sizes(boxes: _Boxes, start: float, end: float) -> np.ndarray:
    ranges = [enclose(boxes.corners, (start, end)) for enclose in boxes.integrands]
    height = sum(np.maximum(-low, high) for low, high in ranges)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(boxes.reach > 0, height * boxes.reach, 0.0)


def _gathered(form: MovingForm, region: Region, weights: np.ndarray) -> _Boxes:
    mesh, cells = form.assembler.mesh, region.cells
    nodes = form.nodes(region).T
    points = [axis[nodes] for axis in mesh.geometry.x.T[: mesh.geometry.dim]]
    low, high = (np.array([end(axis, axis=0) for axis in points]) for end in (np.min, np.max))
    dimension = mesh.topology.dim - region.codimension
    measure = np.linalg.norm(high - low, axis=0) ** dimension
    norm = np.sqrt(weights[form.assembler.space.dofmap.list[cells].T].sum(axis=0))

    box = _box_numbers(low, dimension)
    order = np.argsort(box, kind="stable")
    first = np.flatnonzero(np.diff(box[order], prepend=-1))
    corners = tuple(
        end.reduceat(side[:, order], first, axis=1)
        for end, side in ((np.minimum, low), (np.maximum, high))
    )
    reach = _ABSOLUTE_WEIGHTS * np.bincount(box, measure * norm)
    integrands = [Enclosure(part.integrand(), form.datum.clock) for part in region.integrals]
    return _Boxes(box, (corners[0], corners[1]), reach, integrands)


def _box_numbers(points: np.ndarray, dimension: int) -> np.ndarray:
    """Bins that hold equal shares of the points along each axis, so that they follow grading."""
    if points.shape[1] <= _BOXES:
        return np.arange(points.shape[1])
    levels = np.linspace(0, 1, round(_BOXES ** (1 / dimension)) + 1)[1:-1]
    some = points[:, :: points.shape[1] // _BOXES]
    bins = [np.searchsorted(np.quantile(few, levels), axis) for few, axis in zip(some, points)]
    code = np.ravel_multi_index(bins, (len(levels) + 1,) * len(bins))
    return np.unique(code, return_inverse=True)[1]
