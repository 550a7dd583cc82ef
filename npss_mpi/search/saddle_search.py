"""From a basin to its lowest saddle: attempts, each through the tasks of `progress.Task`.

The search in a small box is this same search, on another basin.
"""

from dataclasses import replace

from npss_mpi.arrays import Array
from npss_mpi.multilevel import correction
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.search import crossing, index_reduction, strings
from npss_mpi.search.climbing import converge
from npss_mpi.search.crossing import Crossing
from npss_mpi.search.plan import Plan
from npss_mpi.search.progress import Attempt, Candidate, Climb, Progress, Task
from npss_mpi.search.recovery import Setback, recover
from npss_mpi.search.room import NoRoom
from npss_mpi.search.starts import MOST_CLIMBS, Starts
from npss_mpi.solvers.certificate import SpectrumGoal
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Budget
from npss_mpi.solvers.search import Loss, SearchLost, SearchState
from npss_mpi.solvers.string import String
from npss_mpi.structure import spectra

#: With a string to turn to, a climb on the coarse level is given up after this many rounds.
LONGEST_CLIMB = 80
#: A climb under the fine level's missing force needs few rounds, and gets at most this many.
CORRECTIONS = 12


class SaddleSearch:
    """The search in one basin. It works on `progress` in place."""

    def __init__(self, basin: Basin, plan: Plan, progress: Progress, monitor: Monitor) -> None:
        self._basin = basin
        self._plan = plan
        self._progress = progress
        self._monitor = monitor
        self._settings, self._system = plan.settings, basin.levels.coarse
        self._corrects = plan.settings.stepper == "quasi-newton" and correction.pays(basin)
        self._starts = Starts(basin, plan, progress, monitor, lambda *a: SaddleSearch(*a).run())

    def run(self) -> Candidate | None:
        """Return the lowest candidate, or None if every attempt of every candidate has failed."""
        progress = self._progress
        while True:
            if progress.attempt and progress.failures >= self._settings.attempts:
                if not progress.found and progress.begun == self._plan.candidates:
                    return None  # with the attempt kept, so that a larger budget takes it up
                progress.attempt = None
                progress.given_up.append(progress.candidate)
                if progress.lowest_top is not None:
                    progress.dropped.append(progress.lowest_top * self._system.space.box.volume)
            elif progress.attempt:
                try:
                    self._advance(progress.attempt)
                except SearchLost as lost:
                    self._monitor.say(f"The search {lost}; going back")
                    recover(self._basin, self._plan, progress, Setback(lost.loss))
                except NoRoom:
                    if not progress.found:
                        raise
                    progress.failures = self._settings.attempts
            elif progress.begun < self._plan.candidates:
                progress.candidate, progress.failures = progress.begun, 0
                progress.lowest_top = None
                progress.window = None if progress.begun else progress.window
                progress.attempt = Attempt(self._starts.first_start())
                progress.begun += 1
            else:
                return progress.found[0] if progress.found else None

    def _advance(self, attempt: Attempt) -> None:
        starts = self._starts
        first = {
            Task.START: starts.start,
            Task.STRINGS: starts.relax_strings,
            Task.TOP: starts.take_top,
            Task.GROW_VOLUME: starts.grow_volume,
        }
        if attempt.task in first:
            first[attempt.task](attempt)
            return
        assert attempt.climb is not None
        later = {
            Task.CLIMB: self._climb,
            Task.LOWER: self._lower,
            Task.CONNECT: self._connect,
            Task.POLISH: self._polish,
        }
        later[attempt.task](attempt, attempt.climb)

    def _climb(self, attempt: Attempt, climb: Climb) -> None:
        # With a target there is the string to turn to, so a long climb is not worth waiting for.
        impatient = self._plan.target and self._settings.stepper == "quasi-newton"
        most = LONGEST_CLIMB if impatient else None
        rough = (not attempt.on_site or self._corrects) and not attempt.peaks
        converge(self._basin, self._plan, self._progress, climb, self._monitor, rough, most)
        attempt.task = Task.CONNECT if attempt.on_site else Task.LOWER

    def _count_index(self, attempt: Attempt, state: SearchState) -> Array:
        """Return the unstable modes of the saddle that HiSD has reached."""
        phases = self._basin.phases
        plan = self._plan
        seed = self._settings.seed
        energy = self._basin.near(state.x).coarse
        spectrum = attempt.spectrum = attempt.spectrum or spectra.start_spectrum(
            energy, state.x, state.modes, phases.parent, phases.null, seed
        )
        goal = SpectrumGoal(plan.band, plan.spectrum_budget, warm_up=spectra.WARM_UP, seed=seed)
        certifier = spectra.certifier(energy, state.x, spectrum, goal, self._monitor, "index")
        self._progress.climbs[-1].index = certifier.certify()
        attempt.spectrum = None
        index = spectrum.negative(plan.band)
        self._monitor.say(
            f"HiSD with k = {len(state.modes)} reached a saddle with {index} unstable modes"
        )
        return spectrum.modes[:index]

    def _lower(self, attempt: Attempt, climb: Climb) -> None:
        """Step off the saddle along a second unstable mode, if it has one."""
        basin, state = self._basin, climb.state
        if len(state.modes) > 1:  # HiSD's downward search: leave by the last, and climb the others
            unstable = self._count_index(attempt, state)
            along = unstable[-1] if len(unstable) > 1 else None
            modes = unstable[:-1]
        else:
            energy = basin.near(state.x).coarse
            modes = state.modes
            along = index_reduction.find_slide(
                energy, state, basin.parent.x, self._plan.band, self._monitor
            )
            if along is not None:
                self._monitor.say("This site has a second unstable mode; sliding off it")
        attempt.task = Task.CLIMB
        attempt.on_site = along is None or len(state.modes) == 1
        if along is None:
            state.modes, state.curvatures = state.modes[:1], state.curvatures[:1]
            return
        attempt.slides += 1
        if attempt.slides > index_reduction.MOST_SLIDES:
            raise SearchLost(Loss.HIGH_INDEX)
        climb.state = index_reduction.step_down(
            self._system.space, state.x, basin.parent.x, along, modes, self._settings.step
        )
        if attempt.string is not None:
            attempt.string = strings.pushed(basin, attempt.string, state.x, climb.state.x - state.x)

    def _connect(self, attempt: Attempt, climb: Climb) -> None:
        """Join the coarse saddle to the parent by a path that is no higher, and then polish it."""
        basin = self._basin
        state = climb.state
        monitor = self._monitor
        x = state.x
        mode = state.modes[0]
        lowest = self._progress.lowest_top
        height = self._system.value(x) - basin.parent.energy
        if lowest is not None and height > (1 + strings.AGREEMENT) * lowest:
            raise SearchLost(Loss.ABOVE_PATH)
        if attempt.peaks:
            if not self._pull_across(attempt, x, mode):
                return
        elif attempt.string is None:
            attempt.crossing = attempt.crossing or Crossing()
            if not crossing.descend_home(basin, attempt.crossing, x, mode, monitor, Budget()):
                raise SearchLost(Loss.DISCONNECTED)
        else:
            attempt.crossing = attempt.crossing or crossing.through(basin, attempt.string, x, mode)
            crossing.shorten(basin, attempt.crossing, x, monitor)
            excess = crossing.lower(basin, attempt.crossing, x, monitor, self._starts.spend)
            if lowest is not None and (1 + excess) * height > (1 + 2 * strings.AGREEMENT) * lowest:
                raise SearchLost(Loss.ABOVE_PATH)  # so the lower string is kept
            attempt.string = replace(attempt.string, images=attempt.crossing.images(x), heights=[])
            # Where climbs find no saddle on a step that is hardly higher, twice as much will do.
            hopeless = self._progress.strings_lost or attempt.rounds > MOST_CLIMBS // 2
            if excess > crossing.EXCESS * (2 if hopeless else 1):
                monitor.say("The path has a higher step")
                attempt.task = Task.TOP
                return
        self._begin_polish(attempt, climb)

    def _pull_across(self, attempt: Attempt, saddle: Array, mode: Array) -> bool:
        """Return whether a large nucleus' path is whole.

        If not, the search goes on from its top.
        """
        if attempt.crossing is None:
            attempt.crossing = Crossing()
            attempt.string = None
        if attempt.string is not None:
            return True
        nucleus = self._starts.large_nucleus(attempt)
        path = attempt.crossing
        excess = crossing.EXCESS * (2 if attempt.rounds > MOST_CLIMBS // 2 else 1 / 2)
        higher = nucleus.cross(path, saddle, mode, excess)
        if higher is None:
            attempt.string = String(path.images(saddle), True, strings.MOST_IMAGES)
            return True
        if attempt.rounds >= MOST_CLIMBS:
            raise SearchLost(Loss.NO_TOP)
        self._monitor.say("The path has a higher step")
        barrier = self._system.value(higher) - self._basin.parent.energy
        attempt.ascent = nucleus.begin(higher, barrier)
        attempt.task = Task.GROW_VOLUME
        return False

    def _begin_polish(self, attempt: Attempt, climb: Climb) -> None:
        basin, state = self._basin, climb.state
        start = self._corrected(climb) if self._corrects else Lift(basin)(state.x)
        fine = SearchState.near_saddle(start, basin.levels.up(state.modes), state.trust)
        fine.curvatures = state.curvatures
        attempt.climb = Climb("fine", fine, spring=climb.spring)
        attempt.task = Task.POLISH

    def _corrected(self, rough: Climb) -> Array:
        """Return the fine saddle, as nearly as the coarse level can find it from this rough one."""
        basin, state = self._basin, rough.state
        lifted = correction.with_harmonics(basin, state.x)
        force = correction.missing_force(basin, state.x, lifted)
        climb = Climb("coarse", SearchState.near_saddle(state.x.copy(), state.modes, state.trust))
        climb.state.curvatures, climb.spring = state.curvatures, rough.spring
        try:
            converge(
                basin, self._plan, self._progress, climb, self._monitor, False, CORRECTIONS, force
            )
        except SearchLost:  # along a nearly free mode the force is not constant enough
            return lifted
        lifted += basin.levels.up(climb.state.x - state.x)
        return lifted

    def _polish(self, attempt: Attempt, climb: Climb) -> None:
        progress = self._progress
        search = converge(self._basin, self._plan, progress, climb, self._monitor)
        point, volume = search.point, self._basin.levels.fine.space.box.volume
        barrier = (point.energy - search.origin.energy) * volume
        attempt.climb = progress.attempt = None
        progress.found.append(
            Candidate(
                point.x,
                climb.state.modes[0],
                point.energy,
                point.residual,
                barrier,
                search.drift(point),
                progress.window,
                progress.candidate,
                progress.failures,
                attempt,
            )
        )
        progress.found.sort(key=lambda candidate: candidate.barrier)
        self._monitor.say(f"Saddle: energy {point.energy:.12g}, barrier {barrier:.7g}")
