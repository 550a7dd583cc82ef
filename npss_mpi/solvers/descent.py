"""Steepest descent from a saddle, which traces a minimum energy path.

A quasi-Newton trajectory reaches the same minimum sooner, but along a curve that means nothing.
Here the flow dU/dt = −∇E is followed. Only the waves that relax faster than any local curvature
could drive them are slowed down, by the factor 1/(1 + D/ρ), where ρ is the greatest such curvature.

What is left is still stiff: a front takes fifty times 1/ρ to move by its own width. So the steps
are Runge-Kutta-Chebyshev ones of second order, whose s stages are stable over about s²/2ρ. See
docs.sciml.ai/OrdinaryDiffEq/stable/semiimplicit/StabilizedRK for this family of methods.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.physics.energy import Energy, Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.lbfgs import ENERGY_NOISE, Lbfgs
from npss_mpi.solvers.minimise import STRIDE

#: The relative change of the velocity that a step aims at.
CHANGE = 0.3
#: The trace ends where the gradient has fallen to this share of its peak.
END_GRADIENT = 3e-3
#: The range of one time step over the last.
STEP_RATIOS = (0.3, 1.6)
#: The damping ε of the Chebyshev polynomials, and the most stages.
DAMPING, MOST_STAGES = 0.5, 60
#: ρ is measured once in this many steps.
LOOK_EVERY = 4
#: A step's inner stages are in single precision if the gradient is this many times their error.
ABOVE_ROUNDING = 100


@dataclass
class Trace:
    """One side of the path. The frames are evenly spaced in arc length."""

    x: Array
    frames: list[Array] = field(default_factory=list)
    frame_steps: list[int] = field(default_factory=list)  # their places in the lists below
    arcs: list[float] = field(default_factory=list)
    energies: list[float] = field(default_factory=list)
    arc: float = 0.0
    spacing: float = 0.0
    time_step: float = 0.0
    steepest: float = 0.0
    finished: bool = False
    exact_until: float | None = None  # the arc at which it stopped following steepest descent

    def record(self, energy: float, most_frames: int) -> None:
        """Add the present point, with a frame if one is due.

        Too many frames are thinned by half.
        """
        self.arcs.append(self.arc)
        self.energies.append(energy)
        if most_frames and self.arc >= self.spacing * (len(self.frames) + 1):
            self.frames.append(self.x.copy())
            self.frame_steps.append(len(self.arcs) - 1)
            if len(self.frames) > most_frames:
                self.frames, self.frame_steps = self.frames[1::2], self.frame_steps[1::2]
                self.spacing *= 2


@cache
def _chebyshev(stages: int) -> tuple[float, float, Array, Array]:
    """Return the method's w0, w1, a and b. It is stable for steps up to (1 + w0)/(w1 ρ)."""
    w0 = 1 + DAMPING / stages**2
    table = np.zeros((stages + 1, 3))  # T, T′ and T″ at w0
    table[0, 0], table[1, :2] = 1, (w0, 1)
    for j in range(2, stages + 1):
        table[j] = 2 * w0 * table[j - 1] - table[j - 2] + (0, 2, 4) * np.roll(table[j - 1], 1)
    b = table[2:, 2] / table[2:, 1] ** 2
    b = np.append([b[0], b[0]], b)
    return w0, table[-1, 1] / table[-1, 2], 1 - b * table[:, 0], b


def _stable_span(stages: int) -> float:
    w0, w1, _, _ = _chebyshev(stages)
    return (1 + w0) / w1


def _step(energy: Energy, x: Array, mobility: Array, velocity: Array, dt: float, s: int) -> Array:
    """Return the move in one step of `s` stages from `x`, where the flow has this `velocity`."""
    w0, w1, *table = _chebyshev(s)
    (a, b), w1 = (row.tolist() for row in table), float(w1)
    x, mobility, velocity = map(energy.space.converted, (x, mobility, velocity))
    before = np.zeros_like(x)
    last = b[1] * w1 * dt * velocity  # less x
    stage, force = np.empty_like(x), np.empty_like(x)
    for j in range(2, s + 1):
        energy.evaluate(np.add(x, last, out=stage), force)
        force *= mobility
        ratio = 2 * b[j] / b[j - 1]
        before *= -b[j] / b[j - 2]
        add_scaled(before, ratio * w0, last)
        add_scaled(before, ratio * w1 * dt, force)
        add_scaled(before, -ratio * w1 * dt * a[j - 1], velocity)
        before, last = last, before
    return np.asarray(last, float)


def descend(
    system: System,
    trace: Trace,
    most_frames: int,
    budget: int,
    watch: Callable[[Point], object] = lambda _: None,
    change: float = CHANGE,
) -> None:
    """Extend `trace` until it is flat, has `budget` points, or `watch` returns True."""
    space = system.space
    point = system.at(trace.x)
    tries = 0
    # Only a polynomial's rounding error is known.
    rounded = system.in_single_precision() if system.degree else system
    while not trace.finished and len(trace.arcs) < budget:
        if tries % LOOK_EVERY == 0:
            stiffest, mobility = system.flow_at(point.x)
            error = np.finfo(rounded.space.precision).eps * stiffest * space.norm(point.x)
        tries += 1
        dt = min(trace.time_step or 1 / stiffest, _stable_span(MOST_STAGES) / stiffest)
        stages = next(
            s for s in range(2, MOST_STAGES + 1) if _stable_span(s) >= 0.999 * dt * stiffest
        )
        old = mobility * point.gradient
        inner = rounded if point.residual > ABOVE_ROUNDING * error else system
        with np.errstate(all="ignore"):
            step = _step(inner, point.x, mobility, old, float(dt), stages)
            trial = system.at(point.x + step)
        new = mobility * trial.gradient
        speeds = np.sqrt(space.comm.sum([old @ old, new @ new]))
        angle = np.arccos(np.clip(space.dot(old, new) / speeds.prod(), -1, 1))
        # A peak of the velocity within the step shows only in the energy's fall.
        fall = point.energy - trial.energy
        unseen = abs(fall + space.dot(point.gradient + trial.gradient, step) / 2)
        unseen /= abs(fall) + 100 * (ENERGY_NOISE * abs(point.energy) + system.accuracy.energy)
        changed = max(np.hypot(angle, np.log(speeds[1] / speeds[0])), np.sqrt(6 * unseen))
        trace.time_step = dt * float(np.clip(change / max(changed, 1e-12), *STEP_RATIOS))
        if changed > 2 * change:
            tries = 0
            continue
        point, trace.x = trial, trial.x
        trace.arc += space.norm(step) / float(np.sinc(angle / (2 * np.pi)))  # the chord's arc
        trace.record(point.energy, most_frames)
        trace.steepest = max(trace.steepest, point.residual)
        trace.finished = point.residual < END_GRADIENT * trace.steepest
        if watch(point) is True:
            break


def descend_quickly(
    energy: Energy,
    trace: Trace,
    most_frames: int,
    budget: int,
    watch: Callable[[Point], object] = lambda _: None,
) -> None:
    """Extend `trace` as `descend` does, but by short L-BFGS steps, which are not steepest."""
    point = energy.at(trace.x.copy())
    solver = Lbfgs(energy, memory=5)
    solver.begin(point, energy.space.no_vectors())
    while not trace.finished and len(trace.arcs) < budget:
        length = solver.step(STRIDE * energy.space.norm(point.x))
        trace.x, trace.arc = point.x, trace.arc + length
        if length or not trace.arcs:
            trace.record(point.energy, most_frames)
        trace.steepest = max(trace.steepest, point.residual)
        trace.finished = not length or point.residual < END_GRADIENT * trace.steepest
        if watch(point) is True:
            break
