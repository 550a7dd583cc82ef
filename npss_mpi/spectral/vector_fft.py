"""Plans for vector_fft.c, which transforms as many lines at once as a vector has lanes."""

import ctypes
import math
import struct
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from npss_mpi import compiler
from npss_mpi.arrays import Array, DType, aligned_zeros

Call = Callable[[], Any]

#: The factors that have butterflies, in the order in which they are taken.
RADICES = (8, 4, 2, 3, 5, 7, 11, 13)
#: The widest vector, in bytes, and the most numbers in one.
VECTOR_BYTES, MOST_LANES = 64, 16


def library(precision: type | DType) -> ctypes.CDLL | None:
    found = compiler.load(Path(__file__).with_suffix(".c"), np.dtype(precision).itemsize)
    if found is not None:
        address, size = ctypes.c_void_p, ctypes.c_ssize_t
        found.complex_lines.argtypes = (*[address] * 5, size, size, size)
        for function in (found.real_rows_forward, found.real_rows_backward):
            function.argtypes = (address, address, address, size)
        found.apply_filter.argtypes = (address, address)
    return found


def _radices(length: int) -> list[int] | None:
    """Return the length's factors in their order, or None if it has another prime factor."""
    found = []
    for radix in RADICES:
        while length % radix == 0 and not (radix == 8 and length % 32 == 16):  # 4 · 4 beats 8 · 2
            found.append(radix)
            length //= radix
    return found if length == 1 else None


def can_transform(shape: tuple[int, ...]) -> bool:
    """Return whether the library knows this shape: its lengths, and up to three axes."""
    is_known = len(shape) <= 3 and all(_radices(length) is not None for length in shape)
    return is_known and shape[-1] % 2 == 0 and min(shape) >= MOST_LANES


def can_filter(shape: tuple[int, ...], precision: type) -> bool:
    """Return whether a real field of this shape can be filtered along each of its axes."""
    return all(_radices(length) for length in shape) and library(precision) is not None


class _Line(ctypes.Structure):
    """The C file's `plan`."""

    _fields_ = (
        ("length", ctypes.c_ssize_t),
        *((name, ctypes.c_void_p) for name in ("radices", "places", "roots", "half_roots")),
        ("buffer", ctypes.c_void_p),
    )


@cache
def _tables(length: int, real: DType) -> tuple[Array, ...]:
    radices = _radices(length)
    assert radices is not None
    # Each step sorts by one more digit of the wave's index, so the digits end up reversed.
    places = np.arange(length, dtype=np.intp).reshape(radices).T.ravel()
    angles = -np.pi * np.arange(length) / length
    pairs = np.result_type(real, np.complex64)
    roots = (np.exp(multiple * 1j * angles).astype(pairs) for multiple in (2, 1))
    return np.array(radices, np.intp), places, *roots


class _Lines:
    """The library's functions for lines of one complex `length`."""

    def __init__(self, length: int, real: DType) -> None:
        buffer = aligned_zeros((4 * (length + MOST_LANES) * VECTOR_BYTES,), np.uint8)
        self._tables = (*_tables(length, real), buffer)  # C holds only their addresses
        self._line = _Line(length, *(table.ctypes.data for table in self._tables))
        self._plan = ctypes.addressof(self._line)
        self._real_bytes = real.itemsize
        self._code: Any = library(real)

    def _strides(self, array: Array) -> bytes:
        """Return the C file's `strides`. The lines of a 2D array count as one plane."""
        plane, along, across = array.strides if array.ndim == 3 else (0, *array.strides[::-1])
        size = self._real_bytes
        return struct.pack("3n", plane // size, along // size, across // size)

    def complex(self, source: Array, target: Array, backward: bool) -> Call:
        """Return the call that transforms along axis 1."""
        planes, width = source.shape[::2] if source.ndim == 3 else (1, len(source))
        arrays = (
            source.ctypes.data,
            target.ctypes.data,
            self._strides(source),
            self._strides(target),
        )
        return partial(self._code.complex_lines, self._plan, *arrays, planes, width, backward)

    def real(self, source: Array, target: Array, backward: bool) -> Call:
        """Return the call that transforms along the last axis of contiguous arrays."""
        function = self._code.real_rows_backward if backward else self._code.real_rows_forward
        rows = math.prod(source.shape[:-1])
        return partial(function, self._plan, source.ctypes.data, target.ctypes.data, rows)


class _Filter(ctypes.Structure):
    """The C file's `filter`."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("plan", "factors", "target")),
        *((name, ctypes.c_ssize_t * 3) for name in ("out", "in")),
        *((name, ctypes.c_ssize_t) for name in ("planes", "width", "adds", "of_rows")),
    )


class Filtering(NamedTuple):
    """A filter that is planned for one target."""

    address: int  # for compiled code, which passes it to `LineFilter.function` with a source
    in_place: Call


class LineFilter(_Lines):
    """Multiplies each wave along real lines by its factor. Those are real, and even in the wave."""

    def __init__(self, factors: Array, precision: type) -> None:
        super().__init__(len(factors), np.dtype(precision))
        self._factors: Array = np.empty(len(factors), precision)
        self._factors[self._tables[1]] = factors / len(factors)  # in the order of the buffer
        self._planned: list[_Filter] = []
        self.function = ctypes.cast(self._code.apply_filter, ctypes.c_void_p).value

    def _plan_for(self, target: Array, *layout: object) -> Filtering:
        fixed = self._plan, self._factors.ctypes.data, target.ctypes.data
        self._planned.append(_Filter(*fixed, *layout))
        address = ctypes.addressof(self._planned[-1])
        return Filtering(address, partial(self._code.apply_filter, address, target.ctypes.data))

    def of_lines(self, source: Array, target: Array, adds: bool = False) -> Filtering:
        """Plan to filter such a `source` along the middle of three axes, into or onto `target`."""
        steps = (struct.unpack("3n", self._strides(array)) for array in (target, source))
        return self._plan_for(target, *steps, *source.shape[::2], adds, False)

    def of_rows(self, target: Array) -> Filtering:
        """Plan to filter along the last axis of contiguous arrays."""
        return self._plan_for(target, (), (), math.prod(target.shape[:-1]), 0, False, True)


class VectorKernel:
    """As `kernels.PlannedKernel`. It works straight from and into the caller's arrays.

    Its calls hold only their addresses, so the caller must keep them.
    """

    def __init__(
        self, shape: tuple[int, ...], axes: tuple[int, ...], real: bool, dtype: DType
    ) -> None:
        half = (*shape[:-1], shape[-1] // 2 + 1) if real else shape
        precision = np.finfo(dtype).dtype
        self.spectrum = aligned_zeros(half, dtype)
        self.values = aligned_zeros(shape, precision if real else dtype)
        self._rows = _Lines(shape[-1] // 2, precision) if real else None
        self._columns = _Lines(shape[1], precision) if axes[1:] or not real else None
        self._spare = aligned_zeros(half, dtype)

    def _halfway(self, spectrum: Array) -> Array:
        """Return the buffer between a real transform's two steps.

        Fewer buffers fit the cache better.
        """
        return self._spare if spectrum is self.spectrum else self.spectrum

    def tune(self) -> None:
        """Do nothing, since there is only one plan."""

    def forward(self, values: Array, spectrum: Array) -> list[Call]:
        halfway = self._halfway(spectrum)
        if self._rows is None:
            assert self._columns
            return [self._columns.complex(values, spectrum, backward=False)]
        if self._columns:
            rows = self._rows.real(values, halfway, backward=False)
            return [rows, self._columns.complex(halfway, spectrum, backward=False)]
        if spectrum.flags.c_contiguous:
            return [self._rows.real(values, spectrum, backward=False)]
        rows = self._rows.real(values, halfway, backward=False)
        return [rows, partial(np.copyto, spectrum, halfway)]

    def backward(self, spectrum: Array, values: Array) -> list[Call]:
        halfway = self._halfway(spectrum)
        if self._rows is None:
            assert self._columns
            return [self._columns.complex(spectrum, values, backward=True)]
        if self._columns:
            columns = self._columns.complex(spectrum, halfway, backward=True)
            return [columns, self._rows.real(halfway, values, backward=True)]
        if spectrum.flags.c_contiguous:
            return [self._rows.real(spectrum, values, backward=True)]
        copy = partial(np.copyto, halfway, spectrum)
        return [copy, self._rows.real(halfway, values, backward=True)]
