"""Array types, and the in-place kernels that NumPy lacks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy

Array = NDArray[Any]

#: Elements per piece in loops that keep their temporaries in the processor's cache.
PIECE = 1 << 14


def add_scaled(y: Array, a: float, x: Array) -> None:
    """y += a x, for contiguous float64 vectors."""
    if y.size:
        daxpy(x, y, a=a)


def add_combination(y: Array, weights: Array, rows: Array) -> None:
    """y += sum of weights[i] rows[i]."""
    for weight, row in zip(weights, rows, strict=True):
        add_scaled(y, float(weight), row)


def recombine(rows: Array, weights: Array) -> None:
    """Replace the first rows by `weights @ rows`, with no temporary of their size."""
    made, used = weights.shape
    width = PIECE // 4
    for start in range(0, rows.shape[1], width):
        piece = rows[:, start : start + width]
        piece[:made] = weights @ piece[:used]


def stack(rows: list[Array], size: int) -> Array:
    """Vectors and blocks as one block, which may have no rows."""
    return np.vstack([np.empty((0, size)), *rows])
