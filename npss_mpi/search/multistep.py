"""The saddles and minima along the path of a multi-step nucleation."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.multilevel.levels import Level
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.search import strings
from npss_mpi.search.climbing import make_search
from npss_mpi.search.plan import Plan
from npss_mpi.search.progress import Climb
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.polyline import Profile, point_at
from npss_mpi.solvers.search import Goal, SearchLost, SearchState
from npss_mpi.structure.sameness import same_state

#: A step that is shallower than this share of the barrier is merged with its neighbour.
SHALLOW = 0.005
#: A lesser saddle gets this many rounds of Stage II, since a path may have dozens.
STEP_ROUNDS = 20
#: It is converged within this many times the search's tolerance, which settles its height.
LAXER = 100
#: A state that is only to be compared with others is relaxed for this many steps.
BRIEF_RELAXATION = 60
#: A refined saddle or minimum must stay within this many spacings of the images, or it has left the
#: path.
TETHER = 2.0


@dataclass
class Step:
    level: ClassVar[Level] = "fine"
    kind: Literal["saddle", "minimum"]
    place: float  # along the path, counting images
    height: float  # above the parent, per volume
    x: Array | None  # None for the top, which is the run's saddle
    name: str | None = None  # of a minimum
    residual: float = 0.0
    converged: bool = False  # else a saddle is only a peak of the path


def extrema(path: Profile, top_place: float) -> list[tuple[float, float]]:
    """Return the places and heights of maxima and minima in turn, from a maximum to a maximum.

    The saddle at `top_place` stands for the peak that it lies on.
    """
    points = list(zip(path.places, path.heights, strict=True))
    found = [points[0]]
    is_rising = False
    for place, height in points[1:]:
        onward = height - found[-1][1] if is_rising else found[-1][1] - height
        if onward > 0 and len(found) > 1:
            found[-1] = place, height
        elif -onward > SHALLOW * path.top:
            found.append((place, height))
            is_rising = not is_rising
    found = found[1:-1]
    if not found:
        return [(top_place, path.top)]
    if len(found) % 2 == 0:  # it ends in a minimum
        found.pop()
    nearest = min(range(0, len(found), 2), key=lambda i: abs(found[i][0] - top_place))
    found[nearest] = top_place, found[nearest][1]
    dip = next((i for i in range(1, len(found), 2) if found[i][0] == top_place), None)
    if dip is not None:  # the path rises a little on both sides of the saddle: that is one peak
        other = 2 * dip - nearest
        found = [point for i, point in enumerate(found) if i not in (dip, other)]
    return found


def without_bumps(basin: Basin, steps: list[Step], barrier: float) -> list[Step]:
    """Return the steps without any peak that has the same minimum on both sides."""
    space = basin.levels.fine.space
    kept = list[Step]()
    last = Step("minimum", 0.0, 0.0, basin.fine_parent.x)
    for peak, dip in zip(steps[::2], steps[1::2], strict=False):
        assert dip.x is not None and last.x is not None
        level = abs(dip.height - last.height) < SHALLOW * barrier
        if peak.x is not None and level and same_state(space, dip.x, last.x, peak.x):
            continue
        kept += [peak, dip]
        last = dip
    return [*kept, steps[-1]]


def tolerance_of(plan: Plan) -> float:
    return LAXER * plan.thresholds.tolerance


def _is_near(basin: Basin, x: Array, images: list[Array], place: float) -> bool:
    distance = basin.levels.coarse.space.norm(x - point_at(images, place))
    return distance < TETHER * strings.spacing_at(basin, images, place)


def _climbed(
    basin: Basin,
    plan: Plan,
    climb: Climb,
    monitor: Monitor,
    on_path: Callable[[Array, float], bool],
) -> Point | None:
    """Return the saddle, if Stage II soon finds one without leaving the path."""
    search = make_search(basin, plan, climb, rough=True)
    if climb.level == "fine":
        search.goal = Goal(tolerance_of(plan), plan.band, np.inf)
    with suppress(SearchLost):
        for _ in range(STEP_ROUNDS * search.stepper.pace):
            search.step()
            search.check()
            monitor.pulse()
            x = basin.lower(search.point.x) if climb.level == "fine" else search.point.x
            if not on_path(x, search.point.energy - search.origin.energy):
                break
            if search.converged:
                return search.point
    return None


def refine_saddle(
    basin: Basin,
    plan: Plan,
    lift: Lift,
    images: list[Array],
    place: float,
    monitor: Monitor,
    least: float,
) -> Point | None:
    """Return the saddle at a peak of the path, on the user's grid, or None if none is there.

    One under the `least` height, that of the dips beside it, is not the one that the path crosses.
    """

    def on_path(x: Array, height: float) -> bool:
        return height > least and _is_near(basin, x, images, place)

    state = strings.start_at(basin, images, place)
    levels = basin.levels
    if not levels.single:
        rough = _climbed(basin, plan, Climb("coarse", state), monitor, on_path)
        if rough is None:
            return None
        state = SearchState.near_saddle(lift(rough.x), levels.up(state.modes), state.trust)
    return _climbed(basin, plan, Climb("fine", state), monitor, on_path)


def refine_minimum(
    basin: Basin, plan: Plan, lift: Lift, images: list[Array], place: float, monitor: Monitor
) -> Point | None:
    """Return the minimum at a dip of the path, on the user's grid, or None if none is there.

    Most of its descent is on the coarse level.
    """
    longest = strings.TOP_TRUST * strings.spacing_at(basin, images, place)
    levels = basin.levels

    def descend(system: System, x: Array) -> Point:
        def has_left(point: Point) -> bool:
            monitor.pulse()
            return system is levels.coarse and not _is_near(basin, point.x, images, place)

        goal = tolerance_of(plan)
        return minimise(
            system, x, goal, stride=lambda: longest, budget=2 * BRIEF_RELAXATION, watch=has_left
        )

    found = descend(levels.coarse, point_at(images, place).copy())
    if not _is_near(basin, found.x, images, place):
        return None
    if found.residual > tolerance_of(plan):
        return levels.fine.at(lift(found.x))
    if levels.single:
        return found
    found = descend(levels.fine, lift(found.x))
    return found if _is_near(basin, basin.lower(found.x), images, place) else None
