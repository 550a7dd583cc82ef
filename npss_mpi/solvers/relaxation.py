"""A descent to a minimum that can be checkpointed, and that slides over the grid when it must."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import UNBOUNDED, Failure
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.grid_slide import pinned, pinning_shift
from npss_mpi.solvers.minimise import has_run_away, minimise
from npss_mpi.solvers.monitor import Monitor

#: Iterations between two checks of whether the descent is only sliding over the grid.
SLIDE_CHECK = 100
#: The steps over which stagnation is judged.
STAGNATION_STEPS = 40


@dataclass
class Relaxation:
    x: Array
    iteration: int = 0


@dataclass(frozen=True)
class Budget:
    """The most iterations, and the key of the case that raises them, if there is one."""

    iterations: int = 20_000
    key: str | None = None
    binding: bool = True  # whether to run out, or away, is a failure; else the point tells

    def advice(self) -> str:
        return f" Raise {self.key} to go on." if self.key else ""


def stagnation(change: float) -> Callable[[Point], bool]:
    """Return a test, for each step, of whether a descent has lately gained under `change`.

    A localised state can drift or rotate for thousands of steps before its gradient is small.
    """
    energies: deque[float] = deque(maxlen=STAGNATION_STEPS)

    def stagnant(point: Point) -> bool:
        energies.append(point.energy)
        return len(energies) == STAGNATION_STEPS and energies[0] - energies[-1] < change

    return stagnant


def relax(
    system: System,
    state: Relaxation,
    monitor: Monitor,
    task: str | None,
    tolerance: float,
    *,
    budget: Budget | None = None,
    stride: Callable[[], float] | None = None,
    enough: Callable[[Point], bool] = lambda _: False,
) -> Point:
    """Lower `state`, and return its point once the tolerance is met or that point is `enough`.

    It also ends at round-off. `stride` gives the longest step, and is asked anew as the descent
    goes on. A descent with no `task` leaves no history.
    """
    tolerance = system.accuracy.attainable(tolerance)
    budget = budget or Budget()
    stuck = False
    ended = False

    def watch(point: Point) -> bool:
        nonlocal stuck, ended
        state.x = point.x
        state.iteration += 1
        ended = enough(point)
        if task is None:
            monitor.pulse()
        else:
            monitor.record(task, point.energy, point.residual)
        stuck = not ended and state.iteration % SLIDE_CHECK == 0 and pinned(system, point)
        return stuck or ended

    while True:
        left = budget.iterations - state.iteration
        stuck = False
        point = minimise(system, state.x, tolerance, stride=stride, budget=left, watch=watch)
        state.x = point.x
        if budget.binding and has_run_away(system, point):
            raise Failure(*UNBOUNDED)
        if not stuck:
            break
        shift = pinning_shift(system, point, tolerance, band=np.inf)
        if shift is not None:
            state.x = system.space.shifted(point.x, shift)
    spent = state.iteration >= budget.iterations and point.residual > tolerance
    if spent and budget.binding and not ended:
        raise Failure(
            "not_converged",
            f"A descent was still at a gradient of {point.residual:.1e} after "
            f"{budget.iterations} iterations.{budget.advice()}",
        )
    return point
