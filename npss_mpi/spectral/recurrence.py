"""Chebyshev's recurrence T_(j+1) = 2Ĥ T_j − T_(j−1), where Ĥ is a Laplacian and a local part."""

import ctypes
import math
from functools import cache
from pathlib import Path

from npss_mpi import compiler
from npss_mpi.arrays import Array


class _Arrays(ctypes.Structure):
    """The C file's `recurrence`."""

    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("points", "count")),
        *((name, ctypes.c_void_p) for name in ("terms", "local", "change", "unchanged", "kept")),
        ("scale", ctypes.c_double),
    )


@cache
def library(real_bytes: int) -> ctypes.CDLL | None:
    found = compiler.load(Path(__file__).with_suffix(".c"), real_bytes)
    if found is not None:
        address, size = ctypes.c_void_p, ctypes.c_ssize_t
        found.step_in_rows.argtypes = (address, size, size, size, address)
        found.step_in_piece.argtypes = (address, size, address)
        found.step_at_home.argtypes = (address, size, address, size)
        found.step_alone.argtypes = (address, address, size, address)
    return found


class Recurrence:
    """The `terms` on the grid, of which the first is given. 2Ĥ is `scale` · Laplacian + `local`.

    With a `change` of that local part, the terms are instead the linear response of the `unchanged`
    ones. Otherwise they may be `kept` as a copy. Those two are in single precision.
    """

    def __init__(
        self,
        terms: Array,
        scale: float,
        local: Array,
        change: Array | None = None,
        unchanged: Array | None = None,
        kept: Array | None = None,
    ) -> None:
        self.terms = terms
        self._scale = scale
        self._given = given = local, change, unchanged, kept
        if kept is not None:
            kept[0] = terms[0]
        addresses = [None if array is None else array.ctypes.data for array in (terms, *given)]
        self._arrays = _Arrays(terms[0].size, len(terms), *addresses, scale)
        #: Where compiled code finds it.
        self.address = ctypes.addressof(self._arrays)
        self._code = library(terms.itemsize)

    def step(self, j: int, image: Array, rows: slice) -> None:
        """Fill these rows of term j + 1. `image` is the Laplacian of term j, and is overwritten."""
        terms = self.terms
        if self._code:
            first = rows.start * math.prod(terms.shape[2:])
            self._code.step_in_rows(self.address, j, first, image.size, image.ctypes.data)
            return
        local, change, unchanged, kept = self._given
        image *= self._scale
        image += local[rows] * terms[j, rows]
        if change is not None and unchanged is not None:
            image += change[rows] * unchanged[j, rows]
        terms[j + 1, rows] = image - terms[j - 1, rows] if j else image / 2
        if kept is not None:
            kept[j + 1, rows] = terms[j + 1, rows]
