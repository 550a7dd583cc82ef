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


def stack(rows: list[Array], size: int) -> Array:
    """Vectors and blocks as one block, which may have no rows."""
    return np.vstack([np.empty((0, size)), *rows])
