"""Find a saddle, and measure its nucleus."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import Constraint
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin, Lift, Material
from npss_mpi.multilevel.levels import Level
from npss_mpi.physics.capabilities import LimitedDomain
from npss_mpi.physics.system import System
from npss_mpi.search import strings
from npss_mpi.search.crossing import Crossing
from npss_mpi.search.plan import COSTLY_STRINGS, STRINGS, Plan
from npss_mpi.search.progress import Attempt, Candidate, Progress
from npss_mpi.search.room import NoRoom, classical_radius, too_small
from npss_mpi.search.saddle_search import SaddleSearch
from npss_mpi.search.target_volume import NewPeaks
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.polyline import profile
from npss_mpi.solvers.search import Loss
from npss_mpi.solvers.string import String
from npss_mpi.stages import closure
from npss_mpi.stages.ends import FileEnd, end_of, parent_end
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.resolution import grid_error
from npss_mpi.stages.setting import Setting, material_of
from npss_mpi.structure import places, warnings
from npss_mpi.structure.defects import ON_DEFECT, Defects, find_defects
from npss_mpi.structure.nucleus import Shape, difference, measure
from npss_mpi.structure.regions import pattern_of
from npss_mpi.structure.warnings import RunWarning

#: A path that is constrained to the target gains this share of what a box full of that would.
CONSTRAINED_SHARE = 0.1
START_ANEW = "Try another search.seed, or more search.attempts, with --fresh."


@dataclass
class Approach:
    """What the search knows of the path over its saddle."""

    level: ClassVar[Level] = "coarse"
    crossing: Crossing | None = None
    string: String | None = None  # if it took one
    peaks: NewPeaks | None = None  # if its images have constrained volumes: what measures those


@dataclass
class Saddle:
    x: Array
    mode: Array
    energy: float
    residual: float
    barrier: float
    drift: float | None
    nucleus: Shape
    approach: Approach
    warnings: list[RunWarning]
    site: str | None = None  # with a potential or a defect: whether the nucleus sits on it
    closure: float | None = None  # about what a closed box adds to the barrier
    free_radius: float | None = None  # if it touches its images: about its radius in a larger box


def defects_of(problem: Problem, basin: Basin) -> Defects | None:
    """Return the defects of a parent from a file, on the coarse level."""
    if parent_end(problem).bulk or problem.target is None:
        return None
    return find_defects(basin.levels.coarse, basin.parent.x, problem.phases)


def _only_heals(problem: Problem, basin: Basin) -> bool:
    """Return whether the target is the parent's own phase, so that only defects have to go."""
    if problem.case.defect.kind:
        return problem.target == problem.case.transition.parent
    if parent_end(problem).bulk:
        return False
    return pattern_of(basin.levels.coarse, basin.parent.x, problem.phases).phase == problem.target


def make_plan(problem: Problem, basin: Basin, has_room: bool = True) -> Plan:
    case = problem.case
    best = basin.phases.target
    depth = 0.0

    def target(orientation: int, strained: bool = False) -> Material:
        assert problem.target is not None and best is not None
        return material_of(problem, basin, problem.target, orientation, strained) or best

    # Defects heal where they are, whatever a potential does elsewhere.
    is_drawn = basin.levels.fine.potential and not _only_heals(problem, basin)
    sites = places.places_to_try(basin.levels.fine) if is_drawn else []
    if best and case.search.constraint is Constraint.TARGET:
        depth = CONSTRAINED_SHARE * min(
            basin.levels.coarse.value(best.x) - basin.parent.energy, 0.0
        )
        defects = defects_of(problem, basin)
        if defects:
            sites = defects.places()
    return Plan(
        case.search,
        problem.thresholds,
        case.certificate.max_iterations,
        problem.spaces,
        best and target,
        has_room,
        [] if case.search.site or not best else sites,
        partial(target, 0, True) if has_room and best and best.centre else None,
        depth,
        COSTLY_STRINGS if problem.system.theory.is_costly else STRINGS,
    )


def no_room(problem: Problem, setting: Setting, basin: Basin) -> Failure:
    ends = [parent_end(problem), *(end_of(problem, n) for n in problem.case.transition.targets)]
    from_file = any(isinstance(end, FileEnd) for end in ends)
    return too_small(basin, setting.target and setting.target.driving_force, from_file)


def _out_of_attempts(problem: Problem, progress: Progress) -> Failure:
    last = progress.recoveries[-1]
    window = progress.window
    message = (
        f"No saddle was found in {problem.case.search.attempts} attempts: the last {last}. Raise "
        "search.attempts to go on."
    )
    advice = ""
    half = np.pi * problem.system.space.box.lengths.min()
    if window is not None and window.radius + window.width >= half:
        message += f" The first guess at the nucleus, of radius {window.radius:.3g}, fills the box."
        advice = "Try a larger domain.L, or parameters further from coexistence."
    status = "not_connected" if progress.last_loss is Loss.DISCONNECTED else "not_converged"
    return Failure(status, message, advice)


def _bound(basin: Basin, attempt: Attempt | None) -> float | None:
    """Return the top of an unfinished attempt's string on the user's grid, if that ends low."""
    string = attempt and (attempt.string or attempt.new_string)
    if string is None:
        return None
    system = basin.levels.fine
    images = map(Lift(basin), string.images)
    found = profile(system, images, basin.fine_parent.energy, lambda: None)
    return found.top * system.space.box.volume if found.heights[-1] < 0 else None


def _unsettled(plan: Plan, progress: Progress) -> list[RunWarning]:
    """Return the warning that some candidates were given up, and might have been lower."""
    doubts = []
    for number in progress.given_up:
        _, place = plan.place_of(number)
        where = f" at the site {np.round(place.site, 3).tolist()}" if place else ""
        doubts.append(f"the attempts of candidate {number + 1}{where} found no saddle")
    if not doubts:
        return []
    return [
        RunWarning("unsettled", f"a lower barrier may exist: {'; '.join(doubts)}. {START_ANEW}")
    ]


def _require_lowest(progress: Progress, barrier: float) -> None:
    """Fail rather than report a barrier above a path that the search has seen."""
    top = min(progress.dropped, default=np.inf)
    if barrier > (1 + 2 * strings.AGREEMENT) * top:
        progress.bound = top
        raise Failure(
            "not_converged",
            f"A path was found that rises only to {top:.4g}, but no saddle on it. The barrier is "
            f"at most that, and not the {barrier:.4g} of the lowest saddle. {START_ANEW}",
        )


def _describe(problem: Problem, basin: Basin, found: Candidate, monitor: Monitor) -> Saddle:
    levels = basin.levels
    change = difference(levels.coarse, basin.lower(found.x), basin.parent.x)
    shape = measure(levels.coarse, change)
    site = None
    marks = levels.fine.potential or defects_of(problem, basin)
    if marks:
        on = places.ON_POTENTIAL if levels.fine.potential else ON_DEFECT
        site = on if places.touches(levels.coarse, marks, change) else places.IN_BULK
    axes = " x ".join(f"{a:.3g}" for a in shape.semi_axes)
    where = f", {site}" if site else ""
    monitor.say(f"Nucleus: radius {shape.radius:.3g}, semi-axes {axes}{where}")
    notes = warnings.of_contact(shape) + warnings.of_grid(levels.fine.space, found.x, "nucleus")
    approach = Approach(found.attempt.crossing, found.attempt.string, found.attempt.peaks)
    numbers = found.energy, found.residual, found.barrier, found.drift
    cost = closure.closure_cost(problem, basin, basin.lower(found.x), monitor)
    notes += closure.warnings_of(cost, found.barrier)
    return Saddle(found.x, found.mode, *numbers, shape, approach, notes, site, cost)


def _require_smooth(system: System, states: list[Array]) -> None:
    kink = system.kink_among(states) if isinstance(system, LimitedDomain) else None
    if kink is not None:
        rounded = np.where(np.abs(kink) < 1e-6 * system.scales.amplitude, 0.0, kink)
        where = ", ".join(
            f"{n} = {u:.4g}" for n, u in zip(system.space.fields, rounded, strict=True)
        )
        raise Failure(
            "not_smooth",
            f"The slope of the local energy jumps at {where}, which this transition crosses. A "
            "saddle's index needs a Hessian there. Round the kink off, as sqrt(x^2 + 0.01) does "
            "for abs(x).",
        )


def run(
    problem: Problem, setting: Setting, basin: Basin, progress: Progress, monitor: Monitor
) -> Saddle:
    """Return the lowest saddle that the search finds, with its nucleus."""
    if setting.target and setting.target.refusal:
        raise setting.target.refusal.as_failure()
    if problem.aliasing > warnings.MISSAMPLED:
        (why,) = warnings.of_potential(problem.system.space.box, problem.aliasing)
        raise why.as_failure()
    target = [basin.phases.target.x] if basin.phases.target else []
    _require_smooth(basin.levels.coarse, [basin.parent.x, *target])
    pure = setting.target and setting.target.energy
    plan = make_plan(problem, basin, pure is not None and pure < basin.fine_parent.energy)
    try:
        found = SaddleSearch(basin, plan, progress, monitor).run()
    except NoRoom:
        raise no_room(problem, setting, basin) from None
    except Failure:
        progress.bound = _bound(basin, progress.attempt) or progress.bound
        raise
    if found is None:
        if progress.lowest_top is not None:
            progress.bound = progress.lowest_top * basin.levels.fine.space.box.volume
        raise _out_of_attempts(problem, progress)
    _require_lowest(progress, found.barrier)
    _require_smooth(basin.levels.fine, [found.x])
    saddle = _describe(problem, basin, found, monitor)
    drive = setting.target and setting.target.driving_force
    if drive and basin.phases.target and saddle.nucleus.boundary > warnings.CONTACT:
        saddle.free_radius = classical_radius(basin, drive)
    error = grid_error(problem, basin, plan, found, monitor)
    if error is None or abs(error) > problem.case.domain.accuracy:
        saddle.warnings += warnings.of_barrier(problem.system.space.box, error)
    saddle.warnings += _unsettled(plan, progress)
    return saddle
