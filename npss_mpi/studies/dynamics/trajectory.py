"""One trajectory of the dynamics, step by step."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import UNBOUNDED, Failure
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.exponential import Exponential
from npss_mpi.solvers.minimise import has_run_away
from npss_mpi.spectral.vectors import scramble
from npss_mpi.studies.dynamics.clock import Clock

#: The first step is this share of the time in which the stiffest local curvature acts.
FIRST_STEP = 0.5
#: A step is halved if its second-order correction is over this share of its first-order move.
ROUGH = 0.3
#: Moves under this share of the amplitude scale are round-off.
AT_REST = 1e-10
#: No step is halved more often than this.
MOST_HALVINGS = 20


def longest_step(system: System, x: Array, root: Array) -> float:
    """Return the first time step, from the fastest rate at which local curvatures act."""
    curvature = max(*np.abs(system.curvature_range(x)), system.scales.curvature)
    felt = (root**2).sum(axis=1).ravel() * curvature / (1 + system.stiffness() / curvature)
    return FIRST_STEP / float(system.space.comm.max(felt.max(initial=0.0)))


def first_stream(seed: int, other: int | None) -> int:
    """Return where the noise starts.

    Each `other` number gives other noise: that at which an earlier evolution ended, or a trial's.
    """
    key = np.array([seed], np.uint64)
    if other is not None:
        key = np.array([int(scramble(key)[0]) ^ other], np.uint64)
    return int(scramble(key)[0]) >> 9


class Trajectory:
    """Moves `point` and `clock` on. `root` is the mobility's, as `Exponential` takes it.

    A step that is too long is halved, unless it `is_fixed`.
    """

    def __init__(
        self, system: System, root: Array, kT: float, clock: Clock, x: Array, is_fixed: bool
    ) -> None:
        self._system = system
        self._root = root
        self._kT = kT
        self._is_fixed = is_fixed
        self.clock = clock
        self.point = system.at(x)
        self._stepper = self._stepper_of(clock.dt)

    def _stepper_of(self, dt: float) -> Exponential:
        return Exponential(self._system, self._root, self.clock.shift, dt, self._kT)

    def _trial(self) -> Point | None:
        """Return the next state, or None if the step is too long for it."""
        system = self._system
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                x, move, correction = self._stepper.step(self.point, self.clock.noise)
                sizes = np.sqrt(system.space.comm.sum([move @ move, correction @ correction]))
                is_rough = sizes[1] > ROUGH * sizes[0] + AT_REST * system.scales.amplitude
                return None if is_rough and not self._is_fixed else system.at(x)
        except FloatingPointError:
            return None

    def step(self, end: float = np.inf) -> None:
        """Take one step, but not beyond the time `end`."""
        clock = self.clock
        for _ in range(MOST_HALVINGS):
            dt = min(clock.dt, end - clock.time)
            if dt < (1 - 1e-6) * clock.dt:
                self._stepper = self._stepper_of(dt)
            point = self._trial()
            if point and not has_run_away(self._system, point):
                self.point = point
                clock.steps += 1
                clock.time += self._stepper.dt
                return
            if self._is_fixed:
                said = f"The field diverges at the time {clock.time:.6g}."
                raise Failure("not_converged", f"{said} Use a smaller --dt, or none.")
            clock.halve_step()
            self._stepper = self._stepper_of(clock.dt)
        raise Failure(*UNBOUNDED)
