"""The tension of a face: half the excess of a slab of one phase in the other, at coexistence."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from npss_mpi.arrays import Array
from npss_mpi.bulk.cell import Waves
from npss_mpi.bulk.faces import Face
from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.errors import Failure, closing_in_step
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Budget, Relaxation, stagnation
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.directions import across, span_of
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.positions import best_shift, coordinates, offsets
from npss_mpi.spectral.space import Space
from npss_mpi.structure.sameness import pattern_distance

#: Grid points to the shortest main wave, and to a period of the wavenumber between uniform phases.
POINTS_PER_WAVE, POINTS_ACROSS_WALL = 12, 32
#: The first box is this many periods long, and each next one this many times longer.
FIRST_LENGTH, GROWTH = 12, 1.6
MOST_BOXES = 7
#: Two lattices repeat together across a face within this many periods.
LONGEST_REPEAT = 4
#: The tension has converged once a longer box changes it by under this share.
SETTLED = 5e-4
#: Between two lattices, their strain adds a little for each unit of length, so this share will do.
SETTLED_IF_STRAINED = 3e-3
#: A lattice pins a face, so the slab is cut in this many places, and the lowest is taken.
CUTS = 3
#: A slab is relaxed to this many gradient scales, or until it gains under this share of its excess.
TOLERANCE, STAGNANT = 1e-9, 1e-6
#: A slab whose waves change by over this share as it relaxes has lost one of its phases.
LOST = 0.6


@dataclass
class Side:
    """A phase as it lies beside the face."""

    waves: Waves
    basis: Array  # the wavevectors of its cell, in rows; none if it is uniform
    energy: float

    def fitted(self, space: Space) -> Array:
        """Return the phase as a vector, with each wave on the nearest mode of the box."""
        waves = self.waves
        indices = np.rint(waves.modes @ self.basis @ space.box.edges.T).astype(int)
        return space.with_mean(space.from_modes(indices.T, waves.coefficients), waves.mean)

    def values(self, space: Space, centre: Array, angles: Array) -> Array:
        """Return the phase on this rank's block, about `centre`, with its basis shifted by
        `angles`.
        """
        around = np.broadcast_arrays(*coordinates(space, centre))
        values = np.multiply.outer(self.waves.mean, np.ones(around[0].shape))
        sizes = np.abs(self.waves.coefficients).max(axis=0, initial=0.0)
        for number in np.flatnonzero(sizes > 0.01 * sizes.max(initial=0.0)):
            mode = self.waves.modes[number]
            wave = np.exp(1j * (np.tensordot(mode @ self.basis, around, 1) + mode @ angles))
            values += 2 * np.multiply.outer(self.waves.coefficients[:, number], wave).real
        return values


@dataclass
class Tension:
    tension: float
    error: float  # what the last longer box changed
    thickness: float  # of the slab


class Slabs:
    """Slabs of one phase in the other, in ever longer boxes. `system` may be on any space."""

    def __init__(
        self,
        system: System,
        face: Face,
        sides: tuple[Side, Side],
        comm: Communicator,
        monitor: Monitor,
    ) -> None:
        self._system = system
        self._face = face
        self._sides = sides
        self._comm = comm
        self._monitor, self._period = monitor, system.scales.period
        self._ordered = sum(bool(len(side.basis)) for side in sides)

    def _box(self, length: float) -> Box:
        """Return a box whose first edge crosses the face.

        An edge with no variation has 4 points.
        """
        normal = self._face.normal
        cell = self._face.cell
        theory = self._system.theory
        flat = (
            across(span_of(np.vstack([normal, cell])), np.eye(len(normal)))
            * 4
            * theory.shells.max()
        )
        basis = np.vstack([2 * np.pi * normal / length, cell, flat]).T
        points = (POINTS_PER_WAVE if self._ordered else POINTS_ACROSS_WALL) * theory.shells.max()
        sizes = points * np.linalg.norm(np.linalg.inv(basis), axis=1)[: 1 + len(cell)]
        return Box((*map(fast_size, sizes), *[4] * len(flat)), basis)

    def _fitting(self, length: float) -> float:
        """Return a length from this one on that both lattices fit best, as shared waves must."""
        if self._ordered < 2:
            return length
        across_face = np.vstack([side.basis for side in self._sides]) @ self._face.normal
        lengths = length + self._period * np.linspace(0, LONGEST_REPEAT, 400)
        rotations = np.outer(lengths, across_face) / (2 * np.pi)
        return float(lengths[np.argmin(np.square(rotations - np.rint(rotations)).sum(axis=1))])

    def _in_step(self, space: Space) -> tuple[Array, Array]:
        """Return both lattices' grid values, shifted so that their shared waves agree.

        Out of step, those would strain the whole box, and the strain would pass for a tension.
        """
        first, second = (side.fitted(space) for side in self._sides)
        second = space.shifted(second, best_shift(space, first, second))
        shape = (len(space.fields), *extent(space.block))
        return space.to_grid(first).reshape(shape), space.to_grid(second).reshape(shape)

    def _start(self, space: Space, cut: int) -> Array:
        """Return the second phase in the middle half of the box, with the first around its ends."""
        random = np.random.default_rng(cut)
        middle = np.full(space.box.dim, 0.5)
        half = np.pi * space.box.lengths[0] / 2 + cut * self._period / (2 * CUTS)
        depth = 2 * np.pi * space.box.lengths[0] * np.abs(offsets(space, middle)[0])
        window = (1 + np.tanh((half - depth) * 2 / self._period)) / 2
        centres = (0 * middle, middle)
        if self._ordered < 2:
            outer, inner = (
                side.values(space, centre, cut * random.uniform(0, 2 * np.pi, len(side.basis)))
                for side, centre in zip(self._sides, centres, strict=True)
            )
        else:
            outer, inner = self._in_step(space)
        values = outer + window * (inner - outer)
        return self._system.on(space).constrain(
            space.from_grid(values if space.fields[1:] else values[0])
        )

    def _excess(self, system: System, point: Point) -> float:
        """Return the excess energy per unit area of the two faces."""
        floor = np.mean([side.energy for side in self._sides])
        return float((point.energy - floor) * np.pi * system.space.box.lengths[0])

    def _relaxed(self, system: System, x: Array) -> Point:
        first, second = (side.energy for side in self._sides)
        gain = STAGNANT * abs(system.value(x) - (first + second) / 2)
        stagnant = stagnation(gain)
        tolerance = TOLERANCE * system.scales.gradient
        return relax_phase(
            system,
            Relaxation(x.copy()),
            tolerance,
            self._monitor,
            budget=Budget(binding=False),
            enough=lambda _, point: stagnant(point),
        ).point

    def _lowest(self, space: Space, cut: int) -> float:
        """Return the relaxed slab's excess, or infinity if either phase does not last."""
        system = self._system.on(space)
        start = self._start(space, cut)
        point = self._relaxed(system, start)
        if pattern_distance(space, point.x, start) > LOST * space.modulation(start):
            return np.inf
        if self._ordered < 2:
            return self._excess(system, point)

        def stretched(change: float) -> float:
            """Between two lattices, only the box's length can take up their stress."""
            sizes = 1 + change * np.eye(space.box.dim)[0]
            longer = system.on(space.stretched(sizes))
            return self._comm.decide(partial(self._excess, longer, self._relaxed(longer, point.x)))

        most = self._period / (4 * np.pi * space.box.lengths[0])
        options = {"xatol": most / 100}
        return float(minimize_scalar(stretched, bounds=(-most, most), options=options).fun)

    def tension(self) -> Tension:
        """Return the tension, once a longer box no longer changes it."""
        last = np.inf
        settled = SETTLED_IF_STRAINED if self._ordered == 2 else SETTLED
        lengths = FIRST_LENGTH * self._period * GROWTH ** np.arange(MOST_BOXES)
        for length in map(self._fitting, lengths):
            space = self._system.space.like(
                self._box(length), self._comm, exchange="packed", engine="scipy", spare=True
            )
            with closing_in_step(space):
                found = min(self._lowest(space, cut) for cut in range(CUTS if self._ordered else 1))
            if found < np.inf and abs(found - last) < settled * found:
                return Tension(found, abs(found - last), float(length / 2))
            last, before = found, last
        if not 0 < last < np.inf or before == np.inf:
            raise Failure("not_converged", "no slab of one phase lasts in the other")
        return Tension(last, abs(last - before), float(length / 2))
