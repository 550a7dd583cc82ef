"""The coarsest level, under the coarse one, for a front that only moves on through a large box.

It would not do near a saddle, whose barrier is a small difference of large terms.
"""

from dataclasses import replace

from npss_mpi.arrays import Array
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import FOR_FRONTS, Levels, choose_coarse
from npss_mpi.spectral.spaces import Grid

#: Under this many points of the coarse grid, to set it up takes longer than it saves.
LEAST_POINTS = 1_000_000
#: It may change the driving force by this share, and so the path's curve by about as much.
DRIVE_ERROR = 7e-3


def coarsest_basin(basin: Basin, grid: Grid) -> Basin:
    """Return the basin whose two levels are the coarse one and the coarsest, on this grid."""
    assert basin.levels.spaces is not None
    levels = Levels.on(basin.levels.coarse, grid, basin.levels.spaces)
    parent = levels.down(basin.parent.x)
    phases = replace(basin.phases, parent=parent, energy=levels.coarse.value(parent))
    return Basin(levels, basin.parent, phases)


def height_error(coarsest: Basin, x: Array) -> float:
    """Return how much higher above the parent this coarse state lies on the coarsest level."""
    levels = coarsest.levels
    height = coarsest.levels.fine.value(x) - coarsest.fine_parent.energy
    return levels.coarse.value(levels.down(x)) - coarsest.parent.energy - height


def choose_coarsest(basin: Basin, drive: float | None) -> Grid | None:
    """Return the coarsest level's grid, or None unless that is accurate and saves time.

    `drive` is the target's driving force.
    """
    coarse = basin.levels.coarse
    spaces = basin.levels.spaces
    target = basin.phases.target
    if not (spaces and target and drive) or coarse.space.box.points < LEAST_POINTS:
        return None
    ordered = [x for x in (basin.parent.x, target.x) if coarse.space.modulation(x)]
    grid = choose_coarse(coarse, ordered, drive, spaces, FOR_FRONTS)
    if grid and abs(height_error(coarsest_basin(basin, grid), target.x)) > DRIVE_ERROR * drive:
        spaces.release(grid)
        return None
    return grid
