"""A field that repeats on its grid, represented by one of its repeats.

If all its modes' indices along an axis share a divisor with the number of points, the grid holds
that many equal copies of it. The energy per volume, the gradient and the curvature of such fields
are then exactly those of one copy, at a fraction of the cost.
"""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.system import System
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.spaces import Spaces

#: A smaller grid is not worth setting up for fewer points than this.
LEAST_POINTS = 100_000
#: A repeat keeps at least this many points along each axis.
SHORTEST = 4


@dataclass(frozen=True)
class Repeat:
    system: System  # of one repeat
    copies: Array  # along each axis
    tiling: Resampler | None = None  # None if the repeat is the whole box

    def fold(self, x: Array) -> Array:
        """Return the part of `x` that repeats, in one repeat."""
        return x if self.tiling is None else self.tiling.down(x)

    def tile(self, x: Array) -> Array:
        return x if self.tiling is None else self.tiling.up(x)


def repeat_of_modes(system: System, indices: Array, spaces: Spaces) -> Repeat:
    """Return the smallest repeat that holds these modes (columns) of all ranks."""
    space = system.space
    shape = np.array(system.space.box.shape)
    common = space.comm.merge(np.gcd(np.gcd.reduce(indices, axis=1), shape), np.gcd)
    copies = np.array(
        [
            max(d for d in range(1, max(n // SHORTEST, 1) + 1) if divisor % d == 0)
            for divisor, n in zip(common.tolist(), shape.tolist(), strict=True)
        ]
    )
    pays = space.box.points >= LEAST_POINTS or system.theory.is_costly
    if copies.prod() == 1 or not pays or system.potential:
        return Repeat(system, np.ones_like(copies))
    tiling = spaces.tiling(space, copies)
    return Repeat(system.on(tiling.small), copies, tiling)


def repeat_of(system: System, x: Array, spaces: Spaces) -> tuple[Repeat, Array]:
    """Return the smallest repeat that holds `x` exactly, and `x` in it."""
    used = np.flatnonzero(system.space.parts(x != 0).any(axis=0)) // 2
    repeat = repeat_of_modes(system, system.space.modes.indices[:, used], spaces)
    return repeat, repeat.fold(x)
