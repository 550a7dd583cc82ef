"""What the user's grid does to the barrier, judged on a finer one."""

from npss_mpi.arrays import Array
from npss_mpi.errors import closing_in_step
from npss_mpi.solvers.minimise import energy_after_one_step
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.resample import Resampler
from npss_mpi.stages.problem import Problem

#: The other grid is finer by this factor.
FINER = 1.25
#: On more points than this it would add much to a run's time, unless a potential calls for it.
MOST_POINTS = 2_000_000


def grid_error(problem: Problem, mu: Array, parent: Array, saddle: Array, barrier: float) -> float:
    """Return about what a finer grid would add to the barrier, or zero if that is not looked at.

    The states lack only short waves there, for which the preconditioner is all but the inverse
    Hessian. So one Newton step gives each one's gain, and need not be taken.
    """
    space = problem.system.space
    is_wanted = space.box.points <= MOST_POINTS or problem.system.potential
    if problem.on_grid is None or not is_wanted:
        return 0.0
    box = space.box.regridded([fast_size(FINER * n) for n in space.box.shape])
    finer = space.like(box, exchange="packed", spare=True)
    with closing_in_step(finer):
        system = problem.on_grid(finer).at_mu(mu)
        states = map(Resampler(space, finer).up, (parent, saddle))
        low, high = (energy_after_one_step(system.suited_to(x), x) for x in states)
    return float((high - low) * box.volume - barrier)
