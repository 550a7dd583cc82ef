"""A path over a saddle that is nowhere higher: from the parent up to it, and from it to growth.

Each half is found by a descent from the saddle or, in multi-step nucleation, is a part of the
string. The halves end just beside the saddle, along its unstable mode, so the path truly crosses
it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import Level
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.search import strings
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Budget, Relaxation, relax, stagnation
from npss_mpi.solvers.string import DEPTH, String
from npss_mpi.structure.sameness import is_parent

#: The first step off a saddle is this share of its distance from the parent.
STEP_OFF = 0.1
#: A step that does not lead downhill is halved at most this often.
HALVINGS = 6
#: A descent's steps are at most this share of that distance, lest they jump into another basin.
DESCENT_STRIDE = 0.15
#: A descent leaves an image whenever it has gone this share of its distance from the saddle.
IMAGE_SPACING = 0.6
#: It has reached the parent once it is within this share of the barrier above that.
HOME = 5e-3
#: Within this share it is only slow, among the parent's soft modes. As far below, it has missed the
#: parent.
NEARLY_HOME = 0.05
#: A descent is in a minimum once a stretch of steps gains under this share of the barrier.
STAGNANT = 1e-4
#: It is so in any case under this many gradient scales, which is all but round-off.
AT_REST = 1e-13
#: A thin wall's growth mode is so soft that its descent may gain only this share of that.
THIN_WALL_PACE = 1e-3
#: On the coarse level the path may rise this share above the saddle, which leaves room for the
#: fine level's correction.
EXCESS = 0.008


@dataclass
class Crossing:
    """The two halves of a path over a saddle."""

    level: ClassVar[Level] = "coarse"
    before: String | None = None  # from the parent
    after: String | None = None
    descent: Relaxation | None = None  # under way...
    trail: list[Array] | None = None  # ...and the images that it has left
    shortcuts: int = 0  # the halves of a string that a descent has been tried for

    def images(self, saddle: Array) -> list[Array]:
        halves = [half.images if half else [] for half in (self.before, self.after)]
        return [*halves[0], saddle, *halves[1]]


def step_off(system: System, x: Array, mode: Array, parent: Array, share: float) -> Array:
    """Return a step along the unstable mode, toward the parent.

    Its length is this `share` of the distance to the parent. For a thin wall it is shortened until
    both directions lead downhill.
    """
    space = system.space
    away = x - parent
    step = mode * -np.copysign(share * space.norm(away) / space.norm(mode), space.dot(mode, away))
    for _ in range(0 if system.theory.forms_patterns else HALVINGS):
        if max(system.value(x + step), system.value(x - step)) < system.value(x):
            break
        step /= 2
    return np.asarray(step)


class _Trail:
    """Leaves images along a descent from the saddle, so that straight segments can join them."""

    def __init__(
        self, system: System, saddle: Array, images: list[Array], start: Array, limit: float
    ) -> None:
        self._system = system
        self._saddle = saddle
        self._limit = limit
        self.images = images
        #: The last image's distance from the saddle.
        self.reach = system.space.norm(images[-1] - saddle)
        # A thin wall moves by many of its widths, and a straight segment over that would rise
        # above the `limit`. So the state before is kept, to become an image in time.
        self._previous = None if system.theory.forms_patterns else start.copy()

    def follow(self, x: Array) -> None:
        """Take note of the descent's next state."""
        space = self._system.space
        last = self.images[-1]
        if self._previous is not None:
            would_rise = self._system.value((last + x) / 2) > self._limit
            if would_rise and space.norm(self._previous - last):
                self.images.append(self._previous.copy())
            self._previous[:] = x
        if space.norm(x - self.images[-1]) > IMAGE_SPACING * self.reach:
            self.images.append(x.copy())
            self.reach = space.norm(x - self._saddle)

    def end_at(self, x: Array) -> None:
        if self._system.space.norm(x - self.images[-1]):
            self.images.append(x)


def _descend(
    basin: Basin,
    crossing: Crossing,
    saddle: Array,
    start: Array,
    monitor: Monitor,
    budget: Budget,
    *,
    homeward: bool,
) -> tuple[list[Array], bool]:
    """Return the images of a descent from beside the saddle, and whether it reached its goal.

    If it is `homeward` that is the parent, and else any state well below the parent.
    """
    parent, system = basin.parent, basin.levels.coarse
    height = abs(system.value(saddle) - parent.energy)
    nucleus_size = system.space.norm(saddle - parent.x)
    if crossing.descent is None or crossing.trail is None:
        crossing.descent = Relaxation(start.copy())
        crossing.trail = [start]
    highest_allowed = parent.energy + (1 + EXCESS / 2) * height
    trail = _Trail(system, saddle, crossing.trail, crossing.descent.x, highest_allowed)

    is_home = is_parent(system.space, parent, saddle, parent.energy + height, HOME)
    deep_enough = parent.energy - (NEARLY_HOME if homeward else DEPTH) * height
    pace = 1.0 if system.theory.forms_patterns else THIN_WALL_PACE
    has_stagnated = stagnation(STAGNANT * height * pace)

    def has_ended(point: Point) -> bool:
        trail.follow(point.x)
        is_trapped = has_stagnated(point)
        if point.energy < deep_enough:
            return True
        if homeward and point.energy < parent.energy + NEARLY_HOME * height:
            return is_home(point)  # so near the parent, a slow descent is not trapped
        return is_trapped

    def longest_step() -> float:
        return DESCENT_STRIDE * (nucleus_size if homeward else max(nucleus_size, trail.reach))

    end = relax(
        system if homeward else basin.levels.without_lattice().coarse,
        crossing.descent,
        monitor,
        "connect" if homeward else "descend",
        AT_REST * system.scales.gradient,
        budget=budget,
        stride=longest_step,
        enough=has_ended,
    )
    trail.end_at(end.x)
    crossing.descent = crossing.trail = None
    return trail.images, is_home(end) if homeward else end.energy < deep_enough


def descend_home(
    basin: Basin, crossing: Crossing, saddle: Array, mode: Array, monitor: Monitor, budget: Budget
) -> bool:
    """Return whether one side falls into the parent. If so, that becomes the first half."""
    step = step_off(basin.levels.coarse, saddle, mode, basin.parent.x, STEP_OFF)
    trail, home = _descend(basin, crossing, saddle, saddle + step, monitor, budget, homeward=True)
    if home:
        crossing.before = String([basin.parent.x, *trail[::-1]], False, strings.IMAGES)
    return home


def descend_onward(
    basin: Basin, crossing: Crossing, saddle: Array, mode: Array, monitor: Monitor, budget: Budget
) -> None:
    """Make the second half, or carry it on, until it is well below the parent or in a minimum."""
    system = basin.levels.coarse
    floor = basin.parent.energy
    known = crossing.after
    if known is None:
        start = saddle - step_off(system, saddle, mode, basin.parent.x, STEP_OFF)
    else:
        start = known.images[-1]
    if known is None or system.value(start) - floor > DEPTH * (floor - system.value(saddle)):
        trail, _ = _descend(basin, crossing, saddle, start, monitor, budget, homeward=False)
        crossing.after = String(
            [*(known.images[:-1] if known else []), *trail], True, strings.IMAGES
        )


def through(basin: Basin, string: String, saddle: Array, mode: Array) -> Crossing:
    """Return the string, cut at the segment that is nearest to the saddle, and led over that."""
    space, images = basin.levels.coarse.space, string.images
    distances = np.array([space.norm(x - saddle) for x in images])
    i = int(np.argmin(distances[1:] + distances[:-1]))
    along = space.dot(mode, images[i + 1] - images[i])
    length = min(strings.TOP_TRUST * strings.spacing_at(basin, images, i), STEP_OFF * distances[0])
    step = np.copysign(length / space.norm(mode), along) * mode
    first = [x for j, x in enumerate(images[: i + 1]) if not j or distances[j] > 2 * length]
    rest = [x for j, x in enumerate(images) if j > i and distances[j] > 2 * length] or images[-1:]
    before = String([*first, saddle - step], False, max(len(first) + 2, strings.IMAGES))
    after = String([saddle + step, *rest], string.free_end, max(len(rest) + 2, strings.IMAGES))
    after.deepest = string.deepest
    return Crossing(before, after)


def _bridge(basin: Basin, end: Array, saddle: Array, monitor: Monitor) -> list[Array]:
    """Return the images from the parent up to the `end` of a descent that has passed below it.

    That is a neighbour of the parent, as when a defect has glided. There are no images if it is
    not, or if the way there is no lower than the saddle.
    """
    system, parent = basin.levels.coarse, basin.parent
    if system.value(end) >= parent.energy:
        return []
    images = [parent.x + share * (end - parent.x) for share in np.linspace(0, 1, strings.IMAGES)]
    height = system.value(saddle) - parent.energy
    bridge = String(images, False, strings.IMAGES, least_top=height)
    _relax_under(basin, bridge, height, monitor, lambda: None)
    is_low = strings.profile_of(basin, bridge.images, monitor).top <= height
    return bridge.images[:-1] if is_low else []


def _relax_under(
    basin: Basin, string: String, limit: float, monitor: Monitor, spend: Callable[[], object]
) -> None:
    """Relax the string until it has settled, or is nowhere above the `limit`."""

    def is_low() -> bool:
        if len(string.tops) % (strings.STRETCH // 2) or (string.tops and string.tops[-1] > limit):
            return False
        return strings.profile_of(basin, string.images, monitor).top <= limit

    strings.relax_string(basin, string, monitor, spend, is_low)


def shorten(basin: Basin, crossing: Crossing, saddle: Array, monitor: Monitor) -> None:
    """Replace each half of a string by a plain descent, if that gets there.

    Where modes are soft, Stage II can reach a saddle that the string would take long to slide to.
    """
    before, after = crossing.before, crossing.after
    assert before and after
    if crossing.shortcuts == 0:
        trail, home = _descend(
            basin, crossing, saddle, before.images[-1], monitor, Budget(), homeward=True
        )
        first = [basin.parent.x] if home else _bridge(basin, trail[-1], saddle, monitor)
        if first:
            images = [*first, *trail[::-1]]
            crossing.before = String(images, False, max(len(first) + 2, strings.IMAGES))
        crossing.shortcuts = 1
    if crossing.shortcuts == 1:
        trail, low = _descend(
            basin, crossing, saddle, after.images[0], monitor, Budget(), homeward=False
        )
        if low and not after.deepest:
            crossing.after = String(trail, True, strings.IMAGES)
        crossing.shortcuts = 2


def lower(
    basin: Basin, crossing: Crossing, saddle: Array, monitor: Monitor, spend: Callable[[], object]
) -> float:
    """Relax each half that rises above the saddle. Return by what share the path still does."""
    height = basin.levels.coarse.value(saddle) - basin.parent.energy
    limit = (1 + EXCESS) * height
    for half in filter(None, (crossing.before, crossing.after)):
        half.least_top = height
        _relax_under(basin, half, limit, monitor, spend)
    return strings.profile_of(basin, crossing.images(saddle), monitor).top / height - 1
