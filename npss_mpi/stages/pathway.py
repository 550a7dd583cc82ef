"""Show that the saddle is the top of a whole transition path, from the parent to growth."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import ClassVar, final

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.multilevel.levels import Level
from npss_mpi.search import crossing, strings
from npss_mpi.search.crossing import Crossing
from npss_mpi.search.recovery import Setback
from npss_mpi.search.strings import END_DEPTH
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.polyline import Profile, profile
from npss_mpi.solvers.search import Loss
from npss_mpi.solvers.string import DEPTH, String
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle, no_room
from npss_mpi.stages.setting import Setting
from npss_mpi.structure.identity import Known, identify

#: The path's top is promised to lie within this share above the saddle.
MARGIN = 0.02


@final
@dataclass
class Pathway:
    level: ClassVar[Level] = "coarse"
    stored_as: ClassVar[str] = "f4"
    images: list[Array]  # `Lift` gives them as they are meant
    top: int  # the saddle's place among them
    profile: Profile  # on the user's grid
    by_string: bool  # and not by descents from the saddle
    by_volume: bool = False  # whether that string is of images at constrained volumes

    @property
    def is_deep(self) -> bool:
        """Whether it ends well below the parent."""
        return self.profile.heights[-1] <= -END_DEPTH * self.profile.of_images()[self.top]


class Joining(Enum):
    HOME = "descend from the saddle to the parent"
    ONWARD = "descend from it to growth"
    CHECK = "see that the path is whole, and nowhere higher on the user's grid"


@dataclass
class PathwayWork:
    task: Joining = Joining.HOME
    crossing: Crossing | None = None


def _profile(basin: Basin, lift: Lift, images: list[Array], monitor: Monitor) -> Profile:
    return profile(basin.levels.fine, map(lift, images), basin.fine_parent.energy, monitor.pulse)


def _first_crossing(basin: Basin, saddle: Saddle, x: Array, mode: Array) -> Crossing:
    """Return a copy of the search's halves of the path, if it left any."""
    known, string = saddle.approach.crossing, saddle.approach.string
    if known is None:
        return Crossing() if string is None else crossing.through(basin, string, x, mode)
    before, after = (
        half and replace(half, images=list(half.images), heights=[], tops=[])
        for half in (known.before, known.after)
    )
    return Crossing(before, after)


def _falls_short(basin: Basin, known: Known, end: Array, height: float) -> tuple[bool, float]:
    """Return whether the path's `end` is no growth of the target, and its depth."""
    depth = basin.parent.energy - basin.levels.coarse.value(end)
    if known.target is None or depth >= (END_DEPTH + DEPTH) / 2 * height:
        return False, depth
    reached = identify(basin.levels.coarse, end, known.parent.energy - depth, known)
    has_grown = reached.phase == known.target != known.parent_phase  # a moved defect is no growth
    return reached.kind == "localised" or (depth <= 0 and not has_grown), depth


def run(
    problem: Problem,
    setting: Setting,
    known: Known,
    basin: Basin,
    saddle: Saddle,
    work: PathwayWork,
    monitor: Monitor,
) -> Pathway | Setback:
    """Return a path that rises no higher than the saddle, or the setback that there is none."""
    levels = basin.levels
    budget = problem.descent_budget
    lift = Lift(basin, saddle.x)
    x = lift.top
    mode = levels.down(saddle.mode)
    height = saddle.energy - basin.fine_parent.energy
    by_string = saddle.approach.string is not None
    path = work.crossing = work.crossing or _first_crossing(basin, saddle, x, mode)
    if work.task is Joining.HOME:
        if not (path.before or crossing.descend_home(basin, path, x, mode, monitor, budget)):
            return Setback(Loss.DISCONNECTED)
        work.task = Joining.ONWARD
    if work.task is Joining.ONWARD:
        target = basin.phases.target
        if path.after and not path.after.free_end and target:
            path.after.images += strings.filling(basin, path.after.images[-1], target.x)
        else:
            crossing.descend_onward(basin, path, x, mode, monitor, budget)
        work.task = Joining.CHECK
    short, depth = _falls_short(basin, known, path.images(x)[-1], height)
    if short and not by_string:
        assert basin.phases.target is not None
        onward = strings.grown_on(basin, path.images(x), basin.phases.target.x, strings.IMAGES)
        return Setback(Loss.STOPPED_SHORT, string=onward)
    if setting.target and depth <= 0:
        raise no_room(problem, setting, basin)
    found = _profile(basin, lift, path.images(x), monitor)
    if found.top > (1 + MARGIN) * height:
        assert path.after is not None
        path = work.crossing = crossing.through(
            basin, replace(path.after, images=path.images(x)), x, mode
        )
        excess = crossing.lower(basin, path, x, monitor, lambda: None)
        found = _profile(basin, lift, path.images(x), monitor)
    if found.top <= (1 + MARGIN) * height:
        assert path.before is not None
        top = len(path.before.images)
        return Pathway(path.images(x), top, found, by_string, bool(saddle.approach.peaks))
    if excess > crossing.EXCESS and setting.target:
        assert path.after is not None
        longer = String(path.images(x), path.after.free_end, strings.MOST_IMAGES)
        longer.deepest = path.after.deepest
        return Setback(Loss.LONGER_PATH, string=longer)
    if not levels.single:
        return Setback(Loss.TOO_COARSE)
    raise Failure(
        "not_connected",
        f"No path over the saddle was found within {MARGIN:.0%} of it: the lowest rises "
        f"{found.top / height - 1:.1%} higher.",
    )
