"""Array types, and kernels that sweep long vectors once, with no temporaries of their size."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.linalg.blas import daxpy, dgemv, saxpy, sgemv

Array = NDArray[Any]
DType = np.dtype[Any]
#: A number for each field; for one field, just the number.
PerField = float | list[float]

#: Elements per piece of a loop whose temporaries are to stay in the second-level cache.
PIECE = 1 << 14
#: In bytes.
CACHE_LINE = 64


def pieces(count: int, size_each: int = 1, longest: int | None = None) -> Iterator[slice]:
    """Return slices that cut `count` items into runs that fit the cache."""
    step = max(1, (longest or PIECE) // size_each)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros aligned to a cache line, where vector instructions are fastest."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def complex_view(vector: Array) -> Array:
    """Return a view of the vector's entries in pairs, in its own precision."""
    return vector.view(np.result_type(vector.dtype, np.complex64))


def per_field(values: Array) -> PerField:
    """Return the values as a list, or as one number if there is one field."""
    return float(values[0]) if len(values) == 1 else [float(value) for value in values]


def add_scaled(y: Array, a: float, x: Array) -> None:
    """y += a x. BLAS would work on a copy of a `y` that is strided or of another precision."""
    if (
        y.size
        and y.flags.c_contiguous
        and y.ndim == 1
        and y.dtype == x.dtype
        and y.dtype.kind == "f"
    ):
        (saxpy if y.dtype == np.float32 else daxpy)(x, y, a=a)
    else:
        y += a * x


def add_combination(y: Array, weights: Array, rows: Array) -> None:
    """y += weights @ rows, for a contiguous vector and a block of the same precision."""
    if rows.size:
        gemv = sgemv if y.dtype == np.float32 else dgemv
        gemv(1.0, rows.T, weights, beta=1.0, y=y, overwrite_y=True)


def products(a: Array, b: Array) -> Array:
    """Return a @ b.T, summed in double precision whatever theirs.

    BLAS first repacks long blocks, which takes longer than to multiply them in pieces.
    """
    if min(a.size, b.size) <= a.shape[-1] and (a.dtype == b.dtype == float or not a.shape[-1]):
        return np.asarray(a @ b.T)
    if b.ndim == 1 and a.dtype == b.dtype:  # a short sum is as good as the entries themselves
        parts = pieces(b.size)
        return np.asarray(sum((a[..., part] @ b[part]).astype(float) for part in parts))
    double = partial(np.asarray, dtype=float)
    parts = pieces(a.shape[-1], 4)
    return np.asarray(sum(double(a[..., part]) @ double(b[..., part]).T for part in parts))


def stack(rows: list[Array], size: int) -> Array:
    """Return vectors and blocks as one block, which may have no rows."""
    return np.vstack(rows) if rows else np.empty((0, size))
