"""`pod`: the proper orthogonal decomposition of any snapshots."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI  # noqa: F401

from dolfinx import fem

from ..._mesh.basis.given_snapshots import pod_modes, read_snapshots
from ..._mesh.parallel.workspace import Options, workspace
from ..objects.basis import Basis


def pod(
    snapshots: Iterable[fem.Function],
    *,
    inner_product: Any = "L2",
    weights: Any = None,
    modes: int | None = None,
    tol: float | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Basis:
    """The modes that minimise ``Σ weights[j] ‖s_j - projection of s_j‖²``.

    Collective. Give ``modes`` or ``tol``.

    Args:
        snapshots: ``Function``s of one space.
        inner_product: ``"L2"``, ``"H1"``, or a symmetric positive definite bilinear form.
        weights: One for each snapshot, by default 1.
        modes: How many. If the snapshots hold fewer above round-off, a warning says so.
        tol: Keep the fewest modes with ``tail <= tol² * sum(eigenvalues)``.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.
    """
    functions = read_snapshots(snapshots)
    with workspace(
        functions[0].function_space.mesh.comm,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
        form_compiler_options=form_compiler_options,
        jit_options=jit_options,
        large_products=True,
    ) as work:
        record = pod_modes(
            work, functions, inner_product=inner_product, weights=weights, modes=modes, tol=tol
        )
    return Basis(record)
