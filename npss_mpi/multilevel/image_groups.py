"""Gradients of several images at once, each on its own group of ranks.

A small grid on many ranks spends its time in messages. A string's images are independent within an
iteration, so they stay spread over all ranks for their arithmetic, and visit a group each for their
transforms.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.physics.system import System
from npss_mpi.spectral.modes import leading_sign
from npss_mpi.spectral.process_grid import can_split
from npss_mpi.spectral.space import Space

#: A rank is well used from this many grid points on.
POINTS_PER_RANK = 50_000


def group_count(shape: Sequence[int], ranks: int, tasks: int) -> int:
    """Return the fewest equal groups that keep their ranks busy. Each has at least two."""
    counts = [1]
    for count in range(2, min(tasks, ranks // 2) + 1):
        idle = math.prod(shape) * counts[-1] < POINTS_PER_RANK * ranks
        if idle and ranks % count == 0 and can_split(shape, ranks // count):
            counts.append(count)
    return counts[-1]


class ImageGroups:
    """Evaluates images on groups of ranks. `inner` is the energy's space on this rank's group."""

    def __init__(self, system: System, inner: Space) -> None:
        space = self._space = system.space
        self._system = system.on(inner)
        self._comm = space.comm
        self._count = space.comm.size // inner.comm.size
        indices = space.modes.indices
        # Nyquist modes stay at home, and the mean goes to the first rank of each group.
        travels = space.box.holds(indices) & (leading_sign(indices, space.box.shape) > 0)
        travels[:1] |= space.holds_origin
        to = inner.layout.owners(indices[:, travels])
        self._mine = np.flatnonzero(travels)[np.argsort(to, kind="stable")]
        self._sent = np.tile(np.bincount(to, minlength=inner.comm.size), self._count)
        self._received = self._comm.counts_from(self._sent)
        asked = [self._to_groups([row] * self._count) for row in indices]
        self._theirs = np.maximum(inner.modes.locate(np.stack(asked)), 0)

    def _to_groups(self, rows: list[Array]) -> Array:
        values = np.concatenate([row[self._mine] for row in rows])
        return self._comm.route(values, self._sent, self._received)

    def __call__(self, images: list[Array], error: float = 0.0) -> Iterator[tuple[float, Array]]:
        """Yield this rank's share of each image's energy, and its gradient within the `error`."""
        inner = self._system.space
        group = self._comm.rank * self._count // self._comm.size
        for first in range(0, len(images), self._count):
            batch = images[first : first + self._count]
            padded = batch + batch[:1] * (self._count - len(batch))
            x, gradient = inner.zeros(2)
            for field, part in enumerate(complex_view(inner.parts(x))):
                rows = [complex_view(self._space.parts(y))[field] for y in padded]
                part[self._theirs] = self._to_groups(rows)
            self._system.allow_error(error)
            share = self._system.evaluate(x, gradient)
            back = [
                self._comm.route(part[self._theirs], self._received, self._sent)
                for part in complex_view(inner.parts(gradient))
            ]
            for number, part in enumerate(np.split(np.array(back), self._count, 1)[: len(batch)]):
                whole = self._space.zeros()
                complex_view(self._space.parts(whole))[:, self._mine] = part
                yield share if number == group else 0.0, whole
