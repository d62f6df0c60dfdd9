"""The proper orthogonal decomposition of snapshots that the user gives as ``Function``s.

The weighted snapshots are orthonormalised in the chosen inner product. The SVD of their coordinates
then gives the modes.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem

from ..._util import checks
from ..forms.assembler import Assembler, not_finite
from ..forms.embedding import Embedding
from ..forms.matrices import INNER_PRODUCTS, product_form
from ..parallel.blocks import EPS, diagonal, extend, lengths, multiply, rotated, separate
from ..parallel.ranks import raise_on_all_ranks
from ..parallel.workspace import Workspace
from ..statement.inputs import Reader, check_space
from .inner_product import check_inner_product
from .pod import Modes, Truncation, decompose, new_identifier

# More snapshots than this are orthonormalised in chunks, since diagonalising their whole Gram
# matrix would cost the cube of their number.
_AT_ONCE = 1000


def read_snapshots(snapshots: Any) -> list[fem.Function]:
    """Check the first of the user's snapshots, which gives the space and its communicator."""
    functions = list(snapshots) if isinstance(snapshots, Iterable) else None
    if functions == []:
        raise ValueError("snapshots must hold at least one Function.")
    if functions is None or not isinstance(functions[0], fem.Function):
        raise TypeError("snapshots must be a list of DOLFINx Functions.")
    space = functions[0].function_space
    check_space("The space of snapshots", space)
    return functions


def pod_modes(
    work: Workspace,
    functions: list[fem.Function],
    *,
    inner_product: Any,
    weights: Any,
    modes: int | None,
    tol: float | None,
) -> Modes:
    """Check the other arguments of the public `pod`, and compute its modes. Collective."""
    space = functions[0].function_space
    comm, embedding = space.mesh.comm, Embedding(space)
    assembler = Assembler(work, embedding)
    with raise_on_all_ranks(comm):
        keep = Truncation.read(modes, tol=tol)
        name, form = _read_product(assembler, inner_product)
        rows = _weighted_rows(embedding, functions, weights)
    matrix = assembler.matrix("inner_product", form)
    if name is None:
        check_inner_product(work, matrix, space.mesh.topology.dim)

    # Singular values below this floor are the noise from rounding the snapshots' entries. It is
    # measured with the matrix's diagonal, since a norm with gradients magnifies that noise.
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
    # The modes are a view of the snapshots' array. If they are few, a copy lets that be freed.
    rows = rows if 2 * len(rows) > len(functions) else rows.copy()
    duals = product(rows) if name is None else None
    return Modes(
        embedding=embedding,
        rows=rows,
        eigenvalues=eigenvalues,
        inner_product=name,
        identifier=new_identifier(comm),
        duals=duals,
    )


def _read_product(assembler: Assembler, product: Any) -> tuple[str | None, ufl.Form]:
    """The inner product's name, which is None for a form of the user's, and its form."""
    if isinstance(product, ufl.Form):
        return None, Reader(assembler.space, None, np.zeros(0)).form("inner_product", product, 2)
    name = checks.choice("inner_product", "L2" if product is None else product, INNER_PRODUCTS)
    return name, product_form(name, assembler)


def _weighted_rows(embedding: Embedding, functions: list[Any], weights: Any) -> np.ndarray:
    """Each snapshot's owned dofs as a row, times the square root of its weight."""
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
