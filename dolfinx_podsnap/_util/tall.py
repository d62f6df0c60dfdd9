"""The triangular factor of a tall dense matrix, by blocked Householder QR."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

# Rows and columns are taken in blocks that fit in the cache, where QR is several times faster.
_ROWS, _PANEL = 512, 16


def qr_r(rows: np.ndarray) -> np.ndarray:
    """A matrix R with ``RᵀR = rowsᵀ rows`` and no more rows than columns.

    Unless ``rows`` is already that short, R is the upper triangular factor of its QR.
    """
    size = rows.shape[1]
    if len(rows) <= size or size == 0:
        return rows[:size]
    triangle = np.zeros((size, size), order="F")
    for first in range(0, len(rows), _ROWS):
        block = rows[first : first + _ROWS]
        triangle = lapack.dtpqrt(0, min(_PANEL, size), triangle, block, overwrite_a=True)[0]
    return np.ascontiguousarray(triangle)


def upper_root(matrix: np.ndarray) -> np.ndarray:
    """An L with ``L Lᵀ ≥ matrix``, with room for the round-off in ``matrix``."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    units = np.where(scale, scale, 1)
    scaled = (matrix + matrix.T) / 2 / units / units[:, None]
    spare = 10 * np.finfo(float).eps * len(matrix)
    while True:
        try:
            return scale[:, None] * np.linalg.cholesky(scaled + spare * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            spare *= 100
