"""Redistributions between two of mpi4py-fft's pencils.

An exchange owns the array on either side. Side 0 is nearer to physical space: it holds all of one
axis and a part of the axis before it. Side 1 holds the opposite.
"""

import math
import shutil
from time import perf_counter
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.parallel.team import Team


class Exchange:
    """Within one rank both sides are the same array, and nothing moves."""

    name = "none"

    def __init__(self, first: Array, second: Array) -> None:
        self.sides = (first, second)

    def claim(self, side: int) -> Array:
        """The array of `side`, safe to overwrite."""
        return self.sides[side]

    def move(self, side: int) -> Array:
        """The array of `side`, filled with what the other side held."""
        return self.sides[side]

    def close(self) -> None:
        """Free MPI's resources. Collective."""


def _part(axis: int, start: int, count: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, start + count))


class Stock(Exchange):
    """mpi4py-fft's own: one Alltoallw on subarray types."""

    name = "stock"

    def __init__(self, first: Any, second: Any) -> None:
        super().__init__(np.zeros(first.subshape, complex), np.zeros(second.subshape, complex))
        self._transfer = first.transfer(second, complex)

    def move(self, side: int) -> Array:
        send = self._transfer.forward if side else self._transfer.backward
        send(self.sides[1 - side], self.sides[side])
        return self.sides[side]

    def close(self) -> None:
        self._transfer.destroy()


class Packed(Exchange):
    """One Alltoallv of contiguous blocks. A rank's own block is copied, not sent."""

    name = "packed"

    def __init__(self, first: Any, second: Any) -> None:
        super().__init__(np.zeros(first.subshape, complex), np.zeros(second.subshape, complex))
        self._comm = first.subcomm[second.axis]
        self._own: list[Array] = []
        self._messages: list[list[Any]] = []
        self._copies: list[list[tuple[Array, Array]]] = []
        for array, pencil, other in zip(self.sides, (first, second), (second, first), strict=True):
            axis = pencil.axis
            spans = self._comm.allgather((other.substart[axis], other.subshape[axis]))
            blocks = [array[_part(axis, *span)] for span in spans]
            self._own.append(blocks[self._comm.rank])
            counts = [0 if i == self._comm.rank else b.size for i, b in enumerate(blocks)]
            if axis == 0:  # these blocks are contiguous as they lie
                offsets = [start * array[0].size for start, _ in spans]
                self._messages.append([array, (counts, offsets)])
                self._copies.append([])
                continue
            packed = np.zeros(sum(counts), complex)
            pieces = zip(blocks, np.split(packed, np.cumsum(counts)[:-1]), strict=True)
            self._messages.append([packed, counts])
            self._copies.append([(b, flat.reshape(b.shape)) for b, flat in pieces if flat.size])

    def move(self, side: int) -> Array:
        for block, packed in self._copies[1 - side]:
            np.copyto(packed, block)
        np.copyto(self._own[side], self._own[1 - side])
        self._comm.Alltoallv(self._messages[1 - side], self._messages[side])
        for block, packed in self._copies[side]:
            np.copyto(block, packed)
        return self.sides[side]


def _joint_shape(first: Any, second: Any) -> list[int]:
    shape = list(first.subshape)
    shape[second.axis] = first.shape[second.axis]
    return shape


class Shared(Exchange):
    """Within a node both sides are views of one array in shared memory: a barrier moves it."""

    name = "shared"

    def __init__(self, first: Any, second: Any) -> None:
        from mpi4py import MPI

        self._comm = first.subcomm[second.axis]
        shape = _joint_shape(first, second)
        size = 16 * math.prod(shape)
        self._window = MPI.Win.Allocate_shared(size * (self._comm.rank == 0), comm=self._comm)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        whole: Array = np.ndarray(shape, complex, self._window.Shared_query(0)[0])  # type: ignore[arg-type]
        super().__init__(
            whole[_part(second.axis, first.substart[second.axis], first.subshape[second.axis])],
            whole[_part(first.axis, second.substart[first.axis], second.subshape[first.axis])],
        )
        self._side = 0
        self.sides[0][...] = 0

    @staticmethod
    def possible(first: Any, second: Any, team: Team) -> bool:
        from mpi4py import MPI

        comm = first.subcomm[second.axis]
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        together = node.size == comm.size
        node.Free()
        try:  # containers often cap /dev/shm, and to outgrow it is a bus error
            room = shutil.disk_usage("/dev/shm").free
        except OSError:
            room = 0
        return all(team.gather(together and room > 3 * 16 * math.prod(first.shape)))

    def claim(self, side: int) -> Array:
        if side != self._side:
            self._window.Sync()
            self._comm.Barrier()
            self._window.Sync()
            self._side = side
        return self.sides[side]

    move = claim

    def close(self) -> None:
        self._window.Unlock_all()
        self._window.Free()


def _seconds(exchange: Exchange, team: Team) -> float:
    times = []
    for _ in range(2):
        start = perf_counter()
        exchange.move(1)
        exchange.move(0)
        times.append(perf_counter() - start)
    return float(team.max(min(times)))


def make_exchange(first: Any, second: Any, team: Team, name: str = "auto") -> Exchange:
    """The exchange called `name`; for "auto", the one that is fastest here."""
    if first.subcomm[second.axis].size == 1:
        array = np.zeros(first.subshape, complex)
        return Exchange(array, array)
    kinds: dict[str, Any] = {"stock": Stock, "packed": Packed}
    if Shared.possible(first, second, team):
        kinds["shared"] = Shared
    if name == "auto":
        times = {}
        for key, kind in kinds.items():
            trial = kind(first, second)
            times[key] = _seconds(trial, team)
            trial.close()
            del trial
        name = min(times, key=times.__getitem__)
    if name not in kinds:
        raise InputError(
            'run.exchange = "shared" needs the ranks on one node and room in /dev/shm. Use "auto".'
        )
    return kinds[name](first, second)  # type: ignore[no-any-return]
