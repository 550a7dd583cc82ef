"""Where a nucleus sits in the periodic box, its size and shape, and the ways it can move."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.system import System
from npss_mpi.spectral.positions import coordinates, offsets, peak_position
from npss_mpi.spectral.space import Space

#: The envelope keeps wavenumbers below about this share of the lattice's.
SMOOTHING = 0.3


def difference(system: System, x: Array, parent: Array) -> Array:
    """Return x less the parent, shifted to undo any drift of the lattice around the nucleus."""
    return np.asarray(x - system.aligned(parent, x))


def local_average(system: System, values: Array) -> Array:
    """Return the grid values, averaged over about a period of the lattice."""
    space = system.space.scalar
    width = SMOOTHING * system.scales.wavenumber
    smooth = space.from_grid(values)
    smooth *= space.multiplier(lambda k2: np.exp(-k2 / (2 * width**2)))
    return space.to_grid(smooth)


def envelope(system: System, difference: Array) -> Array:
    """Return the local root mean square of `difference`: a nucleus without its lattice."""
    values = system.space.by_field(system.space.to_grid(difference))
    values = reduce(np.add, np.square(values, out=values))
    if system.theory.forms_patterns:
        values = local_average(system, values)
    return np.asarray(np.sqrt(np.maximum(values, 0, out=values), out=values))


@dataclass
class Shape:
    """The region where the envelope exceeds half its peak."""

    centre: list[float]  # in fractions of the box's edges
    amplitude: float  # the envelope's peak
    volume_fraction: float
    radius: float  # of the disc or ball of equal volume
    semi_axes: list[float]  # of the ellipse or ellipsoid with its second moments, longest first
    axes: list[list[float]]
    boundary: float  # the envelope's largest value half a box from the centre, over its peak


def measure(system: System, difference: Array) -> Shape:
    """Return the shape of the nucleus that is this `difference` from the parent."""
    space = system.space
    values = envelope(system, difference)
    comm, box = space.comm, space.box
    peak = float(comm.max(values.max(initial=0.0)))
    inside = values >= peak / 2
    count = float(comm.sum(np.count_nonzero(inside)))

    def pick(part: Array) -> Array:
        return np.broadcast_to(part, inside.shape)[inside]

    centre = peak_position(space, values)
    centre = (centre + comm.sum([pick(t).sum() for t in offsets(space, centre)]) / count) % 1
    points = np.array([pick(x) for x in coordinates(space, centre)])
    moments, axes = np.linalg.eigh(comm.sum(points @ points.T) / count)
    rims = [
        np.compress(np.abs(t).ravel() >= 0.5 - 1 / n, values, axis).max(initial=0.0)
        for axis, (t, n) in enumerate(zip(offsets(space, centre), box.shape, strict=True))
    ]
    return Shape(
        centre=centre.tolist(),
        amplitude=peak,
        volume_fraction=count / box.points,
        radius=box.ball_radius(count / box.points),
        semi_axes=np.sqrt((box.dim + 2) * np.abs(moments[::-1])).tolist(),
        axes=axes.T[::-1].tolist(),
        boundary=float(comm.max(max(rims))) / peak if peak else 0.0,
    )


def sliding_modes(space: Space, mode: Array, centre: Array) -> Array:
    """Return the growth `mode` times each coordinate: one side grows as the other shrinks."""
    values = space.to_grid(mode)
    return np.array(
        [space.from_grid(values * np.sin(2 * np.pi * t)) for t in offsets(space, centre)]
    )


def rotation_modes(space: Space, x: Array, centre: Array) -> Array:
    """Return the infinitesimal rotations of a localised field about `centre`."""
    dim = space.box.dim
    position = coordinates(space, centre)
    along_edges = space.derivatives(x)
    gradient = [space.to_grid(row @ along_edges) for row in space.box.basis]
    pairs = [(i, j) for i in range(dim) for j in range(i)]
    return np.array(
        [space.from_grid(position[i] * gradient[j] - position[j] * gradient[i]) for i, j in pairs]
    )
