"""The whole search, rehearsed in a cheaper energy, as a start for the true one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from operator import itemgetter

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin, Material
from npss_mpi.multilevel.small_box import Nucleus
from npss_mpi.multilevel.surrogate import surrogate_of
from npss_mpi.search import crossing, strings
from npss_mpi.search.plan import SURROGATE_STRINGS, Plan
from npss_mpi.search.progress import Candidate, Progress
from npss_mpi.search.recovery import Setback, recover
from npss_mpi.search.room import NoRoom
from npss_mpi.search.target_volume import NewPeaks
from npss_mpi.solvers.monitor import Monitor, Subtask, Unsaved
from npss_mpi.solvers.relaxation import Budget
from npss_mpi.solvers.search import Loss
from npss_mpi.solvers.string import String

#: The settings of a rehearsal. Its saddle need not be converged far.
SETTINGS = {"coarse": False, "candidates": 1, "attempts": 3, "max_iterations": 2000}
LAXER = 100
#: The surrogate's strings compete in the true energy. Together they have at most this many points.
POINTS_OF_FINALISTS = 100_000
#: Each takes this many steps in a round, after which the higher half drops out.
ROUND = 11

#: The whole search, on another basin.
Search = Callable[[Basin, Plan, Progress, Monitor], Candidate | None]


@dataclass
class Rehearsed:
    """The nucleus that a rehearsal found, where one climb can start from it."""

    nucleus: Nucleus
    peaks: NewPeaks | None  # if it is large


def _highest_step(basin: Basin, plan: Plan, monitor: Monitor, search: Search) -> Candidate | None:
    """Return the saddle on top of a path that leads on to growth."""
    progress = Progress()
    found = search(basin, plan, progress, monitor)
    if found is None or found.attempt.string is not None:
        return found
    path = found.attempt.crossing
    assert path is not None and basin.phases.target is not None
    crossing.descend_onward(basin, path, found.x, found.mode, monitor, Budget())
    images = path.images(found.x)
    depth = basin.parent.energy - basin.levels.coarse.value(images[-1])
    if depth >= strings.END_DEPTH * (found.energy - basin.parent.energy):
        return found
    onward = strings.grown_on(basin, images, basin.phases.target.x, strings.IMAGES)
    recover(basin, plan, progress, Setback(Loss.STOPPED_SHORT, string=onward))
    return search(basin, plan, progress, monitor) or found


def _lowest_of(basin: Basin, finalists: list[String], monitor: Monitor) -> String:
    """Return the string that is lowest in the true energy, by successive halving.

    Paths of several steps differ by a few percent, which is less than the surrogate's error.
    """
    if len(finalists) == 1:
        return finalists[0]
    solvers = [strings.solver(basin, string) for string in finalists]
    while len(solvers) > 1:
        for solver in solvers:
            for _ in range(ROUND):
                solver.step()
                monitor.record("string", basin.parent.energy + solver.state.tops[-1])
        solvers.sort(key=lambda solver: sum(solver.state.tops[-ROUND // 3 :]))
        del solvers[(len(solvers) + 1) // 2 :]
    return solvers[0].state


def rehearse(
    basin: Basin, plan: Plan, target: Material, monitor: Monitor, search: Search
) -> Rehearsed | String | None:
    """Return the surrogate's nucleus; or a whole path, if nucleation has several steps.

    The result is None if there is no surrogate, or it has neither.
    """
    surrogate = surrogate_of(basin, target, plan.band, plan.spaces)
    if surrogate is None:
        monitor.say("No Landau model fits both phases, so the search cannot be rehearsed in one")
        return None
    inner = surrogate.basin
    material = inner.phases.target
    assert material is not None
    relaxed: list[tuple[float, list[Array]]] = []
    brief = replace(
        plan,
        settings=plan.settings.model_copy(update=SETTINGS),
        thresholds=replace(plan.thresholds, tolerance=LAXER * plan.thresholds.tolerance),
        target=lambda _: material,
        strained=None,
        strings=SURROGATE_STRINGS,
        watch_string=lambda string, top: relaxed.append((top, [x.copy() for x in string.images])),
    )
    found = None
    with suppress(Failure, NoRoom):
        found = _highest_step(inner, brief, Subtask(monitor, "rehearsal"), search)
    paths = [images for top, images in sorted(relaxed, key=itemgetter(0)) if top < inf]
    if found is not None:
        monitor.say(f"Starting from a fitted Landau model, whose barrier is {found.barrier:.3g}")
        if found.attempt.string is None or found.attempt.peaks:
            nucleus = surrogate.change(found.x), surrogate.resampler.up(found.mode)
            return Rehearsed(nucleus, found.attempt.peaks)
        paths[:1] = [found.attempt.string.images]
    elif paths:
        monitor.say("Starting from the paths of a fitted Landau model")
    else:
        return None
    count = max(POINTS_OF_FINALISTS // basin.levels.coarse.space.box.points, 1)
    finalists = [
        String([basin.parent.x + surrogate.change(x) for x in images], True, strings.IMAGES)
        for images in paths[:count]
    ]
    return replace(_lowest_of(basin, finalists, Unsaved(monitor)), count=strings.image_count(1))
