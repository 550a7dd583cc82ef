"""Steepest descent from a saddle, which traces a minimum energy path.

A quasi-Newton trajectory reaches the same minimum sooner, but along a curve that means nothing.
Here the flow dU/dt = −∇E is followed by semi-implicit Euler steps, each so short that the gradient
changes by a few per cent.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.energy import Energy, Point

#: The relative change of the gradient that a step aims at.
CHANGE = 0.05
#: The trace ends where the gradient has fallen to this share of its peak.
FLAT = 3e-3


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
    time_step: float = 0.1
    steepest: float = 0.0
    finished: bool = False

    def record(self, energy: float, most_frames: int) -> None:
        self.arcs.append(self.arc)
        self.energies.append(energy)
        if most_frames and self.arc >= self.spacing * (len(self.frames) + 1):
            self.frames.append(self.x.copy())
            self.frame_steps.append(len(self.arcs) - 1)
            if len(self.frames) > most_frames:
                self.frames, self.frame_steps = self.frames[1::2], self.frame_steps[1::2]
                self.spacing *= 2


def descend(
    energy: Energy,
    trace: Trace,
    most_frames: int,
    budget: int,
    watch: Callable[[Point], object] = lambda _: None,
) -> None:
    """Extend `trace` until it is flat, has `budget` points, or `watch` returns True."""
    team, longest, linear = energy.space.team, energy.longest_time_step(), energy.linear_part()
    point = energy.at(trace.x)
    x, gradient, step = np.empty_like(trace.x), np.empty_like(trace.x), np.empty_like(trace.x)
    while not trace.finished and len(trace.arcs) < budget:
        np.add(linear, 1 / trace.time_step, out=step)
        np.divide(point.gradient, step, out=step)
        np.subtract(point.x, step, out=x)
        local: list[Any] = [
            energy.evaluate(x, gradient),
            gradient @ gradient,
            gradient @ point.gradient,
        ]
        value, square, overlap, length = team.sum(np.append(local, step @ step))
        change = np.sqrt(max(square - 2 * overlap + point.residual**2, 0)) / point.residual
        factor = float(np.clip(np.sqrt(CHANGE / max(change, 1e-12)), 0.3, 1.3))
        trace.time_step = min(trace.time_step * factor, longest)
        if change > 3 * CHANGE:
            continue
        last, point = point, Point(x, gradient, float(value), float(square**0.5))
        x, gradient = last.x, last.gradient
        trace.x = point.x
        trace.arc += float(np.sqrt(length))
        trace.record(point.energy, most_frames)
        trace.steepest = max(trace.steepest, point.residual)
        trace.finished = point.residual < FLAT * trace.steepest
        if watch(point) is True:
            break
