"""Fewer rows with the same products, for a tall dense matrix."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

_ROWS, _PANEL = 512, 16  # taken at a time: within the cache, QR is several times faster


def qr_r(rows: np.ndarray) -> np.ndarray:
    """An R with ``RᵀR = rowsᵀ rows`` and no more rows than columns, by Householder's QR."""
    size = rows.shape[1]
    if len(rows) <= size or size == 0:
        return rows[:size]
    triangle = np.zeros((size, size), order="F")
    for first in range(0, len(rows), _ROWS):
        block = rows[first : first + _ROWS]
        triangle = lapack.dtpqrt(0, min(_PANEL, size), triangle, block, overwrite_a=True)[0]
    return np.ascontiguousarray(triangle)
