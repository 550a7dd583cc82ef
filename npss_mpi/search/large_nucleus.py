"""A nucleus of many periods, by one image that a spring constrains to a growing volume.

The lattice ripples the energy along such a nucleus' growth, and its growth mode is as soft as the
parent's phonons, so a climb loses it. At a fixed volume it is a minimum, and the spring's force is
the slope of the energy's profile. Where that force vanishes, the image is a saddle.

The same spring then pulls the saddle back into the parent, and on to growth, over any ripple that
would stop a descent. The volume changes by a factor at each step, so the number of steps does not
depend on the nucleus' size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import Level
from npss_mpi.search import crossing, strings
from npss_mpi.search.crossing import Crossing
from npss_mpi.search.spring_stepper import MEMORY
from npss_mpi.search.target_volume import NewPeaks, Spring, TargetVolume
from npss_mpi.solvers.lbfgs import Lbfgs
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.polyline import point_at
from npss_mpi.solvers.search import Loss, SearchLost, SearchState
from npss_mpi.solvers.string import DEPTH, String

#: A nucleus is large from a radius of this many periods on.
LARGE = 3.0
#: The first droplet has this share of the radius that the scan of raw droplets finds critical.
FIRST_RADIUS = 0.7
#: The range of a step in ln A. Within it, a step is the relative slope d ln E / d ln A on the way
#: up, and grows with the depth under the saddle on the way down.
SHORTEST_STEP, LONGEST_STEP = 0.15, 0.4
#: L-BFGS steps for an image near the top. One far below it gets half as many.
RELAXATIONS = 30
#: The top is behind an image that has fallen by this share of it.
PAST_TOP = 0.02
#: A smooth top loses 3% in one step, and a row of cells no more. A nucleus that loses this share
#: has changed its form, as when it joins its periodic images.
COLLAPSE = 0.1
#: The box is full at this share of the target: beyond it, what is left of the parent is a drop.
FULL = 0.6
#: The most images on either side of the saddle.
MOST_IMAGES = 24
#: The path leaves the saddle along its mode, by this share of its distance from the parent.
STEP_OFF = 0.01
#: Out of a pinned state, each image adds this much to ln A. A facet's row is several times that.
PINNED_STEP = 0.015


@dataclass
class ConstrainedImage:
    level: ClassVar[Level] = "coarse"
    x: Array
    volume: float
    height: float  # above the parent
    slope: float  # d ln E / d ln A
    residual: float  # of the gradient, with the spring's


@dataclass
class Ascent:
    """Where the search for the top stands."""

    last: ConstrainedImage
    highest: ConstrainedImage

    @property
    def has_collapsed(self) -> bool:
        """Whether the top is a cliff, whose saddle no volume leads to."""
        return self.last.height < (1 - COLLAPSE) * self.highest.height


class LargeNucleus:
    """`spend` is called before each image, and counts it against the search's budget."""

    def __init__(
        self, basin: Basin, peaks: NewPeaks, monitor: Monitor, spend: Callable[[], object]
    ) -> None:
        self._basin = basin
        self._monitor = monitor
        self._spend = spend
        # The parent's Bloch blocks and phonons do not hold inside so large a nucleus.
        self._system = basin.levels.without_lattice().coarse
        self._space, self._floor = self._system.space, basin.parent.energy
        self._volume = TargetVolume(self._space, basin.parent.x, peaks)

    def _constrained(self, x: Array, wanted: float, barrier: float, steps: int) -> ConstrainedImage:
        """Return `x`, relaxed by this many steps while it is constrained to the `wanted` volume."""
        self._spend()
        spring = Spring(self._system, self._volume, wanted, barrier)
        point = spring.at(x.copy())
        solver = Lbfgs(spring, MEMORY)
        longest = crossing.DESCENT_STRIDE * self._space.norm(x - self._basin.parent.x)
        solver.begin(point, self._space.no_vectors())
        for _ in range(steps):
            if not solver.step(longest):
                break
        volume = self._volume.of(point.x)
        height = point.energy - spring.stored_energy(volume) - self._floor
        return ConstrainedImage(
            point.x, volume, height, spring.slope(volume) / barrier, point.residual
        )

    def _record(self, image: ConstrainedImage) -> None:
        self._monitor.record("volume", self._floor + image.height, image.residual)

    def begin(self, x: Array, barrier: float) -> Ascent:
        """Return the ascent that starts from a state below the top, whose height is about
        `barrier`.
        """
        image = self._constrained(x, self._volume.of(x), barrier, RELAXATIONS)
        return Ascent(image, image)

    def top(self, ascent: Ascent, target: Array) -> SearchState | None:
        """Grow the nucleus until the energy has fallen again, and return a start at the highest
        image.

        The result is None if it has not fallen by the time that the `target` fills most of the box.
        """
        most = FULL * self._volume.of(target)
        while ascent.last.height > (1 - PAST_TOP) * ascent.highest.height:
            if ascent.last.volume > most:
                return None
            last, highest = ascent.last, ascent.highest
            step = np.clip(last.slope, SHORTEST_STEP, LONGEST_STEP)
            image = self._constrained(
                last.x, last.volume * np.exp(step), highest.height, RELAXATIONS
            )
            if image.volume <= last.volume:
                raise SearchLost(Loss.STALLED)
            ascent.last = image
            ascent.highest = image if image.height > highest.height else highest
            self._record(image)
        x = ascent.highest.x.copy()
        modes = self._space.orthonormal(self._volume.gradient(x)[None])
        return SearchState.near_saddle(x, modes, crossing.DESCENT_STRIDE)

    def _highest_between(self, start: Array, end: Array) -> tuple[float, float]:
        """Return the place, from 0 to 1, and the height of a straight segment's top."""
        found = strings.profile_of(self._basin, [start, end], Monitor())
        return found.top_place, found.top

    def _pull(self, half: String, sign: int, barrier: float, limit: float) -> Array | None:
        """Extend `half`, which starts at the saddle, to growth or with `sign` −1 to the parent.

        Return a state on it that is higher than `limit`, if it meets one.
        """
        parent = self._basin.parent.x
        images = half.images
        heights = half.heights
        while len(images) < MOST_IMAGES:
            last = images[-1]
            depth = 1 - heights[-1] / barrier
            if sign > 0 and heights[-1] < -DEPTH * barrier:
                return None
            if sign < 0 and self._highest_between(parent, last)[1] < limit:
                return None
            step = float(np.clip(4 * depth, SHORTEST_STEP, LONGEST_STEP))
            steps = RELAXATIONS if step < LONGEST_STEP else RELAXATIONS // 2
            for share in (1, 1 / 3):
                wanted = self._volume.of(last) * np.exp(sign * share * step)
                image = self._constrained(last, wanted, barrier, steps)
                place, top = self._highest_between(last, image.x)
                if top < limit:
                    break
                steps = 2 * RELAXATIONS
            else:
                return point_at([last, image.x], place)
            if sign > 0 and heights[-1] < min(image.height, 0):  # the box can feed no more
                return None
            images.append(image.x)
            heights.append(image.height)
            self._record(image)
        raise SearchLost(Loss.STOPPED_SHORT if sign > 0 else Loss.DISCONNECTED)

    def cross(self, path: Crossing, saddle: Array, mode: Array, excess: float) -> Array | None:
        """Fill in both halves of the path, each from the saddle outward.

        Return a state on it that is higher than the saddle by over the share `excess`, if there is
        one.
        """
        system = self._system
        barrier = system.value(saddle) - self._floor
        growing = self._space.dot(mode, self._volume.gradient(saddle))
        length = STEP_OFF * self._space.norm(saddle - self._basin.parent.x)
        step = np.copysign(length / self._space.norm(mode), growing) * mode

        def beside(x: Array, free_end: bool) -> String:
            return String([x], free_end, strings.IMAGES, [system.value(x) - self._floor])

        path.after = path.after or beside(saddle + step, True)
        path.before = path.before or beside(saddle - step, False)
        for half, sign in ((path.after, 1), (path.before, -1)):
            higher = self._pull(half, sign, barrier, (1 + excess) * barrier)
            if higher is not None:
                return higher
        path.before = String(
            [self._basin.parent.x, *path.before.images[::-1]], False, strings.IMAGES
        )
        return None

    def next_step(self, pinned: Array, barrier: float) -> String:
        """Return a string from a pinned nucleus over its next step, yet to be relaxed."""
        level = self._system.value(pinned) - self._floor
        scale = barrier + abs(level)
        images = [pinned]
        for _ in range(MOST_IMAGES):
            wanted = self._volume.of(images[-1]) * np.exp(PINNED_STEP)
            image = self._constrained(images[-1], wanted, 4 * scale, RELAXATIONS // 2)
            images.append(image.x)
            self._monitor.pulse()
            if image.height < level:
                break
        return String(images, True, strings.IMAGES // 2)
