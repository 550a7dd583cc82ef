"""A proof that a periodic phase is a minimum of its box, from small matrices.

The Hessian has a block for each of `bloch`'s classes of the box's waves, and only a class with a
wave of D + min V < 0 can be unstable. Split such a block into its waves P of least D, and the rest,
on which D + V is at least d > 0. By its Schur complement the block is positive if

    D + PVP − (PV²P − (PVP)²)/d

is. That is tried for ever larger P, on the classes that have not yet passed. Aliasing couples the
classes, so this is used only on a grid that resolves the phase well.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.lapack import zpotrf

from npss_mpi.arrays import Array, pieces
from npss_mpi.energies.landau import bloch
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.energies.landau.model import Model

#: The radii of P, beyond the model's outermost shell, in wavenumbers.
RADII = (1.0, 2.0, 3.0, 4.0)
#: It gives up beyond this many lattice vectors, or this many operations per grid point.
MOST_VECTORS, MOST_WORK = 1500, 1500
#: What is neglected must be worth under this share of the zero band.
NEGLIGIBLE = 0.1


def _lattice(generators: Array, basis: Array, radius: float) -> Array | None:
    """Return the sums of the `generators` (rows) within `radius`, or None if there are many."""
    steps = np.vstack([generators, -generators])
    points = np.zeros((1, len(basis.T)), np.int64)
    while len(points) <= MOST_VECTORS:
        more = np.vstack([points, (points[:, None] + steps).reshape(-1, points.shape[1])])
        more = np.unique(more[np.linalg.norm(more @ basis.T, axis=1) <= radius], axis=0)
        if len(more) == len(points):
            return points
        points = more
    return None


def _off_lattice(space: Space, v: Array, lattice: Array, radius: float) -> float:
    """Return the root mean square of V's waves within `radius` that are off the lattice."""
    rest = space.with_mean(v, 0.0) * space.multiplier(lambda k2: k2 < radius**2)
    places = space.modes.locate(lattice.T)
    rest.view(complex)[places[places >= 0]] = 0
    return space.norm(rest)


def _matrices(space: Space, powers: list[Array], lattice: Array) -> Array:
    """Return the matrices of V and of V² between these modes (rows)."""
    gaps = (lattice[:, None] - lattice).reshape(-1, lattice.shape[1]).T
    gaps = gaps[:, np.unique(bloch.keys_of(gaps), return_index=True)[1]]
    keys = bloch.keys_of(lattice.T)
    return np.array([bloch.Coupling.of(space, v, gaps).between(keys) for v in powers])


def _is_resolved(model: "Model", space: Space, x: Array, band: float) -> bool:
    """Return whether the grid's outermost modes add almost nothing to a shift's curvature."""
    squares = space.per_mode(space.box.k_squared)
    outer = space.outermost()
    slopes = space.power(x) * squares
    tail, total = space.comm.sum(
        [slopes[outer] @ np.abs(model.symbol(squares[outer])), slopes.sum()]
    )
    return bool(tail <= NEGLIGIBLE * band * total)


def _failures(
    heights: Array, matrices: Array, count: int, beyond: float, least: float, band: float
) -> Array:
    """Return which classes fail the test with P as their `count` waves of least D.

    `heights` has D for each class and wave, `beyond` is the least D further out, and `least` is min
    V.
    """
    order = np.argpartition(heights, count, axis=1)[:, : count + 1]
    lowest = np.take_along_axis(heights, order, 1)
    chosen = order[:, :count]
    gap = np.minimum(lowest[:, count], beyond) + least + band
    first, second = (bloch.chosen_blocks(matrix, chosen) for matrix in matrices)
    bound = first + (first @ first - second) * (1 / np.maximum(gap, band))[:, None, None]
    bound[:, range(count), range(count)] += lowest[:, :count] + band
    return np.asarray((gap < band) | [zpotrf(m.T, overwrite_a=True)[1] != 0 for m in bound])


def is_proved_stable(
    model: "Model", whole: Space, space: Space, x: Array, band: float, watch: Callable[[], object]
) -> bool:
    """Return whether it is proved that no eigenvalue in the `whole` box is below −band.

    `x` is the phase in the `space` of one repeat, which may be the whole box.
    """
    if not _is_resolved(model, space, x, band):
        return False
    comm = whole.comm
    basis = space.box.basis
    values = model.d2f(space.to_grid(x))
    least = -float(comm.max(-values.min(initial=np.inf)))
    powers = [space.from_grid(values), space.from_grid(np.square(values))]
    with np.errstate(all="ignore"):
        soft = whole.per_mode(lambda m: model.symbol(whole.box.k_squared(m)) < -least, bool)
    waves = (whole.box.basis @ whole.modes.indices[:, soft]).T
    reach = float(comm.max(np.linalg.norm(waves, axis=1).max(initial=model.wavenumber)))
    generators = bloch.lattice_generators(space, x).T
    near = _lattice(generators, basis, 2 * reach + model.wavenumber)
    if near is None or _off_lattice(space, powers[0], near, 2 * reach) > NEGLIGIBLE**2 * band:
        return False
    # One wave stands for its class: that of least D. The lattice itself is always tried.
    vectors = near[np.linalg.norm(near @ basis.T, axis=1) <= 2 * reach] @ basis.T
    own = np.flatnonzero(~vectors.any(axis=1))
    first = np.zeros(len(waves), bool)
    for part in pieces(len(waves), len(vectors) // 8 + 1):
        heights = bloch.diagonals(model, waves[part], vectors)
        first[part] = heights[:, own[0]] <= heights.min(axis=1) + band
    waves = np.vstack([waves[first], np.zeros((int(comm.rank == 0), len(basis)))])
    work = 0.0
    for radius in model.shells.max() + model.wavenumber * np.array(RADII):
        lattice = _lattice(generators, basis, radius + reach)
        if lattice is None:
            return False
        vectors = lattice @ basis.T
        count = min(int(np.sum(np.linalg.norm(vectors, axis=1) < radius)), len(vectors) - 1)
        work += float(comm.sum(len(waves))) * count**3
        if work > MOST_WORK * whole.box.points:
            return False
        beyond = float(model.symbol((radius * np.geomspace(1, 30, 200)) ** 2).min())
        matrices = _matrices(space, powers, lattice)
        failed = np.zeros(len(waves), bool)
        for part in pieces(len(waves), count**2 // 4 + 1):
            heights = bloch.diagonals(model, waves[part], vectors)
            failed[part] = _failures(heights, matrices, count, beyond, least, band)
        waves = waves[failed]
        watch()
        if not comm.sum(len(waves)):
            return True
    return False
