"""The exchange that overlaps its messages with the transforms."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.exchange import Exchange

#: The rows travel in at most this many batches, each with messages of at least this many bytes:
#: shorter ones would cost more in latency than their overlap saves.
MOST_BATCHES, LEAST_MESSAGE = 8, 1 << 18


@dataclass
class Batch:
    rows: slice  # of side 0
    blocks: list[tuple[int, Array]]  # for each other rank, its lines in those rows, packed
    messages: tuple[list[Any], list[Any]]  # MPI's descriptions of those, and of side 1's


def _pick(source: Array, lines: Array | slice, out: Array) -> None:
    if isinstance(lines, slice):
        np.copyto(out, source[:, lines])
    else:
        np.take(source, lines, 1, out, mode="clip")


class Streamed(Exchange):
    """The last of the packed exchanges.

    It sends only the lines that hold a mode. It sends side 0's rows in batches, each of which
    travels while the one beside it is transformed.
    """

    name = "packed"
    has_common_memory = False

    def __init__(self, sides: tuple[Array, Array], comm: Any, columns: Array) -> None:
        super().__init__(*sides)
        self._first, self._second = (side.reshape(len(side), -1) for side in sides)
        rank = comm.rank
        dtype = sides[0].dtype
        gathered = comm.allgather((len(self._first), len(columns), np.packbits(columns)))
        rows, widths, masks = zip(*gathered, strict=True)
        used = [
            np.flatnonzero(np.unpackbits(mask)[:n]) for mask, n in zip(masks, widths, strict=True)
        ]
        sizes = np.array([*map(len, used)])
        starts = np.cumsum([0, *widths])
        tops = np.cumsum([0, *rows])
        self._is_whole = bool((sizes == widths).all())
        self._mine = used[rank]
        self._own = slice(*starts[rank : rank + 2])
        self._top = tops[rank]
        #: The lines that each rank needs, as places on side 0.
        self._theirs: list[Array | slice] = [
            slice(start, start + len(lines)) if self._is_whole else start + lines
            for start, lines in zip(starts, used, strict=False)
        ]
        self._in = self._second if self._is_whole else np.zeros((tops[-1], sizes[rank]), dtype)
        message = min(rows) * sizes.mean() * dtype.itemsize
        count = int(np.clip(message // LEAST_MESSAGE, 1, min(MOST_BATCHES, *rows)))
        cuts = np.outer(range(count + 1), rows) // count  # each batch's first row, on each rank
        others = np.arange(comm.size) != rank
        self._batches: list[Batch] = []
        for first, last in pairwise(cuts):
            height = last[rank] - first[rank]
            sent = height * sizes * others
            arriving = (last - first) * sizes[rank] * others
            out = np.zeros(sent.sum(), dtype)
            parts = np.split(out, np.cumsum(sent)[:-1])
            blocks = [(i, part.reshape(height, -1)) for i, part in enumerate(parts) if part.size]
            places = (tops[:-1] + first) * sizes[rank]
            messages = (
                [out, (sent.tolist(), (np.cumsum(sent) - sent).tolist())],
                [self._in, (arriving.tolist(), places.tolist())],
            )
            self._batches.append(Batch(slice(first[rank], last[rank]), blocks, messages))
        self.entries_to = (tops[-1] - rows[rank]) * sizes[rank], rows[rank] * sizes[others].sum()
        self._others = slice(0, tops[rank]), slice(tops[rank + 1], None)
        self._comm = comm
        #: Toward each side: the batches that have been begun, and the messages under way.
        self._begun = [0, 0]
        self._requests = (list[Any](), list[Any]())
        self._arrived = count

    def _begin(self, side: int) -> None:
        """Send the next batch toward this side."""
        source, target = self._batches[self._begun[side]].messages[:: 1 if side else -1]
        self._begun[side] += 1
        if not self._batches[1:]:
            self._comm.Alltoallv(source, target)
            return
        # Sends come first, so that the partner learns of them before our link is full.
        rank, size = self._comm.rank, self._comm.size
        for post, (array, (counts, places)), sense in (
            (self._comm.Isend, source, 1),
            (self._comm.Irecv, target, -1),
        ):
            for other in ((rank + sense * step) % size for step in range(1, size)):
                part = array.reshape(-1)[places[other] : places[other] + counts[other]]
                self._requests[side].append(post(part, other, side))

    def _wait(self, side: int) -> None:
        while self._requests[side]:
            self._requests[side].pop().Wait()

    def _poll(self, side: int) -> None:
        """Let the messages move on, which most MPIs do only while they are being called."""
        while self._requests[side] and self._requests[side][-1].Test():
            self._requests[side].pop()

    def _own_rows(self, rows: slice) -> Array:
        return self._second[self._top + rows.start : self._top + rows.stop]

    def arriving(self, stop: int) -> None:
        while self._arrived < len(self._batches) and self._batches[self._arrived].rows.start < stop:
            batch = self._batches[self._arrived]
            self._arrived = self._arrived + 1
            self._wait(0)
            if self._arrived < len(self._batches):
                self._begin(0)
            first = self._first[batch.rows]
            if not self._is_whole:
                first[:, : self._own.start] = first[:, self._own.stop :] = 0
            first[:, self._own] = self._own_rows(batch.rows)
            for rank, block in batch.blocks:
                first[:, self._theirs[rank]] = block
        self._poll(0)

    def leaving(self, stop: int) -> None:
        for batch in [
            batch for batch in self._batches[self._begun[1] :] if batch.rows.stop <= stop
        ]:
            for rank, block in batch.blocks:
                _pick(self._first[batch.rows], self._theirs[rank], block)
            self._begin(1)
            self._own_rows(batch.rows)[...] = self._first[batch.rows, self._own]
        self._poll(1)

    def move(self, side: int) -> Array:
        others = () if self._is_whole else self._others
        if side:
            self.leaving(len(self._first))
            self._wait(1)
            self._begun[1] = 0
            for rows in others:
                self._second[rows, self._mine] = self._in[rows]
        else:
            for rows in others:
                _pick(self._second[rows], self._mine, self._in[rows])
            self._arrived = self._begun[0] = 0
            self._begin(0)
        return self.sides[side]
