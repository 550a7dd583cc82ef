"""Between a vector's entries and some planes of the spectrum, as a serial transform holds them."""

import ctypes
import math
from pathlib import Path

import numpy as np

from npss_mpi import compiler
from npss_mpi.arrays import Array, add_scaled, complex_view
from npss_mpi.spectral.modes import Piece


class Packing:
    """Copies one `piece` of the modes to and from the buffer `spectrum`.

    `points` is the size of the whole grid. `scratch` has room for the piece's part of a vector.
    """

    def __init__(self, piece: Piece, spectrum: Array, points: int, scratch: Array) -> None:
        self.piece = piece
        self._spectrum = spectrum.reshape(-1)
        self._reals = self._spectrum.view(scratch.dtype)
        self._scratch = scratch[: piece.part.stop - piece.part.start]
        self._points = points
        self._up = math.sqrt(0.5)
        self._down = math.sqrt(2) / points

    def unpack(self, vector: Array) -> None:
        """Fill the buffer from the vector."""
        piece = self.piece
        scaled = self._reals if piece.kept is None else self._scratch
        np.multiply(vector[piece.part], self._up, out=scaled)
        scaled[piece.special] *= piece.up
        if piece.kept is not None:
            self._reals.fill(0.0)
            self._spectrum[piece.kept] = complex_view(scaled)

    def pack(self, out: Array, vector: Array | None, symbol: Array | None) -> float:
        """Write the buffer + symbol · v into `out`, and return this piece's share of <v, symbol ·
        v>.
        """
        piece = self.piece
        reals = self._reals
        target = out[self.piece.part]
        if piece.kept is not None:
            reals = self._scratch
            np.take(self._spectrum, piece.kept, out=complex_view(reals), mode="clip")
        np.multiply(reals, self._down, out=target)
        target[piece.special] *= piece.down
        if vector is None or symbol is None:
            return 0.0
        term = np.multiply(symbol[piece.part], vector[piece.part], out=self._scratch)
        add_scaled(target, 1.0, term)
        return float(term @ vector[piece.part])

    def factors(self, symbol: Array) -> Array:
        """Return a symbol's factors for `multiply`. They also normalise a round trip."""
        piece = self.piece
        part = (symbol[piece.part] / self._points).astype(self._reals.dtype)
        if piece.kept is None:
            return part
        factors = np.zeros_like(self._reals)
        complex_view(factors)[piece.kept] = complex_view(part)
        return factors

    def multiply(self, factors: Array) -> None:
        """Multiply the buffer by these factors."""
        self._reals *= factors


class _Tables(ctypes.Structure):
    """The C file's `piece`."""

    _fields_ = (
        *((name, ctypes.c_ssize_t) for name in ("first", "planes", "runs", "specials")),
        *((name, ctypes.c_void_p) for name in ("run_table", "special", "up", "down")),
    )


def packing_library(precision: type) -> ctypes.CDLL | None:
    found = compiler.load(Path(__file__).with_suffix(".c"), np.dtype(precision).itemsize)
    if found is not None:
        address, number = ctypes.c_void_p, ctypes.c_double
        found.unpack.argtypes = (address, address, address, number)
        found.pack.argtypes = (address, address, address, number, address, address)
        found.pack.restype = number
    return found


class CompiledPacking:
    """`Packing` by packing.c.

    It takes the addresses of vectors, which must be contiguous and in the buffer's precision.
    """

    def __init__(self, piece: Piece, spectrum: Array, points: int, code: ctypes.CDLL) -> None:
        real = np.finfo(spectrum.dtype).dtype
        kept = np.arange(spectrum.size) if piece.kept is None else piece.kept
        starts = np.flatnonzero(np.diff(kept, prepend=-2) > 1)
        runs = 2 * np.column_stack([kept[starts], np.diff(starts, append=len(kept))])
        special = 2 * kept[piece.special // 2] + piece.special % 2
        tables = (runs.astype(np.intp), special.astype(np.intp))
        self._kept = (*tables, piece.up.astype(real), piece.down.astype(real), spectrum)
        sizes = piece.part.start, 2 * spectrum.size, len(runs), len(special)
        self._tables = _Tables(*sizes, *(table.ctypes.data for table in self._kept[:4]))
        self._fixed = ctypes.addressof(self._tables), spectrum.ctypes.data
        self._code = code
        self._up = math.sqrt(0.5)
        self._down = math.sqrt(2) / points

    def unpack(self, vector: int) -> None:
        self._code.unpack(*self._fixed, vector, self._up)

    def pack(self, out: int, vector: int | None, symbol: int | None) -> float:
        return float(self._code.pack(*self._fixed, out, self._down, vector, symbol))
