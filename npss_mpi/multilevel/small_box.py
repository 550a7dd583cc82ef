"""The same two phases in a box that is only as large as the nucleus needs.

Finding a nucleus' size, shape and site takes most of a search, and does not need the user's box.
If both phases repeat, it is done in a few of their cells, and only the far field is then left. In
two dimensions that field reaches so far that nothing is gained.
"""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import TRIAL, relax_phase
from npss_mpi.multilevel.basin import Basin, CoarsePhases, Material
from npss_mpi.multilevel.levels import Levels
from npss_mpi.multilevel.transplant import planes_of, transplant
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.solvers.search import Origin
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.positions import best_shift
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.spaces import Grid, Spaces
from npss_mpi.structure.nucleus import measure

#: Its side is this many times the radius of the first droplet and its wall, and at least this many
#: wavelengths.
ROOM, LEAST_SIDE = 3, 9
#: If the nucleus keeps over this share of its amplitude at the rim, the side grows by this factor.
CRAMPED, GROWTH = 0.12, 1.4
#: It pays only for a grid of this many points, of which it takes at most this share.
LEAST_POINTS, SHARE = 1_000_000, 1 / 6
#: A phase is carried over as this many waves. Those under this share of the strongest are what a
#: relaxation has left of its start, and need not repeat.
WAVES, FAINT = 2000, 1e-4
#: On the small box's parent, in gradient scales.
TOLERANCE = 1e-9

Modes = tuple[Array, Array]  # indices as columns, and coefficients
Nucleus = tuple[Array, Array]  # a saddle less its parent, and its mode


def could_pay(box: Box) -> bool:
    return box.dim == 3 and box.points >= LEAST_POINTS


def side_for(basin: Basin, droplet_reach: float) -> float:
    """Return the side of a small box for a droplet of this radius, wall included."""
    return max(ROOM * droplet_reach, LEAST_SIDE * basin.levels.fine.scales.period)


def _modes(space: Space, x: Array) -> Modes:
    """Return the indices and the coefficients of a phase's waves, without the faintest."""
    indices = space.strongest(space.power(x), WAVES)
    values = space.coefficients(space.parts(x), indices)
    sizes = np.linalg.norm(values, axis=0)
    strong = sizes > FAINT * sizes.max(initial=0.0)
    return indices[:, strong], values[:, strong]


def shrink(
    basin: Basin, target: Material, side: float, band: float, spaces: Spaces
) -> tuple[Grid, CoarsePhases] | None:
    """Return the grid and the phases of the least box of this `side` or more that the phases fit.

    The result is None unless that box is much smaller than the user's.
    """
    large = basin.levels.coarse
    fields = (basin.phases.parent, target.x)
    box = large.space.box
    phases = [_modes(large.space, x) for x in fields]
    repeats = np.gcd.reduce(np.hstack([indices for indices, _ in phases]), axis=1)
    repeats = np.where(repeats == 0, box.shape, repeats)
    kept = np.minimum(np.ceil(repeats * side / (2 * np.pi * box.lengths)).astype(int), repeats)
    shape = [min(fast_size(n * s), n) for n, s in zip(box.shape, kept / repeats, strict=True)]
    if np.prod(shape) > SHARE * box.points:
        return None
    grid = Grid(shape, large.space.cutoff, (box.basis * repeats / kept).tolist())
    space = spaces.get(grid)
    start, droplet = (
        space.with_mean(
            space.from_modes(indices // repeats[:, None] * kept[:, None], values),
            large.space.mean(x),
        )
        for x, (indices, values) in zip(fields, phases, strict=True)
    )
    shift = basin.phases.shift
    tolerance = TOLERANCE * large.scales.gradient
    found = relax_phase(
        large.on(space), Relaxation(start), tolerance, Monitor(), shift=shift, budget=TRIAL
    )
    null, values = phase_nullspace(found.system, found.x, band)
    return grid, CoarsePhases(
        found.x, found.point.energy, null, values.tolist(), Material(droplet), shift
    )


def small_basin(large: Basin, space: Space, phases: CoarsePhases) -> Basin:
    energy = large.levels.fine.on(space)
    return Basin.of(Levels(energy, energy), Origin(phases.parent, phases.energy), phases)


def enlarged(small: Basin, saddle: Array, mode: Array, large: Space) -> Nucleus | None:
    """Return the small box's nucleus in the `large` space, or None if it filled its box."""
    system, parent = small.levels.fine, small.fine_parent.x
    space = system.space
    drift = best_shift(space, parent, saddle)
    change = space.shifted(saddle, drift) - parent
    mode = space.shifted(mode, drift)
    shape = measure(system, change)
    if shape.boundary > CRAMPED:
        return None
    stretch = large.box.lengths / space.box.lengths
    centre = np.array(shape.centre)
    change, mode = (
        transplant(
            [planes_of(space.scalar, u) for u in space.parts(x)],
            space.box.shape,
            stretch,
            centre,
            large,
        )
        for x in (change, mode)
    )
    return change, mode
