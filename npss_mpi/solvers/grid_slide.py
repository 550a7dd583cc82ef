"""Newton steps that slide a whole field over its grid.

Aliasing pins a field to the grid by a faint potential with the grid's period. A straight step
along ∂u/∂x leaves the valley of translations at once, so a minimiser crawls. A Fourier shift
follows the valley exactly.
"""

from collections.abc import Sequence

import numpy as np

from npss_mpi.arrays import Array, products
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.conjugate import solve

#: The curvature of the grid's potential is found to this share of the zero band, in at most this
#: many iterations.
PRECISION, BUDGET = 0.05, 30
#: A shift is lengthened by up to the first factor, which grows by up to the second at a time.
MOST_GAIN, FASTEST_GAIN = 50, 4


def pinning_shift(
    system: System, point: Point, tolerance: float, band: float, at_minimum: bool = False
) -> Array | None:
    """Return the shift toward the minimum of the grid's potential, or None if it is there.

    The shift is in fractions of the edges, and at most a quarter of a cell. On a poor grid the
    shortest waves adapt to it, which can turn a trough into a crest. That is allowed for if the
    point is `at_minimum` in all other directions. Then the crest of a weak external potential
    counts too, on which symmetry can hold a lattice just as well.
    """
    free = system.bulk() if at_minimum else system
    crest = -(2 * PRECISION if at_minimum else 1 / 2) * band
    space, dim = system.space, system.space.box.dim
    slopes = space.derivatives(point.x)
    hessian = system.hessian(point.x)
    image = np.empty(space.size)
    rows = [slopes @ point.gradient, *products(slopes, slopes)]
    error = PRECISION * band * float(space.comm.sum(np.vdot(slopes, slopes)))
    for row in slopes:
        hessian(row, image)
        if at_minimum:
            across = free.generators(point.x)
            adapting = solve(system, hessian, image, across, error, BUDGET, lambda: None)
            if adapting is not None and space.norm(adapting):
                hessian(row - adapting, image)
        rows.append(slopes @ image)
    sums = space.comm.sum(rows)

    def newton() -> Array | None:
        unit = free.shift_axes(sums[1 : 1 + dim]).T
        curvatures, axes = np.linalg.eigh(unit.T @ sums[1 + dim :] @ unit)
        forces = sums[0] @ unit @ axes
        needed = (np.abs(forces) > tolerance / 4) | (curvatures < crest)
        if not needed.any():
            return None
        in_cells = (unit @ axes) * np.array(space.box.shape)[:, None] / (2 * np.pi)
        quarter = 0.25 / np.abs(in_cells).max(axis=0)
        newtons = np.minimum(np.abs(forces) / np.maximum(curvatures, 1e-300), quarter)
        steps = np.copysign(np.where(curvatures > 0, newtons, quarter), forces)
        return np.asarray(in_cells @ (steps * needed) / np.array(space.box.shape))

    return space.comm.decide(newton)


class SecantSlide:
    """Lengthens a series of Newton's shifts, by how little each one has lessened the next.

    The shortest waves of a poor grid adapt to a shift, so the true curvature is far below the one
    of a rigid field.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self._quarter_cell = 0.25 / np.array(shape)
        self._gain = np.ones(len(shape))
        self._last = np.zeros(len(shape))

    def lengthened(self, shift: Array) -> Array:
        left = np.divide(shift, self._last, out=np.zeros_like(shift), where=self._last != 0)
        factor = 1 / np.maximum(1 - left, 1 / FASTEST_GAIN)
        most = self._quarter_cell / np.maximum(np.abs(shift), 1e-300)
        self._gain = np.clip(self._gain * factor, 1, np.clip(most, 1, MOST_GAIN))
        self._last = shift
        return np.asarray(self._gain * shift)


def pinned(system: System, point: Point) -> bool:
    """Return whether most of the gradient lies along the translations."""
    along = system.space.gram(system.generators(point.x), point.gradient)
    return bool(np.linalg.norm(along) > 0.5 * point.residual)
