"""A preconditioner that inverts a periodic phase's Hessian, on the waves that can be soft.

Within a ball of wavevectors each of `bloch`'s classes is a small matrix, which one rank
inverts. A diagonal preconditioner sees only V's mean, and so misses the combinations of waves along
which the phase is nearly unstable. Around a small nucleus those set the number of iterations.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array as Matrix

from npss_mpi.arrays import Array, pieces
from npss_mpi.energies.landau.bloch import Coupling, keys_of, lattice_generators
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.scales import Function
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import scramble

if TYPE_CHECKING:
    from npss_mpi.energies.landau.model import Model

#: The ball ends where D is this many times the mean of V, or at this many outermost shells.
STIFF, FURTHEST = 10, 2.0
#: No mode is amplified by more than 1/FLOOR over the diagonal's 1/σ: a nucleus disturbs them.
FLOOR = 0.1
#: Larger classes, as a gyroid's or a quasicrystal's, would cost more than they save.
LARGEST_CLASS = 64
#: V's waves that are kept.
MOST_PEAKS = 300


def _echelon(generators: Array) -> list[Array]:
    """Return a triangular basis of the lattice of these integer columns, by Euclid's algorithm."""
    rows = list(generators.T.astype(np.int64))
    basis = []
    for axis in range(len(generators)):
        leading = [row for row in rows if row[axis]]
        while len(leading) > 1:
            pivot = min(leading, key=lambda row: abs(row[axis]))
            rows = [pivot, *(r - r[axis] // pivot[axis] * pivot for r in rows if r is not pivot)]
            leading = [row for row in rows if row[axis]]
        basis += leading
        rows = [row for row in rows if not row[axis]]
    return basis


def _reduced(waves: Array, lattice: list[Array]) -> Array:
    """Return, for each column, the one wave that stands for its class."""
    for row in lattice:
        axis = np.flatnonzero(row)[0]
        waves = waves - row[:, None] * (waves[axis] // row[axis])
    return waves


@dataclass(frozen=True)
class Classes:
    """What a phase's blocks are made of. It depends on the box, but not on its grid or ranks."""

    lattice: list[Array]  # a triangular basis
    radius: float  # of the ball
    diagonal: Function  # of |k|²: D and the floor
    coupling: Coupling


def _in_ball(space: Space, radius: float) -> Array:
    """Return this rank's waves (columns) within the radius, without the mean."""
    inside = space.per_mode(lambda m: space.box.k_squared(m) <= radius**2, bool)
    waves = space.modes.indices[:, inside].astype(np.int64)
    return np.asarray(waves[:, space.modes.locate(waves) >= 0])


def find_classes(space: Space, model: "Model", x: Array, scale: float) -> Classes | None:
    """Return the Bloch classes of the phase `x`, or None if they are too large.

    `scale` is about the phase's mean curvature.
    """
    lattice = _echelon(lattice_generators(space, x))
    radii = model.shells.max() * np.linspace(1, FURTHEST, 200)
    stiff = model.symbol(radii**2) - model.least > STIFF * scale
    radius = float(radii[np.argmax(stiff) if stiff.any() else -1])
    on_lattice = ~_reduced(_in_ball(space, radius), lattice).any(axis=0)
    if not 0 < 2 * space.comm.sum(np.count_nonzero(on_lattice)) <= LARGEST_CLASS:
        return None
    v = space.from_grid(model.d2f(space.to_grid(x)))
    coupling = Coupling.of(space, v, space.peaks(v, MOST_PEAKS)[0])
    return Classes(lattice, radius, lambda k2: model.symbol(k2) + FLOOR * scale, coupling)


def _inverse(coupling: Coupling, classes: Array, keys: Array, diagonal: Array) -> Matrix | None:
    """Return the inverse of the blocks that these waves form, if they are positive definite."""
    order = np.argsort(classes, kind="stable")
    _, starts, sizes = np.unique(classes[order], return_index=True, return_counts=True)
    first = np.append(0, np.cumsum(np.repeat(sizes, sizes)[np.argsort(order)]))
    entries, columns = np.empty(first[-1], complex), np.empty(first[-1], np.int32)
    for size in np.unique(sizes):
        groups = order[starts[sizes == size, None] + np.arange(size)]
        for members in (groups[part] for part in pieces(len(groups), size**2)):
            blocks = coupling.between(keys[members])
            blocks[:, range(size), range(size)] += diagonal[members]
            try:
                np.linalg.cholesky(blocks)
            except np.linalg.LinAlgError:
                return None
            places = first[members][:, :, None] + np.arange(size)
            entries[places], columns[places] = np.linalg.inv(blocks), members[:, None]
    return Matrix((entries, columns, first), shape=(len(keys), len(keys)))


@dataclass(frozen=True)
class BlochBlocks:
    """The inverse on one space, whose waves travel to the rank that holds their class."""

    comm: Communicator
    entries: Array  # the waves' places among a vector's complex entries
    signs: Array  # −1 for those that travel as their conjugates
    sent: Array  # how many go to each rank
    received: Array
    inverse: Matrix

    def solve(self, pairs: Array) -> Array:
        """Return the image of a vector's complex entries, at `entries`."""
        values = pairs[self.entries]
        values.imag *= self.signs
        values = self.inverse @ self.comm.route(values, self.sent, self.received)
        values = self.comm.route(values.astype(pairs.dtype, copy=False), self.received, self.sent)
        values.imag *= self.signs
        return values


def bloch_blocks(space: Space, phase: Classes) -> BlochBlocks | None:
    """Return the inverse blocks, or None if the phase is so unstable that one is indefinite.

    Vectors hold one wave of each pair ±k, and the class of −k mirrors that of k. So only the class
    of lesser key is kept, and the other's waves join it as their conjugates.
    """
    comm = space.comm
    stored = _in_ball(space, phase.radius)
    waves = np.hstack([stored, -stored])
    count = stored.shape[1]
    reduced = _reduced(waves, phase.lattice)
    classes = keys_of(reduced)
    kept = np.flatnonzero(classes <= np.roll(classes, count))
    # A rank holds whole lines along axis 0, so leaving that index out gives it fewer partners.
    owners = scramble(keys_of(reduced[1:, kept]).astype(np.uint64)) % np.uint64(comm.size)
    kept = kept[np.argsort(owners, kind="stable")]
    sent = np.bincount(owners.astype(int), minlength=comm.size)
    received = comm.counts_from(sent)
    waves = waves[:, kept]
    parts = classes[kept], keys_of(waves), phase.diagonal(space.box.k_squared(waves))
    inverse = _inverse(phase.coupling, *(comm.route(part, sent, received) for part in parts))
    if not comm.all(inverse is not None):
        return None
    entries = np.tile(space.modes.locate(stored), 2)[kept]
    signs = np.where(kept < count, 1, -1).astype(np.int8)
    return BlochBlocks(comm, entries, signs, sent, received, inverse)
