"""Growth that the lattice pins: where it would end, and how high one step of it is."""

from dataclasses import replace

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.multilevel.basin import Basin
from npss_mpi.physics.energy import Point
from npss_mpi.search import strings
from npss_mpi.search.droplets import Droplets
from npss_mpi.search.multistep import BRIEF_RELAXATION
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.string import String
from npss_mpi.structure.nucleus import difference, measure

#: Each trial has this many times the last one's share of the box.
GROWTH = 1.5
#: But it has at most this much more, or it could pass over the best mixture.
MOST_GROWTH = 0.1
#: A string over one step reaches this many periods further, which is past the next ring of cells.
STEP_REACH = 2.5


class Front:
    """A coarse minimum `x` in which a new phase meets the parent."""

    def __init__(self, basin: Basin, x: Array, phase: Array) -> None:
        self._basin = basin
        self._x = x
        self._system = basin.levels.without_lattice().coarse
        self._shape = measure(self._system, difference(self._system, x, basin.parent.x))
        self._phase = self._system.aligned(phase, x)
        self._box = self._system.space.box
        self._wall = strings.WALL * self._system.scales.period
        self.is_drop = self._shape.boundary < 0.5

    def larger_shares(self, share: float) -> list[float]:
        """Return the shares of the box at which the new phase is tried, from one cell's on."""
        if not self._system.is_closed:
            return [1.0]
        cell = self._system.scales.period**self._box.dim / self._box.volume
        share = min(max(GROWTH * share, cell), share + MOST_GROWTH)
        return [share, *self.larger_shares(share)] if share < 1 - MOST_GROWTH else [1.0]

    def meets_images(self, share: float) -> bool:
        """Return whether a drop that fills this share of the box is as wide as the box."""
        return bool(self._box.ball_radius(share) > np.pi * self._box.lengths.min())

    def trial(self, share: float, as_drop: bool, monitor: Monitor) -> Point:
        """Return the new phase in this share of the box, roughly relaxed.

        It is a slab if that has less wall than a drop, unless it is to stay a drop.
        """
        system = self._system
        parent = self._basin.parent.x
        box = self._box
        x = system.constrain(self._phase.copy())
        if share < 1:
            radius = box.ball_radius(share)
            half = np.pi * box.lengths.max()
            axes = None
            if box.dim * share / radius > 1 / half and not as_drop:
                radius = share * half
                axes = [int(np.argmax(box.lengths))]
            droplets = Droplets(system, parent, self._phase, self._shape.centre, axes=axes)
            x = parent + droplets.change(radius, self._wall)
        return minimise(system, x, 0.0, budget=BRIEF_RELAXATION, watch=lambda _: monitor.pulse())

    def basin(self) -> Basin:
        """Return the basin whose parent is the pinned state itself."""
        phases = replace(self._basin.phases, parent=self._x, energy=self._system.value(self._x))
        return replace(self._basin, phases=phases)

    def next_step(self) -> String:
        """Return a string from the pinned state over its next step, yet to be relaxed."""
        x = self._x
        shape = self._shape
        period = self._system.scales.period
        droplets = Droplets(self._system, x, self._phase, shape.centre, wobble=0)
        radii = max(shape.radius - period, 0.0), shape.radius + STEP_REACH * period
        return String(
            [x, *strings.growing(self.basin(), droplets, x, radii, self._wall)],
            True,
            strings.IMAGES,
        )
