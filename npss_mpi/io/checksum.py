"""A field's checksum: the sum, modulo 2^64, of each value's mixed bits and place.

It does not depend on how the field is split. Each value counts as a double, however it is stored.
"""

import ctypes
import math
from pathlib import Path

import numpy as np

from npss_mpi import compiler
from npss_mpi.arrays import Array, pieces
from npss_mpi.io.reader import Block
from npss_mpi.spectral.vectors import scramble

#: Fewer values than this are not worth compiled code.
COMPILED_FROM = 100_000


def _row_starts(block: Block, shape: tuple[int, ...]) -> Array:
    """Return where each of the block's rows along the last axis begins in the flat field."""
    starts = np.array(block[-1].start, np.uint64)
    for axis, part in enumerate(block[:-1]):
        places = np.arange(part.start, part.stop, dtype=np.uint64)
        starts = np.add.outer(starts, places * np.uint64(math.prod(shape[axis + 1 :])))
    return starts.ravel()


def checksum(values: Array, block: Block, shape: tuple[int, ...]) -> int:
    """Return this block's term of the sum."""
    if not values.size:
        return 0
    starts = _row_starts(block, shape)
    width = values.shape[-1]
    rows = np.ascontiguousarray(values).reshape(len(starts), width)
    source = Path(__file__).with_suffix(".c")
    code = compiler.load(source, rows.itemsize) if rows.size >= COMPILED_FROM else None
    if code:
        code.checksum.argtypes = (*[ctypes.c_void_p] * 2, *[ctypes.c_ssize_t] * 2)
        code.checksum.restype = ctypes.c_uint64
        return int(code.checksum(rows.ctypes.data, starts.ctypes.data, *rows.shape))
    total = 0
    for some in pieces(len(rows), width):
        for part in pieces(width):
            places = starts[some, None] + np.arange(part.start, part.stop, dtype=np.uint64)
            bits = rows[some, part].astype(float).view(np.uint64)
            total += int(scramble(bits + places * np.uint64(0x9E3779B1)).sum())
    return total
