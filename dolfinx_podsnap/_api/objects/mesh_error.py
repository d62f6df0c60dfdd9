"""What `mesh_error` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from dolfinx import fem


@dataclass(frozen=True)
class MeshError:
    """The error that the mesh causes in the optimal control. It is an estimate, not a bound.

    Attributes:
        estimate: The error in L²(0, T; ℝ^m), like ``error_bound``. It is the same on every rank.
        indicators: A DG0 ``Function`` with current ghosts. Each cell has its share of
            ``estimate``, so refine where it is largest.
        limits: By name, the most by which the response to the solution's control violates each
            limit on the space of the next degree. It is zero for a limit that is kept there.
    """

    estimate: float
    indicators: fem.Function
    limits: dict[str, float] = field(default_factory=dict)
