"""Chebyshev's recurrence T_(j+1) = 2Ĥ T_j − T_(j−1), for the terms of a propagator's series."""

import ctypes
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from npss_mpi import compiler
from npss_mpi.arrays import Array
from npss_mpi.spectral.laplacian import Laplacian, Step


class _Arrays(ctypes.Structure):
    """The C file's `recurrence`."""

    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("points", "width")),
        *((name, ctypes.c_void_p) for name in ("terms", "local", "change", "unchanged", "kept")),
        ("scale", ctypes.c_double),
    )


@cache
def _library(real_bytes: int) -> ctypes.CDLL | None:
    found = compiler.load(Path(__file__).with_suffix(".c"), real_bytes)
    if found is not None:
        address, size = ctypes.c_void_p, ctypes.c_ssize_t
        found.step.argtypes = (address, size, size, size, address, address, size)
    return found


@dataclass
class Recurrence:
    """The terms on the grid, of which the first is given. 2Ĥ is `scale` · Laplacian + `local`.

    With a `change` of that local part, the terms are instead the linear response of the `unchanged`
    ones. Otherwise they may be `kept` as a copy. Those two are in single precision.
    """

    terms: Array
    scale: float
    local: Array
    change: Array | None = None
    unchanged: Array | None = None
    kept: Array | None = None

    def run(self, laplacian: Laplacian) -> None:
        """Fill in the other terms."""
        if self.kept is not None:
            self.kept[0] = self.terms[0]
        code = _library(self.terms.itemsize)
        laplacian.iterate(self.terms, self._compiled(code) if code else self._step)

    def _step(self, j: int, image: Array, further: Array | None, rows: slice) -> None:
        if further is not None:
            image += further
        image *= self.scale
        image += self.local[rows] * self.terms[j, rows]
        if self.change is not None and self.unchanged is not None:
            image += self.change[rows] * self.unchanged[j, rows]
        self.terms[j + 1, rows] = image - self.terms[j - 1, rows] if j else image / 2
        if self.kept is not None:
            self.kept[j + 1, rows] = self.terms[j + 1, rows]

    def _compiled(self, code: ctypes.CDLL) -> Step:
        terms = self.terms
        given = terms, self.local, self.change, self.unchanged, self.kept
        addresses = [None if array is None else array.ctypes.data for array in given]
        arrays = _Arrays(terms[0].size, terms.shape[-1], *addresses, self.scale)
        row_size = int(np.prod(terms.shape[2:]))
        arguments: dict[int, tuple[int | None, ...]] = {}  # by a piece's first row

        def step(j: int, image: Array, further: Array | None, rows: slice) -> None:
            if rows.start not in arguments:
                other = None if further is None else further.ctypes.data
                gap = 0 if further is None else further.strides[-2] // further.itemsize
                first = rows.start * row_size
                arguments[rows.start] = first, image.size, image.ctypes.data, other, gap
            code.step(ctypes.addressof(arrays), j, *arguments[rows.start])

        return step
