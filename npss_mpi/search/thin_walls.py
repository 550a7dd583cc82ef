"""A nucleus that is far larger than its wall is thick, as between uniform phases near coexistence.

A straight step can move such a wall only by its own width, and the growth mode is as soft as 1/R²,
so a climb makes no headway. But with its amount fixed, the droplet is a minimum. The force that
fixes it is zero at the critical size, which the secant method finds.
"""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import TRIAL
from npss_mpi.multilevel.basin import Basin
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.search.droplets import Droplets, Window
from npss_mpi.search.plan import Plan
from npss_mpi.solvers.lbfgs import Lbfgs
from npss_mpi.solvers.lobpcg import lowest_mode
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import SearchState

#: A wall is thin from a radius of this many periods on, where climbs begin to crawl.
THIN = 2.5
#: The amount is counted within this many radii, which covers a droplet that has left a wall.
COUNTED_REACH = 2.2
#: The most amounts that are tried. Stage II takes over from the last.
MOST_AMOUNTS = 30
#: A droplet has relaxed once the rest of its gradient is under this share of the constraint's
#: force.
RELAXED = 0.01


def is_thin(system: System, window: Window) -> bool:
    thin = window.radius > THIN * max(system.scales.period, window.width)
    return thin and not system.theory.forms_patterns


def _constrained(
    system: System,
    point: Point,
    amount_mode: Array,
    longest: float,
    tolerance: float,
    monitor: Monitor,
) -> float:
    """Lower the point across the unit vector `amount_mode`, and return the slope along that."""
    solver = Lbfgs(system, 20)
    solver.begin(point, amount_mode[None])
    for _ in range(TRIAL.iterations):
        relaxed = solver.rest < max(RELAXED * abs(solver.slopes[0]), tolerance)
        if relaxed or not solver.step(longest):
            break
        monitor.pulse()
    return float(solver.slopes[0])


def balanced(
    basin: Basin, plan: Plan, droplets: Droplets, window: Window, monitor: Monitor
) -> SearchState:
    """Return a start for Stage II that is all but the saddle."""
    system = basin.levels.coarse
    parent = basin.parent.x
    tolerance = plan.thresholds.tolerance / 3
    space = system.space
    amount_mode = droplets.change(COUNTED_REACH * window.radius, window.width)
    amount_mode /= space.norm(amount_mode)
    point = system.at(parent + droplets.change(window.radius, window.width))
    last = None
    for _ in range(MOST_AMOUNTS):
        amount = space.dot(amount_mode, point.x - parent)
        longest = plan.settings.step * amount
        slope = _constrained(system, point, amount_mode, longest, tolerance, monitor)
        monitor.record("droplet", point.energy, point.residual)
        if abs(slope) < tolerance:
            break
        change = np.copysign(longest, slope)
        rate = (slope - last[1]) / (amount - last[0]) if last else 0.0
        if rate < 0:
            change = np.clip(-slope / rate, -2 * longest, 2 * longest)
        point = system.at(point.x + change * amount_mode)
        last = (amount, slope)
    # The wall is where the field is furthest from both phases, and where its curvature is least.
    values = space.to_grid(point.x - parent)
    wall = space.from_grid(
        values * (space.comm.max(np.abs(values).max(initial=0)) - np.abs(values))
    )
    _, mode = lowest_mode(
        system, point.x, [wall], system.generators(point.x), monitor.pulse, TRIAL.iterations
    )
    return SearchState.near_saddle(point.x, mode[None], plan.settings.step)
