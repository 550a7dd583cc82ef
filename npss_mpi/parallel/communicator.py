"""The ranks that share a computation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.parallel.meter import Meter

T = TypeVar("T")


class _Refusals(NamedTuple):
    """How many ranks met an `InputError`, and the first one's message and rank."""

    number: int
    message: str | None
    rank: int

    def joined(self, later: "_Refusals") -> "_Refusals":
        first = self if self.number else later
        return first._replace(number=self.number + later.number)


class Communicator:
    """An mpi4py communicator, or with `None` one process that needs no MPI library."""

    def __init__(self, comm: Any = None, meter: Meter | None = None) -> None:
        self.mpi = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.meter = meter or Meter()
        self._on_node: int | None = None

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

                self.mpi.Allreduce(MPI.IN_PLACE, total, getattr(MPI, operation))
        return total

    def sum(self, values: ArrayLike) -> Array:
        """Return the sum over the ranks.

        Every field passes through here, so a NaN stops them all.
        """
        total = self._reduce(values, "SUM")
        if not np.isfinite(total).all():
            raise FloatingPointError("a field holds NaN or infinity")
        return total

    def max(self, values: ArrayLike) -> Array:
        return self._reduce(values, "MAX")

    def all(self, truth: bool) -> bool:
        return not self.max(not truth)

    def merge(self, item: T, join: Callable[[T, T], T]) -> T:
        """Return every rank's `item` joined pairwise, in the ranks' order, on all ranks."""
        with self._collective():
            return item if self.size == 1 else self.mpi.allreduce(item, join)

    def agree(self, task: Callable[[], T]) -> T:
        """Run `task` on every rank, and raise on all of them the first `InputError` that any met.

        For reading files, which one node may see and another not. `task` calls no collective
        of these ranks.
        """
        result: Any = None
        problem = None
        try:
            result = task()
        except InputError as error:
            problem = str(error)
        own = _Refusals(int(problem is not None), problem, self.rank)
        count, first, rank = self.merge(own, _Refusals.joined)
        if count:
            some = f" That is so on {count} of {self.size} ranks, first on rank {rank}."
            raise InputError(f"{first}{some if count < self.size else ''}")
        return result  # type: ignore[no-any-return]

    def gather(self, item: T) -> list[T]:
        """Return every rank's `item` on every rank. This is only for small results."""
        with self._collective():
            return [item] if self.size == 1 else list(self.mpi.allgather(item))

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
                result, copy = self.mpi.bcast((result, error))
                error = error or copy
        if error is not None:
            raise error
        return result  # type: ignore[no-any-return]

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi.Barrier()

    def route(self, values: Array, sent: Array, received: Array) -> Array:
        """Send consecutive runs of `values`, of lengths `sent`, to ranks 0, 1, ..."""
        if self.size == 1:
            return values
        arrived = np.empty(int(received.sum()), values.dtype)
        self.meter.counts["bytes_sent"] += values.itemsize * int(sent.sum() - sent[self.rank])
        with self.meter.timing("exchange"):
            self.mpi.Alltoallv([np.ascontiguousarray(values), sent], [arrived, received])
        return arrived

    def share(self, count: int) -> tuple[slice, int]:
        """Return where this rank's `count` items lie if all ranks' are strung together, and the
        total.
        """
        before = 0 if self.size == 1 else self.mpi.exscan(count) or 0
        return slice(before, before + count), int(self.sum(count))

    def counts_from(self, sent: Array) -> Array:
        """Return the `received` lengths that go with every rank's `sent`."""
        received = sent.copy()
        if self.size > 1:
            self.mpi.Alltoall(sent, received)
        return received

    @contextmanager
    def split(self, colour: int) -> Iterator["Communicator"]:
        """Yield the communicator of the ranks that give the same colour."""
        if self.size == 1:
            yield self
            return
        group = Communicator(self.mpi.Split(colour, self.rank), self.meter)
        group._on_node = self.ranks_on_node()
        yield group
        group.mpi.Free()

    def ranks_on_node(self) -> int:
        """Return how many ranks share this one's memory, in any group. Collective."""
        if self._on_node is None and self.size > 1:
            from mpi4py import MPI

            node = self.mpi.Split_type(MPI.COMM_TYPE_SHARED)
            self._on_node = node.size
            node.Free()
        return self._on_node or 1
