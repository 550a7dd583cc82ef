"""The lowest eigenpairs of a saddle: their start vectors, and the goal on the coarse level."""

from dataclasses import replace

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.physics.system import System
from npss_mpi.solvers.certificate import Certifier, Spectrum, SpectrumGoal
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.structure.nucleus import measure, rotation_modes, sliding_modes

#: The coarse level only prepares the fine one, so it gets no more iterations than this, and stops
#: at residuals of this share of the eigenvalues.
COARSE_BUDGET, COARSE_ACCURACY = 300, 0.3
#: Iterations that every start vector gets, since a slide's curvature starts far above its end.
WARM_UP = 6
#: A start vector that adds under this share of its length to the others is left out.
REDUNDANT = 0.3


def slides_of(system: System, x: Array, mode: Array, parent: Array) -> Array:
    """Return the motions of a nucleus against its parent. In a uniform one it can only rotate."""
    space = system.space
    centre = np.array(measure(system, x - parent).centre)
    if system.potential:  # the nucleus can also leave its place, and the parent need be no lattice
        moves = [space.derivatives(x - parent), rotation_modes(space, x - parent, centre)]
        return stack([sliding_modes(space, mode, centre), *moves], space.size)
    ordered = space.modulation(parent)
    return sliding_modes(space, mode, centre) if ordered else rotation_modes(space, x, centre)


def start_spectrum(
    system: System, x: Array, modes: Array, parent: Array, null: Array, seed: int
) -> Spectrum:
    """Return a start from a saddle's modes, its translations, phasons, slides and noise."""
    slides = slides_of(system, x, modes[0], parent)
    rows = [modes, system.generators(x), null, slides, system.soft_noise(seed)]
    return Spectrum(system.space.orthonormal(system.constrain(stack(rows, x.size)), REDUNDANT))


def coarse_goal(goal: SpectrumGoal, symmetries: int) -> SpectrumGoal:
    """Return the goal for the coarse level.

    That grid can pin the translations above the band, so it asks for more eigenvalues.
    """
    return replace(
        goal,
        least=symmetries + 2,
        warm_up=WARM_UP,
        budget=min(COARSE_BUDGET, goal.budget),
        guards=1,
        width=None,
        accuracy=COARSE_ACCURACY,
    )


def certifier(
    system: System, x: Array, state: Spectrum, goal: SpectrumGoal, monitor: Monitor, task: str
) -> Certifier:
    """Return a certifier that reports its iterations as `task`."""

    def watch() -> None:
        if state.probe is not None:
            monitor.expect(state.probe.share_done(system.space.dimension))
            monitor.record("probe", residual=state.probe.risk)
        else:
            wanted = state.residuals[: goal.wanted(np.array(state.values))]
            monitor.record(task, curvature=state.values[0], residual=max(wanted))

    return Certifier(system, x, state, goal, watch)
