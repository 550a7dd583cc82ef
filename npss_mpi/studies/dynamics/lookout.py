"""Whether a noisy trajectory has left its parent for good.

Its energy does not tell, since the noise holds far more than a nucleus does. So a copy is quenched:
a few steps of descent take the noise off, and leave a nucleus much as it was. If the copy is then
below the parent, the nucleus has grown well past the barrier, and would have to climb all of that
to return. An escape is such a state at two looks in a row.
"""

from dataclasses import dataclass

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.case.schema import Case
from npss_mpi.errors import InputError
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.stages.problem import Problem
from npss_mpi.studies.dynamics.clock import Clock

#: The time steps from one look to the next, and the steps of descent in each.
LOOK_EVERY, QUENCH = 100, 12
#: Unless it is told otherwise, a trajectory waits this many time steps for an escape.
USUAL_STEPS = 100_000


def require_noise(case: Case) -> float:
    """Return the case's kT."""
    if case.rate.kT is None:
        raise InputError("Nothing nucleates without noise. Give rate.kT, as in --set rate.kT=0.03.")
    return case.rate.kT


def relaxed_start(problem: Problem, system: System, x: Array, monitor: Monitor) -> Point:
    """Return the minimum that `x` is in, which is the parent that a trajectory may leave."""
    return relax_phase(system, Relaxation(x.copy()), problem.thresholds.tolerance, monitor).point


@dataclass
class Lookout:
    """It is part of a checkpoint."""

    level: float  # under which a quenched state has left: the parent's energy, less kT for the box
    since: float | None = None  # the time of the last look, if the state was under it then
    returns: int = 0  # how often it was, and came back

    @classmethod
    def over(cls, parent: Point, system: System, kT: float) -> "Lookout":
        return cls(parent.energy - kT / system.space.box.volume)

    def quenched(self, system: System, clock: Clock, x: Array, steps: int = QUENCH) -> Point:
        """Return `x` after these steps of descent, or once it is under the level."""
        size = system.space.norm(x)
        return minimise(
            system.suited_to(x, clock.shift),
            x.copy(),
            0.0,
            stride=lambda: size,
            budget=steps,
            watch=lambda point: point.energy < self.level,
        )

    def sees_escape(self, system: System, clock: Clock, x: Array) -> bool:
        """Look at the state of this time. After an escape, `since` is when it was first seen."""
        is_out = self.quenched(system, clock, x).energy < self.level
        if is_out and self.since is not None:
            return True
        self.returns += self.since is not None
        self.since = clock.time if is_out else None
        return False
