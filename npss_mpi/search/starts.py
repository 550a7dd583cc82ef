"""The first tasks of an attempt, which end with a state for NPSS or HiSD to climb."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from npss_mpi.case.schema import Constraint
from npss_mpi.errors import Failure
from npss_mpi.multilevel import small_box
from npss_mpi.multilevel.basin import Basin, Material
from npss_mpi.physics.capabilities import Surrogates
from npss_mpi.search import guesses, large_nucleus, strings, thin_walls
from npss_mpi.search.climbing import spend_iteration
from npss_mpi.search.droplets import Droplets, Window
from npss_mpi.search.large_nucleus import LargeNucleus
from npss_mpi.search.plan import Plan
from npss_mpi.search.progress import (
    Attempt,
    Climb,
    Progress,
    SmallBox,
    SmallBoxSaddle,
    Start,
    Task,
)
from npss_mpi.search.recovery import BORROWED, STRINGS
from npss_mpi.search.rehearsal import Search, rehearse
from npss_mpi.search.room import NoRoom
from npss_mpi.search.target_volume import NewPeaks, new_peaks
from npss_mpi.solvers.monitor import Monitor, Subtask
from npss_mpi.solvers.search import Loss, SearchLost, SearchState
from npss_mpi.solvers.string import String
from npss_mpi.structure.nucleus import measure

#: The settings in a small box. It has no small box of its own, and is soon given up.
IN_SMALL_BOX = {"coarse": False, "candidates": 1, "attempts": 1, "max_iterations": 100}
#: A string is given up after this many climbs from its top have not lowered that.
MOST_CLIMBS = 8
#: A climb from a string is lost this share above the string's top, which bounds the saddle.
ABOVE_STRING = 0.05


def _only_target(basin: Basin, orientation: int) -> Material:
    assert basin.phases.target is not None
    return basin.phases.target


class Starts:
    def __init__(
        self, basin: Basin, plan: Plan, progress: Progress, monitor: Monitor, search: Search
    ) -> None:
        self._basin = basin
        self._plan = plan
        self._progress = progress
        self._monitor = monitor
        self._settings = plan.settings
        self._system = basin.levels.coarse
        self._search = search

    def first_start(self) -> Start:
        settings = self._settings
        first = not self._progress.candidate
        if first and settings.start:
            return Start.STORED
        if self._plan.target is None:
            return Start.KICK
        if settings.method == "string" or settings.constraint is Constraint.TARGET:
            return Start.STRING
        by_hand = settings.site or settings.kick or settings.stepper != "quasi-newton"
        large = small_box.could_pay(self._basin.levels.fine.space.box)
        repeats = settings.coarse and not self._system.potential
        if not first or not repeats or by_hand:
            return Start.DROPLET
        is_plain = not (self._plan.places or self._target().centre or settings.radius)
        if isinstance(self._system, Surrogates) and is_plain and settings.method == "npss":
            return Start.REHEARSAL
        return Start.SMALL_BOX if large else Start.DROPLET

    def spend(self) -> None:
        spend_iteration(self._plan, self._progress, "The string had not settled")

    def _target(self) -> Material:
        assert self._plan.target is not None
        number, _ = self._plan.place_of(self._progress.candidate)
        return self._plan.target(number // len(guesses.SITES))

    def _droplets(self, string: int | None = None, target: Material | None = None) -> Droplets:
        """Return droplets on the candidate's site.

        Each further `string` has another, and a wobble.
        """
        basin = self._basin
        target = target or self._target()
        at_place, place = self._plan.place_of(self._progress.candidate)
        number = at_place % len(guesses.SITES) + (string or 0)
        near = place.site if place else target.centre
        site = guesses.choose_site(basin, self._plan, target, number, near)
        wobble = None if string is None else 1000 * self._settings.seed + string
        return Droplets(self._system, basin.parent.x, target.x, site, wobble, face=place)

    def window(self, droplets: Droplets | None = None) -> Window:
        progress = self._progress
        progress.window = progress.window or guesses.choose_window(
            droplets or self._droplets(), self._basin, self._plan, self._monitor
        )
        return progress.window

    def start(self, attempt: Attempt) -> None:
        """Make the attempt's first guess."""
        settings = self._settings
        if attempt.start in STRINGS:
            self._start_string(attempt)
            return
        state = self._first_state(attempt)
        if state is None:
            return
        attempt.on_site = attempt.start in BORROWED
        if settings.method == "hisd" and not attempt.on_site:
            guesses.widen(state, self._system, settings.index, settings.seed)
        attempt.climb = Climb("coarse", state)
        attempt.task = Task.CLIMB

    def _first_state(self, attempt: Attempt) -> SearchState | None:
        """Return where the climb starts, or None if the attempt has begun on another task."""
        basin = self._basin
        plan = self._plan
        progress = self._progress
        if attempt.start is Start.STORED:
            nucleus = guesses.stored_nucleus(basin.levels, self._settings.start or [])
            state = guesses.from_nucleus(basin, plan, nucleus)
            if plan.target is not None:
                attempt.peaks = self._peaks_if_large(measure(self._system, nucleus[0]).radius)
            return state
        if attempt.start is Start.KICK:
            number = progress.candidate * self._settings.attempts + progress.failures
            return guesses.from_kick(basin, plan, number, self._monitor)
        if attempt.start is Start.SMALL_BOX:
            found = self._search_small_box()
            if found:
                return guesses.from_nucleus(basin, plan, found)
        if attempt.start is Start.REHEARSAL:
            rehearsed = rehearse(basin, plan, self._target(), self._monitor, self._search)
            if isinstance(rehearsed, String):
                attempt.start, attempt.task = Start.STRING_THROUGH, Task.STRINGS
                attempt.new_string = rehearsed
                return None
            if rehearsed:
                attempt.peaks = rehearsed.peaks
                return guesses.from_nucleus(basin, plan, rehearsed.nucleus)
        return self._from_droplet(attempt)

    def _from_droplet(self, attempt: Attempt) -> SearchState | None:
        basin = self._basin
        plan = self._plan
        settings = self._settings
        droplets = self._droplets()
        window = self.window(droplets)
        if attempt.start is Start.FAINT_DROPLET:
            return guesses.from_droplet(basin, plan, droplets, window, faint=True)
        is_default = settings.stepper == "quasi-newton" and not settings.kick
        peaks = self._peaks_for(window) if is_default else None
        if peaks:
            self._start_large(attempt, window, peaks)
            return None
        if is_default and thin_walls.is_thin(self._system, window):
            state = thin_walls.balanced(basin, plan, droplets, window, self._monitor)
        else:
            state = guesses.from_droplet(basin, plan, droplets, window, faint=False)
        attempt.start = Start.DROPLET
        return state

    def _peaks_if_large(self, radius: float) -> NewPeaks | None:
        """Return the peaks that measure a nucleus' volume, if it is large enough to need that."""
        system, settings = self._system, self._settings
        is_default = settings.method == "npss" and settings.stepper == "quasi-newton"
        if (
            not is_default
            or system.potential
            or radius < large_nucleus.LARGE * system.scales.period
        ):
            return None
        return new_peaks(system, self._basin.parent.x, self._target().x)

    def _peaks_for(self, window: Window) -> NewPeaks | None:
        """Return the same for a droplet.

        A faint, wide one, or one of the user's size, gets none.
        """
        if window.height is None or window.radius < 2 * window.width:
            return None
        return self._peaks_if_large(window.radius)

    def large_nucleus(self, attempt: Attempt) -> LargeNucleus:
        assert attempt.peaks is not None
        return LargeNucleus(self._basin, attempt.peaks, self._monitor, self.spend)

    def _start_large(self, attempt: Attempt, window: Window, peaks: NewPeaks) -> None:
        assert window.height is not None
        self._monitor.say("The nucleus is large: constraining it to a growing volume")
        # In a box that is too small for them, droplets have no maximum until they fill it.
        half_box = np.pi * float(self._system.space.box.lengths.min())
        radius = large_nucleus.FIRST_RADIUS * min(window.radius, half_box / 2)
        x = self._basin.parent.x + self._droplets(string=0).change(radius, window.width)
        attempt.peaks = peaks
        attempt.ascent = self.large_nucleus(attempt).begin(x, window.height)
        attempt.start, attempt.task = Start.VOLUME, Task.GROW_VOLUME

    def grow_volume(self, attempt: Attempt) -> None:
        """Grow a large nucleus past its top, and begin the climb there."""
        assert attempt.ascent is not None
        state = self.large_nucleus(attempt).top(attempt.ascent, self._target().x)
        if state is None:
            raise SearchLost(Loss.RAN_AWAY) if self._plan.has_room else NoRoom()
        attempt.on_site = True
        if attempt.ascent.has_collapsed and not attempt.rounds:
            self._monitor.say("The nucleus changes its form at the top: climbing with no spring")
            droplets = self._droplets()
            state = guesses.from_droplet(self._basin, self._plan, droplets, self.window(), False)
            attempt.start = Start.DROPLET
            attempt.peaks = None
            attempt.on_site = False
        attempt.climb = Climb("coarse", state)
        attempt.task = Task.CLIMB
        attempt.rounds += 1
        attempt.ascent = attempt.crossing = None

    def _search_small_box(self) -> small_box.Nucleus | None:
        """Return the nucleus of the first of ever larger small boxes that has room for it."""
        basin = self._basin
        plan = self._plan
        progress = self._progress
        large = self._system.space
        side = small_box.side_for(basin, self._system.scales.period)
        while True:
            if progress.small_box is None:
                shrunk = small_box.shrink(basin, self._target(), side, plan.band, plan.spaces)
                if shrunk is None:
                    return None
                progress.small_box = SmallBox(*shrunk, Progress())
            small = progress.small_box
            space = plan.spaces.get(progress.small_box.grid)
            inner = small_box.small_basin(basin, space, small.phases)
            settings = plan.settings.model_copy(update=IN_SMALL_BOX)
            brief = replace(
                plan, settings=settings, target=partial(_only_target, inner), strained=None
            )
            monitor = Subtask(self._monitor, "small box")
            found = None
            window = Starts(inner, brief, small.progress, monitor, self._search).window()
            needed = small_box.side_for(basin, window.radius + window.width)
            side = 2 * np.pi * float(space.box.lengths.min())
            is_large = side >= needed and self._peaks_for(window) is not None
            if side >= needed and not is_large:
                with suppress(Failure):
                    found = self._search(inner, brief, small.progress, monitor)
            nucleus = found and small_box.enlarged(inner, found.x, found.mode, large)
            progress.small_box = None
            plan.spaces.release(small.grid)
            if is_large:
                return None
            if found and nucleus:
                progress.from_small_box = SmallBoxSaddle(space.box.lengths.tolist(), found.barrier)
                site = np.multiply(window.site, space.box.lengths / large.box.lengths).tolist()
                height = window.height and window.height * space.box.volume / large.box.volume
                progress.window = replace(window, site=site, height=height)
                share = space.box.volume / large.box.volume
                self._monitor.say(f"Starting from the nucleus of a box {share:.1%} as large")
                return nucleus
            side = needed if needed > side else small_box.GROWTH * side

    def _start_string(self, attempt: Attempt) -> None:
        basin, climb = self._basin, attempt.climb
        count = strings.image_count(self._progress.strings_lost)
        if attempt.string is not None:
            attempt.string = strings.refined(basin, attempt.string, self._monitor, self.spend)
            attempt.climb, attempt.task = None, Task.TOP
            return
        strings.require_memory(basin)
        self._monitor.say("Finding the whole path by a string")
        if attempt.start is Start.STRING_THROUGH and climb is not None:
            x = basin.lower(climb.state.x) if climb.level == "fine" else climb.state.x
            attempt.new_string = strings.through_state(basin, x, self._target().x, count)
        attempt.climb, attempt.task = None, Task.STRINGS

    def relax_strings(self, attempt: Attempt) -> None:
        """Relax one more string, and keep it if it is the lowest so far."""
        basin, progress = self._basin, self._progress
        if attempt.new_string is None:
            count = strings.image_count(progress.strings_lost)
            # In a small box a rim can cost more than the crystal gains, where a strain does not.
            strained = self._plan.strained if attempt.tops[:1] == [np.inf] else None
            droplets = self._droplets(progress.strings, strained() if strained else None)
            attempt.new_string = strings.from_droplets(
                basin, droplets, progress.window, count, self._plan.deepest
            )
            progress.strings += 1
        new_string = attempt.new_string
        strings.relax_string(basin, new_string, self._monitor, self.spend)
        top = strings.top_of_whole(basin, new_string, self._monitor)
        self._plan.watch_string(new_string, top)
        if top < min(attempt.tops, default=np.inf):
            attempt.string = new_string
            self._monitor.say(f"A string's top is at {top * self._system.space.box.volume:.6g}")
        attempt.new_string, attempt.tops = None, [*attempt.tops, top]
        is_enough = strings.enough_strings(attempt.tops, self._plan.strings)
        if attempt.string is None and is_enough:
            raise SearchLost(Loss.NO_TOP) if self._plan.has_room else NoRoom()
        if attempt.string and (attempt.start is Start.STRING_THROUGH or is_enough):
            attempt.task = Task.TOP

    def take_top(self, attempt: Attempt) -> None:
        """Begin a climb from the highest point of the attempt's string."""
        basin, string = self._basin, attempt.string
        assert string is not None
        profile = strings.profile_of(basin, string.images, self._monitor)
        if strings.is_whole(string, profile):
            self._progress.lowest_top = min(profile.top, self._progress.lowest_top or np.inf)
        if attempt.to_beat is None or profile.top < attempt.to_beat:
            attempt.rounds = 0
            attempt.to_beat = (1 - strings.AGREEMENT) * profile.top
        if attempt.rounds >= MOST_CLIMBS or not profile.top_place:
            raise SearchLost(Loss.NO_TOP)
        self._monitor.say(
            f"Climbing from the string's top, at {profile.top * self._system.space.box.volume:.6g}"
        )
        state = strings.start_at(basin, string.images, profile.top_place)
        state.ceiling = basin.parent.energy + (1 + ABOVE_STRING) * profile.top
        state.is_on_path = True
        attempt.climb = Climb("coarse", state)
        attempt.task = Task.CLIMB
        attempt.rounds = attempt.rounds + 1
        attempt.on_site = False
        attempt.crossing = None


def droplet_estimate(basin: Basin, plan: Plan, monitor: Monitor) -> float:
    """Return the droplet estimate of the barrier per volume, the least over all places."""
    count = len(plan.places) or 1
    starts = (
        Starts(basin, plan, Progress(candidate=n), monitor, lambda *_: None) for n in range(count)
    )
    return min(start.window().height or 0.0 for start in starts)
