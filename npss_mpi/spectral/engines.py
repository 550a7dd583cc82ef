"""Unnormalised serial FFTs on fixed buffers: planned FFTW, or SciPy where that is missing.

Large grids take the package's own engine, "vector", if it can be compiled.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import count
from typing import Any, Literal

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral import vector_fft

Kind = Literal["fftn", "ifftn", "rfftn", "irfftn"]
Plan = Callable[[], Any]

#: Smaller grids leave lanes empty, and their time goes to Python's own calls.
VECTOR_FROM = 30_000


@cache
def fftw() -> Any:
    """Return mpi4py-fft's FFTW module, or None. Its import can succeed with no FFTW loaded."""
    try:
        from mpi4py_fft import fftw as module
    except (ImportError, RuntimeError, OSError):
        return None
    return module if "D" in module.fftlib else None


def default_engine(precision: type = np.float64) -> str:
    return "fftw" if fftw() and np.dtype(precision).char.upper() in fftw().fftlib else "scipy"


def best_engine(shape: tuple[int, ...], precision: type) -> str:
    """Return the name of the fastest engine for a real field of this shape."""
    pays = math.prod(shape) >= VECTOR_FROM and vector_fft.can_transform(shape)
    return "vector" if pays and vector_fft.library(precision) else default_engine(precision)


def fast_size(least: float) -> int:
    """Return the smallest even size from `least` on that has no prime factor above 7."""
    return next(n for n in count(2 * math.ceil(least / 2), 2) if 210 ** n.bit_length() % n == 0)


def plan(
    engine: str, kind: Kind, source: Array, result: Array, axes: tuple[int, ...], tuned: bool = True
) -> Plan:
    """Return a call that transforms `source`, which it may destroy, into `result`.

    FFTW finds a `tuned` one by timing many, and overwrites both arrays as it does.
    """
    sizes = [result.shape[axis] for axis in axes] if kind == "irfftn" else None
    if engine == "fftw":
        flags = (fftw().FFTW_MEASURE if tuned else fftw().FFTW_ESTIMATE, fftw().FFTW_DESTROY_INPUT)
        planned = getattr(fftw(), kind)(source, sizes, axes, flags=flags, output_array=result)
        return planned  # type: ignore[no-any-return]

    import scipy.fft

    function = getattr(scipy.fft, kind)
    norm = "forward" if kind.startswith("i") else "backward"
    return lambda: np.copyto(result, function(source, sizes, axes, norm, overwrite_x=True))
