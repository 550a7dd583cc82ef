"""Reading blocks of an HDF5 file, on a file system that may fail for a moment."""

import errno
import math
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from numpy.typing import DTypeLike

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.spectral.layout import extent

#: Transfers of 2 GiB or more fail in some HDF5 and MPI-IO versions.
LONGEST_TRANSFER = 1 << 29  # bytes
#: The bytes in one plain read.
PLAIN_READ = 1 << 22
#: Seconds to wait before each new try, after the system has refused a read.
PAUSES = (0.1, 0.5, 2.0)

Block = tuple[slice, ...]
T = TypeVar("T")


def open_file(path: Path, mode: str = "r") -> Any:
    """Return the open file, without HDF5's locks, which some network file systems refuse."""
    try:
        return h5py.File(path, mode, locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, mode)  # this process has it open already, with h5py's default


def refusal_in(error: Exception) -> int | None:
    """Return the errno, if it was the system that failed. h5py often has it only in its text."""
    quoted = re.search(r"errno = (\d+)", str(error))
    return getattr(error, "errno", None) or (quoted and int(quoted[1]))


def transfers(block: Block, longest: int | None = None) -> list[tuple[Block, slice]]:
    """Return the parts in which a block is moved, each with its rows within the block."""
    step = max(1, (longest or LONGEST_TRANSFER) // (8 * math.prod(extent(block[1:])) or 1))
    first = block[0].start
    last = block[0].stop
    return [
        ((slice(i, min(i + step, last)), *block[1:]), slice(i - first, i - first + step))
        for i in range(first, last, step)
    ]


def read_block(dataset: Any, block: Block, dtype: DTypeLike = float) -> Array:
    values = np.empty(extent(block), dtype)
    for part, rows in transfers(block):
        if isinstance(dataset, h5py.Dataset):
            dataset.read_direct(values[rows], part)
        else:
            values[rows] = dataset[part]
    return values


def slab(shape: tuple[int, ...], rank: int, ranks: int) -> Block:
    """Return a rank's share of a dataset, as one stretch of the file."""
    rows = slice(shape[0] * rank // ranks, shape[0] * (rank + 1) // ranks)
    return (rows, *(slice(0, n) for n in shape[1:]))


class Reader:
    """Opens its file once, and again only after a failure."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file: Any = None

    def read(self, task: Callable[[Any], T]) -> T:
        """Return `task` of the open file. A refusal by the system that lasts is an `InputError`.

        That is no sign of damage. What h5py finds wrong with the content is raised as it comes.
        """
        pauses = list(PAUSES)
        while True:
            try:
                if self._file is None:
                    self._file = open_file(self.path)
                return task(self._file)
            except Exception as error:
                self.close()
                code = refusal_in(error)
                if not code:
                    raise
                if not pauses:
                    raise self._unreadable(code) from None
                time.sleep(pauses.pop(0))

    def _unreadable(self, code: int) -> InputError:
        return InputError(
            f"{self.path} cannot be read: {os.strerror(code)}. Try again once the file system is "
            "well."
        )

    def require_readable(self, rank: int, ranks: int) -> None:
        """Read a rank's share of the plain bytes: HDF5 does not pass on every failure as one."""
        try:
            with self.path.open("rb", buffering=0) as file:
                for start in range(rank * PLAIN_READ, self.path.stat().st_size, ranks * PLAIN_READ):
                    file.seek(start)
                    file.read(PLAIN_READ)
        except OSError as error:
            raise self._unreadable(error.errno or errno.EIO) from None

    def block(self, name: str, block: Block) -> Array:
        return self.read(lambda file: read_block(file[name], block))

    def as_stored(self, name: str, block: Block) -> Array:
        """Return a block, in single precision if the dataset is."""
        return self.read(
            lambda file: read_block(file[name], block, np.result_type(file[name].dtype, "f4"))
        )

    def shape(self, name: str) -> tuple[int, ...]:
        return self.read(lambda file: tuple(file[name].shape))

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError, RuntimeError):
                file.close()
