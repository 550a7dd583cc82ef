"""What the user's grid does to the barrier, judged on a finer one."""

from dataclasses import replace

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.errors import Failure, closing_in_step
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import Levels
from npss_mpi.physics.system import System
from npss_mpi.search.climbing import converge
from npss_mpi.search.multistep import STEP_ROUNDS
from npss_mpi.search.plan import Plan
from npss_mpi.search.progress import Candidate, Climb, Progress
from npss_mpi.solvers.minimise import energy_after_one_step
from npss_mpi.solvers.monitor import Monitor, Unsaved
from npss_mpi.solvers.relaxation import Budget, Relaxation
from npss_mpi.solvers.search import Origin, SearchLost, SearchState
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.resample import Resampler
from npss_mpi.stages.problem import Problem

#: The other grid is finer by this factor.
FINER = 1.25
#: On more points than this it would add much to a run's time.
MOST_POINTS = 2_000_000
#: The tolerance there, over the search's own, and the budget of the parent's descent.
LAXER, BUDGET = 10, Budget(200, binding=False)


def continuum_energy(system: System, x: Array) -> float:
    """Return the energy of the stationary state next to `x`, which is one of a coarser grid.

    That lacks only short waves, for which the preconditioner is all but the inverse Hessian. So one
    Newton step gives their gain, and need not be taken.
    """
    return energy_after_one_step(system.suited_to(x), x)


def _climbed_again(
    system: System, basin: Basin, plan: Plan, saddle: Candidate, up: Resampler, monitor: Monitor
) -> float | None:
    """Return the barrier per volume in the finer `system`, or None if its saddle is lost there."""
    thresholds = replace(plan.thresholds, tolerance=LAXER * plan.thresholds.tolerance)
    start = Relaxation(up.up(basin.fine_parent.x))
    parent = relax_phase(system, start, thresholds.tolerance, monitor, budget=BUDGET).point
    lattice = up.up(basin.levels.up(basin.phases.lattice_modes))
    phases = replace(basin.phases, parent=parent.x, energy=parent.energy, pinned=lattice)
    finer = Basin.of(Levels(system, system), Origin(parent.x, parent.energy), phases)
    mode: Array = system.space.orthonormal(up.up(saddle.mode[None].astype(float)))
    climb = Climb("fine", SearchState.near_saddle(up.up(saddle.x), mode, plan.settings.step))
    settings = plan.settings.model_copy(update={"method": "npss", "stepper": "quasi-newton"})
    plan = replace(plan, settings=settings, thresholds=thresholds)
    try:
        search = converge(finer, plan, Progress(), climb, monitor, most_rounds=STEP_ROUNDS)
    except (SearchLost, Failure):  # a climb that only creeps has its height all the same
        if climb.state.iteration < STEP_ROUNDS:
            return None
        return system.value(climb.state.x) - parent.energy
    return search.point.energy - parent.energy


def grid_error(
    problem: Problem, basin: Basin, plan: Plan, saddle: Candidate, monitor: Monitor
) -> float | None:
    """Return about what share a finer grid would add to the barrier; zero if that is not looked at.

    The `continuum_energy` tells, unless a potential holds a lattice so weakly that the grid shifts
    it far. Then the saddle is sought anew, and the result is None if it is not found.
    """
    space = problem.system.space
    if problem.on_grid is None or space.box.points > MOST_POINTS:
        return 0.0
    box = space.box.regridded([fast_size(FINER * n) for n in space.box.shape])
    finer = space.like(box, exchange="packed", spare=True)
    with closing_in_step(finer):
        system = problem.on_grid(finer).at_mu(basin.levels.fine.mu)
        up = Resampler(space, finer)
        if system.potential and len(basin.phases.lattice_modes):
            height = _climbed_again(system, basin, plan, saddle, up, Unsaved(monitor))
        else:
            states = map(up.up, (basin.fine_parent.x, saddle.x))
            low, high = (continuum_energy(system, x) for x in states)
            height = high - low
    return None if height is None else height * box.volume / saddle.barrier - 1
