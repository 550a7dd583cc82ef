"""Running NPSS or HiSD until it converges, on one level."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.correction import Tilted
from npss_mpi.physics.system import System
from npss_mpi.search.gliding import downhill_shift
from npss_mpi.search.plan import Plan
from npss_mpi.search.progress import Climb, ConvergedClimb, Cost, Progress
from npss_mpi.search.spring_stepper import SpringStepper
from npss_mpi.search.target_volume import NewPeaks, TargetVolume
from npss_mpi.solvers.grid_slide import SecantSlide, pinned, pinning_shift
from npss_mpi.solvers.hisd import Hisd
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.npss import Npss
from npss_mpi.solvers.search import Goal, Loss, Search, SearchLost
from npss_mpi.solvers.steppers import QuasiNewton, SemiImplicit, Stepper

#: How far the barrier settles where a saddle is wanted only to see which site it is on.
ROUGHLY_SETTLED = 1e-4
#: In polishing, L-BFGS remembers only this many steps: vectors are large, and little is left.
POLISH_MEMORY = 3
#: After this many rounds, what is left of a climb is mostly a drift of the nucleus.
CREEPING = 10
#: The paper's stages, as the history names them.
STAGES = {1: "stage I", 2: "stage II"}


def make_search(
    basin: Basin,
    plan: Plan,
    climb: Climb,
    rough: bool,
    far: bool = True,
    force: Array | None = None,
    peaks: NewPeaks | None = None,
) -> Search:
    """Return NPSS or HiSD, set up to carry on this climb.

    A `rough` saddle is wanted only to see which site it is on. `far` says that a climb on the fine
    level has more to do than to polish. A coarse climb may feel a further `force`. With `peaks`, a
    spring constrains the nucleus' volume.
    """
    settings = plan.settings
    single = basin.levels.single
    x = climb.state.x
    origin = basin.parent
    goal = Goal(plan.thresholds.tolerance, plan.band)
    memory = None
    if climb.level == "fine":
        origin = basin.fine_parent
        x = basin.levels.down(x)
        memory = None if single or far else POLISH_MEMORY
    elif not single:
        goal = Goal(np.inf, plan.band, ROUGHLY_SETTLED if rough else goal.settled)
    levels = basin.levels.without_lattice() if peaks else basin.near(x)
    plain = levels.system(climb.level)
    energy = plain if force is None else Tilted(plain, force, origin.x)
    stepper: Stepper
    if peaks:
        volume = TargetVolume(plain.space, origin.x, peaks)
        stepper = SpringStepper(energy, volume, climb.spring, origin.energy, plan.band, memory)
    elif settings.stepper == "semi-implicit":
        stepper = SemiImplicit(energy, settings.beta, settings.zeta)
    else:
        stepper = QuasiNewton(energy, plan.band, memory)
    if settings.method == "hisd":
        return Hisd(stepper, origin, goal, climb.state)
    return Npss(stepper, origin, goal, climb.state, plan.thresholds.renew_below)


def _shift(search: Search, system: System, shift: Array | None, fixed: Array | float) -> None:
    """Translate the state, but for its `fixed` part, and its modes."""
    if shift is None:
        return
    state, space = search.state, system.space
    state.x = fixed + space.shifted(state.x - fixed, shift)
    state.modes = np.array([space.shifted(mode, shift) for mode in state.modes])
    search.point = system.at(state.x)


def _slide(basin: Basin, search: Search, secant: SecantSlide) -> None:
    """Translate what the steps move only slowly: the whole field over its grid, or the nucleus."""
    energy = basin.levels.fine
    goal = search.goal
    parent = basin.fine_parent.x
    if pinned(energy, search.point):
        shift = pinning_shift(energy, search.point, goal.tolerance, goal.band)
        _shift(search, energy, None if shift is None else secant.lengthened(shift), 0.0)
    is_creeping = search.state.stage == 2 and search.state.iteration >= CREEPING
    if is_creeping and energy.potential and not len(basin.phases.lattice_modes):
        _shift(search, energy, downhill_shift(energy, search.point, parent), parent)


def spend_iteration(plan: Plan, progress: Progress, standing: str) -> None:
    """Count an iteration against the budget.

    If that has run out, `standing` tells the user where the search is.
    """
    if progress.iterations >= (plan.settings.max_iterations or 0):
        raise Failure(
            "not_converged",
            f"{standing} after {progress.iterations} iterations. Raise search.max_iterations to "
            "go on.",
        )
    progress.iterations += 1


def converge(
    basin: Basin,
    plan: Plan,
    progress: Progress,
    climb: Climb,
    monitor: Monitor,
    rough: bool = False,
    most_rounds: int | None = None,
    force: Array | None = None,
) -> Search:
    """Return the converged search and log its climb, or raise `SearchLost`."""
    state = climb.state
    peaks = progress.attempt.peaks if progress.attempt else None
    search = make_search(basin, plan, climb, rough, bool(progress.left), force, peaks)

    def cost() -> Cost:
        spent = monitor.spent()
        return Cost(progress.iterations, spent.transforms, spent.seconds)

    began = climb.began = climb.began or cost()
    first = max(search.point.residual, 2 * search.goal.tolerance)
    secant = SecantSlide(basin.levels.fine.space.box.shape)
    while not search.converged:
        spend_iteration(
            plan, progress, f"The search was at a gradient of {search.point.residual:.1e}"
        )
        search.step()
        task = "polish" if climb.level == "fine" else STAGES[state.stage]
        if climb.level == "fine":
            monitor.expect(
                np.log(first / search.point.residual) / np.log(first / search.goal.tolerance)
            )
        monitor.record(task, search.point.energy, search.point.residual, state.curvatures[0])
        search.check()
        if most_rounds and state.iteration > most_rounds and not search.converged:
            raise SearchLost(Loss.STALLED)
        on_users_grid = climb.level == "fine" or basin.levels.single
        due = on_users_grid and state.iteration % (2 * search.stepper.pace) == 0
        if due and not search.converged:
            _slide(basin, search, secant)
    now = cost()
    climb.began = None
    progress.climbs.append(
        ConvergedClimb(
            climb.level,
            len(state.modes),
            now.iterations - began.iterations,
            now.transforms - began.transforms,
            now.seconds - began.seconds,
        )
    )
    if state.segments[1:] or not progress.segments:
        progress.segments = state.segments
    return search
