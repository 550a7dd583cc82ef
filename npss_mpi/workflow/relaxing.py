"""Resumable descents to a minimum."""

from collections.abc import Callable

from npss_mpi.errors import Failure
from npss_mpi.models.energy import Point
from npss_mpi.models.landau import Landau
from npss_mpi.solvers.grid_slide import pinned, pinning_shift
from npss_mpi.solvers.minimise import minimise
from npss_mpi.workflow.ledger import Field
from npss_mpi.workflow.monitor import Monitor

#: How often a descent asks whether it is only sliding over the grid.
SLIDE_CHECK = 100


def relax(
    energy: Landau,
    state: Field,
    monitor: Monitor,
    task: str | None,
    tolerance: float,
    *,
    budget: int = 20_000,
    stride: Callable[[], float] | None = None,
    enough: Callable[[Point], bool] = lambda _: False,
) -> Point:
    """Lower `state` until the tolerance is met, round-off is reached or the point is `enough`.

    `stride` gives the longest step, and is asked anew as the descent goes on. A descent with no
    `task` is not in the ledger, and leaves no history.
    """
    stuck = False

    def watch(point: Point) -> bool:
        nonlocal stuck
        state.x = point.x
        state.iteration += 1
        if task is None:
            monitor.pulse()
        else:
            monitor.record(task, point)
        stuck = state.iteration % SLIDE_CHECK == 0 and pinned(energy, point)
        return stuck or enough(point)

    while True:
        left, stuck = budget - state.iteration, False
        point = minimise(energy, state.x, tolerance, stride=stride, budget=left, watch=watch)
        state.x = point.x
        if not stuck:
            break
        shift = pinning_shift(energy, point, tolerance, band=1.0)
        if shift is not None:
            state.x = energy.space.shifted(point.x, shift)
    if state.iteration >= budget and point.residual > tolerance and not enough(point):
        raise Failure(
            "not_converged",
            f"A descent was still at a gradient of {point.residual:.1e} after {budget} iterations."
            + " Raise path.max_iterations to go on." * (monitor.stage == "path"),
        )
    return point
