"""Redistributions between two of mpi4py-fft's pencils.

An exchange owns the array on either side. Side 0 is nearer to physical space: it holds all of one
axis and a part of the axis before it. Side 1 holds the opposite.
"""

import math
import shutil
from collections.abc import Callable
from typing import Any

import numpy as np

from npss_mpi.arrays import CACHE_LINE, Array, DType, aligned_zeros
from npss_mpi.errors import InputError
from npss_mpi.parallel.communicator import Communicator

#: Waits until all ranks have written to a common array.
Barrier = Callable[[], None]


class Exchange:
    """Within one rank both sides are the same array, and nothing moves."""

    name = "none"
    #: Whether all its ranks can reach one array.
    has_common_memory = True
    #: How many entries this rank sends to others when each side is filled, if they share no memory.
    entries_to = (0, 0)

    def __init__(self, first: Array, second: Array) -> None:
        self.sides = (first, second)

    def claim(self, side: int) -> Array:
        """Return the array of `side`, once it is safe to overwrite."""
        return self.sides[side]

    def move(self, side: int) -> Array:
        """Return the array of `side`, filled with what the other side held. See `arriving`."""
        return self.sides[side]

    def arriving(self, stop: int) -> None:
        """After `move(0)`: wait until the rows of side 0 before `stop` are there."""

    def leaving(self, stop: int) -> None:
        """Before `move(1)`: the rows of side 0 before `stop` may be sent."""

    def common_array(self, shape: tuple[int, ...], dtype: DType) -> tuple[Array, Barrier]:
        """Return further zeros that all its ranks see, if it `has_common_memory`. Collective."""
        return aligned_zeros(shape, dtype), lambda: None

    def close(self) -> None:
        """Free MPI's resources. Collective."""


def _part(axis: int, start: int, count: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, start + count))


def _entries_to(first: Any, second: Any) -> tuple[int, int]:
    own = math.prod(map(min, first.subshape, second.subshape))
    return math.prod(second.subshape) - own, math.prod(first.subshape) - own


class Stock(Exchange):
    """mpi4py-fft's own: one Alltoallw on subarray types."""

    name = "stock"
    has_common_memory = False

    def __init__(self, first: Any, second: Any, dtype: DType) -> None:
        super().__init__(np.zeros(first.subshape, dtype), np.zeros(second.subshape, dtype))
        self._transfer = first.transfer(second, dtype)
        self.entries_to = _entries_to(first, second)

    def move(self, side: int) -> Array:
        send = self._transfer.forward if side else self._transfer.backward
        send(self.sides[1 - side], self.sides[side])
        return self.sides[side]

    def close(self) -> None:
        self._transfer.destroy()


class Packed(Exchange):
    """One Alltoallv of contiguous blocks. A rank's own block is copied, not sent."""

    name = "packed"
    has_common_memory = False

    def __init__(self, first: Any, second: Any, dtype: DType) -> None:
        super().__init__(np.zeros(first.subshape, dtype), np.zeros(second.subshape, dtype))
        self.comm = first.subcomm[second.axis]
        self.entries_to = _entries_to(first, second)
        self._own: list[Array] = []
        self._messages: list[list[Any]] = []
        self._copies: list[list[tuple[Array, Array]]] = []
        for array, pencil, other in zip(self.sides, (first, second), (second, first), strict=True):
            axis = pencil.axis
            spans = self.comm.allgather((other.substart[axis], other.subshape[axis]))
            blocks = [array[_part(axis, *span)] for span in spans]
            self._own.append(blocks[self.comm.rank])
            counts = [0 if i == self.comm.rank else b.size for i, b in enumerate(blocks)]
            packed = np.zeros(sum(counts), dtype)
            pieces = zip(blocks, np.split(packed, np.cumsum(counts)[:-1]), strict=True)
            self._messages.append([packed, counts])
            self._copies.append([(b, flat.reshape(b.shape)) for b, flat in pieces if flat.size])

    def move(self, side: int) -> Array:
        for block, packed in self._copies[1 - side]:
            np.copyto(packed, block)
        np.copyto(self._own[side], self._own[1 - side])
        self.comm.Alltoallv(self._messages[1 - side], self._messages[side])
        for block, packed in self._copies[side]:
            np.copyto(block, packed)
        return self.sides[side]


def _joint_shape(first: Any, second: Any) -> tuple[int, ...]:
    shape = list(first.subshape)
    shape[second.axis] = first.shape[second.axis]
    return tuple(shape)


class Shared(Exchange):
    """Within a node both sides are views of one array in shared memory: a barrier moves it."""

    name = "shared"

    def __init__(self, first: Any, second: Any, dtype: DType) -> None:
        self._comm = first.subcomm[second.axis]
        self._windows: list[Any] = []
        whole, self._meet = self.common_array(_joint_shape(first, second), dtype)
        super().__init__(
            whole[_part(second.axis, first.substart[second.axis], first.subshape[second.axis])],
            whole[_part(first.axis, second.substart[first.axis], second.subshape[first.axis])],
        )
        self._side = 0
        self.entries_to = _entries_to(first, second)

    def common_array(self, shape: tuple[int, ...], dtype: DType) -> tuple[Array, Barrier]:
        from mpi4py import MPI

        size = dtype.itemsize * math.prod(shape) + CACHE_LINE
        window = MPI.Win.Allocate_shared(0 if self._comm.rank else size, comm=self._comm)
        window.Lock_all(MPI.MODE_NOCHECK)
        self._windows.append(window)
        memory = window.Shared_query(0)[0]
        array: Array = np.ndarray(shape, dtype, memory, -memory.address % CACHE_LINE)  # type: ignore[arg-type]
        np.array_split(array, self._comm.size)[self._comm.rank][...] = 0
        sync, barrier = window.Sync, self._comm.Barrier

        def meet() -> None:
            sync()
            barrier()
            sync()

        meet()
        return array, meet

    @staticmethod
    def possible(first: Any, second: Any, comm: Communicator) -> bool:
        """Return whether these pencils' ranks can share a window of memory. Collective."""
        from mpi4py import MPI

        row = first.subcomm[second.axis]
        node = row.Split_type(MPI.COMM_TYPE_SHARED)
        together = node.size == row.size
        node.Free()
        try:  # containers often cap /dev/shm, and to outgrow it is a bus error
            room = shutil.disk_usage("/dev/shm").free
        except OSError:
            room = 0
        if not comm.all(together and room > 3 * 16 * math.prod(first.shape)):
            return False
        handler = row.Get_errhandler()
        row.Set_errhandler(MPI.ERRORS_RETURN)
        try:  # shared windows are optional, and some of Open MPI's components have none
            window = MPI.Win.Allocate_shared(16, comm=row)
            window.Shared_query(0)
        except MPI.Exception:
            window = None
        row.Set_errhandler(handler)
        handler.Free()
        works = comm.all(window is not None)
        if works and window is not None:
            window.Free()
        return works

    def claim(self, side: int) -> Array:
        if side != self._side:
            self._meet()
            self._side = side
        return self.sides[side]

    move = claim

    def close(self) -> None:
        for window in self._windows:
            window.Unlock_all()
            window.Free()


def make_exchange(first: Any, second: Any, comm: Communicator, name: str, dtype: DType) -> Exchange:
    """Return the exchange called `name`; for "auto", shared if possible and else packed."""
    if first.subcomm[second.axis].size == 1:
        array = np.zeros(first.subshape, dtype)
        return Exchange(array, array)
    kinds: dict[str, Any] = {"stock": Stock, "packed": Packed}
    if name in ("auto", "shared") and Shared.possible(first, second, comm):
        kinds["shared"] = Shared
    if name == "auto":
        name = "shared" if "shared" in kinds else "packed"
    if name not in kinds:
        raise InputError(
            'run.exchange = "shared" needs the ranks on one node, room in /dev/shm and an MPI '
            'with shared windows. Use "auto".'
        )
    return kinds[name](first, second, dtype)  # type: ignore[no-any-return]
