"""Relaxing an end of the transition in the box: on its own, or as a potential deforms it."""

from dataclasses import replace
from itertools import count

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import Relaxed, relax_phase
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.lbfgs import ENERGY_NOISE
from npss_mpi.solvers.minimise import energy_after_one_step, minimise
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import SLIDE_CHECK, Relaxation
from npss_mpi.stages.ends import End
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.patterns import Pattern
from npss_mpi.structure.regions import pattern_of
from npss_mpi.structure.sameness import pattern_distance
from npss_mpi.structure.warnings import shortest_waves

#: A relaxing phase is falling away once its gradient has risen by this factor.
RISE = 300
#: It must also have reached this many gradient scales, which a slide over the grid does not.
LEAST_FALL = 1e-3
#: As it settles into a poor grid's own troughs, its waves change by up to this many times those
#: that the grid can hardly hold.
GRID_PLAY = 10
#: A step is at most this share of the deformation so far. Longer ones could jump a small barrier.
DEFORMING_STRIDE = 0.2
#: Noise of this many amplitude scales keeps the potential's symmetry from holding a saddle.
NOISE = 1e-5
#: A lattice is tried at these shares of a period along each of this many waves.
TRIED_SHIFTS, TRIED_WAVES = (0.25, 0.5, 0.75), 3
#: Two placements are compared after this many steps of relaxation.
TRIAL_STEPS = 15
#: One is lower if it gains this share more, of what the other gains by yielding.
CLEARLY_LOWER = 0.01


def settle(
    problem: Problem,
    system: System,
    end: End,
    state: Relaxation,
    tolerance: float,
    monitor: Monitor,
    *,
    is_parent: bool,
) -> tuple[Relaxed, Pattern, bool]:
    """Return the relaxed state, what it has become, and whether it was seen to be unstable.

    A named phase starts all but relaxed. If it then falls away, into what may well look like it,
    the energy and the residual are those from before its fall.
    """
    band = problem.thresholds.zero_band
    steps = count(1)
    residual = np.inf
    height = 0.0
    fell = False
    rest: Array | None = None  # the state that had this residual and height
    longest = end.stride

    def lost(system: System, point: Point) -> bool:
        """Return whether the phase is falling apart.

        It would anneal for long, and to no purpose.
        """
        nonlocal residual, height, fell, rest
        if end.bulk is None:
            return False
        if rest is None or point.residual < residual or residual <= tolerance:  # as after a slide
            residual, height, rest = point.residual, point.energy, point.x.copy()
        # No stable mode outside the zero band could have given up that much.
        allowed = residual**2 / band + ENERGY_NOISE * abs(height)
        rising = point.residual > max(RISE * residual, LEAST_FALL * system.scales.gradient)
        fell = rising and height - point.energy > allowed
        if fell:
            play = GRID_PLAY * shortest_waves(system.space, rest)
            fell = pattern_distance(system.space, point.x, rest) > play
        if fell:
            return True
        due = next(steps) % SLIDE_CHECK == 0
        return due and end.phase_of(pattern_of(system, point.x, problem.phases)) is None

    found = relax_phase(
        system,
        state,
        tolerance,
        monitor,
        "parent" if is_parent else "target",
        spaces=problem.spaces,
        band=band if is_parent else None,  # a target has to stay in step with the parent
        stride=None if longest is None else lambda: longest,
        enough=lost,
    )
    if fell:
        found = replace(found, point=replace(found.point, energy=height, residual=residual))
    return found, pattern_of(found.system, found.point.x, problem.phases), fell


def best_placed(system: System, bare: Array) -> Array:
    """Return a lattice, shifted to where the potential costs it least.

    A wall that is a whole number of periods thick costs a rigid lattice the same anywhere. So other
    shifts are tried too, and one that promises to gain more as the lattice yields is checked.
    """
    assert system.potential is not None
    space = system.space
    if not space.modulation(bare):
        return bare
    rigid = space.shifted(bare, system.potential.best_shift(bare))
    system = system.suited_to(bare)
    waves = space.peaks(bare, TRIED_WAVES)[0].T
    shifts = [np.zeros(space.box.dim), *(t * m / (m @ m) for m in waves for t in TRIED_SHIFTS)]
    estimates = np.array(
        [energy_after_one_step(system, space.shifted(rigid, shift)) for shift in shifts]
    )
    margin = CLEARLY_LOWER * (system.value(rigid) - estimates[0])
    if min(estimates) >= estimates[0] - margin:
        return rigid
    yielding = space.shifted(rigid, shifts[np.argmax(estimates <= min(estimates) + margin / 10)])
    first, second = (minimise(system, x.copy(), 0.0, budget=TRIAL_STEPS) for x in (rigid, yielding))
    return yielding if second.energy < first.energy - margin else rigid


def start_deforming(system: System, bare: Array, seed: int) -> Relaxation:
    noise = system.soft_noise(seed)
    noise *= NOISE * system.scales.amplitude / system.space.norm(noise)
    return Relaxation(best_placed(system, bare) + noise)


def deform(
    system: System, bare: Array, state: Relaxation, tolerance: float, monitor: Monitor
) -> Point:
    """Return the minimum that the potential leads the `bare` phase to."""
    system, space = system.suited_to(bare), system.space
    origin = system.bulk().aligned(bare, state.x)
    push = system.at(state.x).gradient
    system.preconditioner.apply(push)
    first = min(space.norm(push), DEFORMING_STRIDE * system.scales.amplitude)

    def stride() -> float:
        return DEFORMING_STRIDE * max(space.norm(state.x - origin), first)

    shift = system.typical_curvature
    return relax_phase(
        system, state, tolerance, monitor, "parent", shift=shift, stride=stride
    ).point
