"""`pod`: step 6 alone, for any snapshots."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from ..._mesh.basis.inner_product import check_inner_product
from ..._mesh.basis.pod import Modes, Truncation, decompose, new_identifier
from ..._mesh.forms.assembler import Assembler, not_finite
from ..._mesh.forms.embedding import Embedding
from ..._mesh.forms.matrices import INNER_PRODUCTS, product_form
from ..._mesh.parallel.blocks import EPS, diagonal, extend, lengths, multiply, rotated, separate
from ..._mesh.parallel.ranks import raise_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.inputs import Reader, check_space
from ..._util import checks
from ..objects.basis import Basis

_AT_ONCE = 1000  # snapshots; more are taken in chunks, since their Gram matrix is diagonalised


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
    functions = list(snapshots) if isinstance(snapshots, Iterable) else None
    if functions == []:
        raise ValueError("snapshots must hold at least one Function.")
    if functions is None or not isinstance(functions[0], fem.Function):
        raise TypeError("snapshots must be a list of DOLFINx Functions.")
    space = functions[0].function_space
    check_space("The space of snapshots", space)
    comm, embedding = space.mesh.comm, Embedding(space)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options, large_products=True) as work:
        assembler = Assembler(work, embedding)
        with raise_on_all_ranks(comm):
            keep = Truncation.read(modes, tol=tol)
            name, form = _read_product(assembler, inner_product)
            rows = _gathered(embedding, functions, weights)
        matrix = assembler.matrix("inner_product", form)
        if name is None:
            check_inner_product(work, matrix, space.mesh.topology.dim)

        # Rounding each entry leaves noise of this size, which a gradient norm magnifies.
        floor = 10 * EPS * float(np.linalg.norm(lengths(comm, rows, np.abs(diagonal(matrix)))))
        if not np.isfinite(floor):
            raise not_finite("snapshots")

        product = partial(multiply, matrix)
        if len(rows) <= _AT_ONCE:
            rows, finish, coordinates = separate(
                comm, rows, product, floor / 20, plain_passes=2, scratch=True
            )
        else:
            rows, coordinates = extend(comm, rows[:0], rows, product, floor / 20)
            finish = np.eye(len(rows))
        directions, eigenvalues = decompose(work, comm, coordinates, floor, keep)
        rows = rotated(directions @ finish, rows)
        rows = rows if 2 * len(rows) > len(functions) else rows.copy()  # frees the snapshots
        duals = product(rows) if name is None else None
    return Basis(Modes(embedding, rows, eigenvalues, name, new_identifier(comm), duals))


def _read_product(assembler: Assembler, product: Any) -> tuple[str | None, ufl.Form]:
    if isinstance(product, ufl.Form):
        return None, Reader(assembler.space, None, np.zeros(0)).form("inner_product", product, 2)
    name = checks.choice("inner_product", "L2" if product is None else product, INNER_PRODUCTS)
    return name, product_form(name, assembler)


def _gathered(embedding: Embedding, functions: list[Any], weights: Any) -> np.ndarray:
    weights = np.ones(len(functions)) if weights is None else checks.real_array("weights", weights)
    if weights.shape != (len(functions),) or (weights < 0).any():
        raise ValueError(f"weights must be {len(functions)} numbers, none of them negative.")
    rows = np.empty((len(functions), embedding.owned))
    for index, (function, weight) in enumerate(zip(functions, weights)):
        if not isinstance(function, fem.Function):
            raise TypeError(f"snapshots[{index}] must be a Function.")
        if function.function_space != embedding.space:
            raise ValueError(f"snapshots[{index}] belongs to another space than the first.")
        np.multiply(function.x.array[: embedding.owned], np.sqrt(weight), out=rows[index])
    return rows
