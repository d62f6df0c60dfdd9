"""The cells on which a travelling load matters during a span of time, and a bound on the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..forms.enclosure import Enclosure, Interval
from ..parallel.ranks import largest, total
from .moving import MovingForm, Region

# A rank bounds at most this many boxes, which costs about as much as assembling 5,000 cells.
_BOXES = 4096
# This bounds Σ|w| / Σw over a rule's weights w. Basix's worst rule, on tetrahedra, has 2.6.
_ABSOLUTE_WEIGHTS = 4.0


@dataclass(frozen=True)
class _Boxes:
    """The entities of a region, gathered in boxes.

    Attributes:
        box: The number of each entity's box.
        corners: The boxes' lower and upper corners, each of shape (coordinates, boxes).
        reach: A bound on the norm of the load from each box, for an integrand of size at most 1.
    """

    box: np.ndarray
    corners: Interval
    reach: np.ndarray
    integrands: list[Enclosure]


class Footprint:
    """Bounds a load by interval arithmetic on boxes of cells. Collective.

    The norm of a load F is ``√(Σ weights_i F_i²)``, over the owned dofs of all ranks.
    """

    def __init__(self, form: MovingForm, weights: np.ndarray) -> None:
        self._form, self._comm = form, form.assembler.comm
        ghosted = form.assembler.embedding.field(weights).x
        self._boxes = [_gathered(form, region, ghosted.array) for region in form.regions]

    @staticmethod
    def suits(form: MovingForm) -> bool:
        """Tell whether the bound holds for this form.

        It does not if a cell is curved, and so may leave the box of its nodes, or if a custom rule
        has unknown weights.
        """
        straight = form.assembler.mesh.ufl_domain().ufl_coordinate_element().degree == 1
        custom = any("quadrature_points" in part.metadata() for part in form.form.integrals())
        custom |= any(f.ufl_element().has_custom_quadrature for f in form.form.coefficients())
        return form.datum.clock is not None and straight and not custom

    def during(
        self, start: float, end: float, share: float, amount: float = 0.0
    ) -> tuple[list[np.ndarray], float]:
        """Select the entities to assemble, and bound the load from all others during the span.

        The smallest boxes are left out while their bounds add up to less than ``amount``, or to
        less than ``share`` of the largest box's.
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
    """Bound the norm of the load from each box, at any time in [start, end]."""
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
    return _Boxes(box=box, corners=(corners[0], corners[1]), reach=reach, integrands=integrands)


def _box_numbers(points: np.ndarray, dimension: int) -> np.ndarray:
    """Sort points into boxes at the quantiles of each axis, so that boxes follow a graded mesh."""
    if points.shape[1] <= _BOXES:
        return np.arange(points.shape[1])
    levels = np.linspace(0, 1, round(_BOXES ** (1 / dimension)) + 1)[1:-1]
    some = points[:, :: points.shape[1] // _BOXES]
    bins = [np.searchsorted(np.quantile(few, levels), axis) for few, axis in zip(some, points)]
    code = np.ravel_multi_index(bins, (len(levels) + 1,) * len(bins))
    return np.unique(code, return_inverse=True)[1]
