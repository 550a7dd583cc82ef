"""Relaxing a phase, in its own cell or in a box. All other code does it through this."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.repeats import Repeat, repeat_of
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.solvers.monitor import Monitor, Unsaved
from npss_mpi.solvers.relaxation import Budget, Relaxation, relax
from npss_mpi.spectral.spaces import Spaces
from npss_mpi.structure.patterns import FAINT

#: For a phase that is only tried, and may fail to settle or run away.
TRIAL = Budget(1500, binding=False)


@dataclass(frozen=True)
class Relaxed:
    system: System  # of one repeat, and preconditioned for the phase
    point: Point  # in that repeat
    repeat: Repeat

    @property
    def x(self) -> Array:
        """In the whole box."""
        return self.repeat.tile(self.point.x)


def relax_phase(
    system: System,
    state: Relaxation,
    tolerance: float,
    monitor: Monitor,
    task: str | None = None,
    *,
    spaces: Spaces | None = None,
    shift: float | None = None,
    band: float | None = None,
    budget: Budget | None = None,
    stride: Callable[[], float] | None = None,
    enough: Callable[[System, Point], bool] = lambda *_: False,
) -> Relaxed:
    """Return the relaxed phase. This is `relax`, with a preconditioner that suits the phase.

    `shift` overrides that preconditioner's. With `spaces`, a phase that repeats is relaxed in one
    repeat. With a zero `band`, it is slid off any crest of the grid's faint potential, on which its
    symmetry can hold it.
    """
    repeat = Repeat(system, np.ones(system.space.box.dim, int))
    if spaces is not None:
        repeat, x = repeat_of(system, state.x, spaces)
        if repeat.tiling:  # such work is too brief to be kept in a checkpoint
            state = Relaxation(x)
            monitor = Unsaved(monitor)
    system = repeat.system.suited_to(state.x, shift)
    space, ended = system.space, False

    def watch(point: Point) -> bool:
        nonlocal ended
        ended = enough(system, point)
        return ended

    for slides_left in reversed(range(space.box.dim + 1)):
        point = relax(
            system, state, monitor, task, tolerance, budget=budget, stride=stride, enough=watch
        )
        if space.modulation(point.x) < FAINT * system.scales.amplitude:
            uniform = system.at(space.uniform(space.mean(point.x)))
            if not system.potential or uniform.residual <= tolerance:  # else the ripple is real
                state.x = uniform.x
                return Relaxed(system, uniform, repeat)
        if ended or not (band and slides_left):
            break
        move = pinning_shift(system, point, np.inf, band, at_minimum=True)
        if move is None:
            break
        state.x = space.shifted(state.x, move)
    return Relaxed(system, point, repeat)
