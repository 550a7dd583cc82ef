"""The ranks that share a computation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from npss_mpi.arrays import Array
from npss_mpi.parallel.meter import Meter

T = TypeVar("T")


class Team:
    """An mpi4py communicator, or with `None` one process that needs no MPI library."""

    def __init__(self, comm: Any = None, meter: Meter | None = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.meter = meter or Meter()

    @contextmanager
    def _collective(self) -> Iterator[None]:
        self.meter.counts["reduction_calls"] += 1
        with self.meter.timing("reductions"):
            yield

    def _reduce(self, values: ArrayLike, operation: str) -> Array:
        total = np.array(values, dtype=np.result_type(np.asarray(values), np.float64), order="C")
        with self._collective():
            if self.size > 1:
                from mpi4py import MPI

                self.comm.Allreduce(MPI.IN_PLACE, total, getattr(MPI, operation))
        return total

    def sum(self, values: ArrayLike) -> Array:
        """One Allreduce. Every field passes through here, so a NaN on any rank stops them all."""
        total = self._reduce(values, "SUM")
        if not np.isfinite(total).all():
            raise FloatingPointError("a field holds NaN or infinity")
        return total

    def max(self, values: ArrayLike) -> Array:
        return self._reduce(values, "MAX")

    def gather(self, item: T) -> list[T]:
        """Every rank's small `item`, on every rank."""
        with self._collective():
            return [item] if self.size == 1 else list(self.comm.allgather(item))

    def decide(self, task: Callable[[], T]) -> T:
        """Run `task` on rank 0, and give its result or its exception to all.

        For whatever ranks could disagree on: files, clocks and small dense eigenproblems.
        """
        result: Any = None
        error = None
        if self.rank == 0:
            try:
                result = task()
            except Exception as raised:
                error = raised
        with self._collective():
            if self.size > 1:
                result, copy = self.comm.bcast((result, error))
                error = error or copy
        if error is not None:
            raise error
        return result  # type: ignore[no-any-return]

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def route(self, values: Array, sent: Array, received: Array) -> Array:
        """Send consecutive runs of `values`, of lengths `sent`, to ranks 0, 1, ..."""
        if self.size == 1:
            return values
        arrived = np.empty(int(received.sum()), values.dtype)
        with self.meter.timing("exchange"):
            self.comm.Alltoallv([np.ascontiguousarray(values), sent], [arrived, received])
        return arrived

    def counts_from(self, sent: Array) -> Array:
        """The `received` lengths that go with every rank's `sent`."""
        return sent if self.size == 1 else np.array(self.comm.alltoall(sent.tolist()))

    @contextmanager
    def split(self, colour: int) -> Iterator["Team"]:
        """The team of the ranks that give the same colour."""
        if self.size == 1:
            yield self
            return
        comm = self.comm.Split(colour, self.rank)
        yield Team(comm, self.meter)
        comm.Free()
