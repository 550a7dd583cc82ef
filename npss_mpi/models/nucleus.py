"""Where a nucleus sits in the periodic box, its size and shape, and the ways it can move."""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.placement import peak_position
from npss_mpi.spectral.space import Space

#: The envelope keeps wavenumbers below about this share of the lattice's.
SMOOTHING = 0.3


def offsets(space: Space, centre: Array) -> list[Array]:
    """Each grid point's nearest-image offset from `centre`, in fractions of each edge."""
    axes = [
        (np.arange(part.start, part.stop) / n - c + 0.5) % 1 - 0.5
        for part, n, c in zip(space.block, space.box.shape, centre, strict=True)
    ]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def coordinates(space: Space, centre: Array) -> list[Array]:
    """The same as Cartesian distances, in arrays that broadcast over this rank's block."""
    parts = offsets(space, centre)
    return [
        np.asarray(sum(2 * np.pi * e * t for e, t in zip(column, parts, strict=True) if e))
        for column in space.box.edges.T
    ]


def envelope(space: Space, difference: Array, wavenumber: float) -> Array:
    """The local root mean square of `difference` on the grid: a nucleus without its lattice."""
    square = np.empty(space.size)
    space.transform.apply(difference, lambda u, _: np.square(u, out=u), square, None)
    square *= space.multiplier(lambda k2: np.exp(-k2 / (2 * (SMOOTHING * wavenumber) ** 2)))
    values = space.to_grid(square)
    values += space.dot(difference, difference)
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


def measure(space: Space, difference: Array, wavenumber: float) -> Shape:
    team, box = space.team, space.box
    values = envelope(space, difference, wavenumber)
    peak = float(team.max(values.max()))
    inside = values >= peak / 2
    count = float(team.sum(np.count_nonzero(inside)))

    def pick(part: Array) -> Array:
        return np.broadcast_to(part, inside.shape)[inside]

    centre = peak_position(space, values)
    centre = (centre + team.sum([pick(t).sum() for t in offsets(space, centre)]) / count) % 1
    points = np.array([pick(x) for x in coordinates(space, centre)])
    moments, axes = np.linalg.eigh(team.sum(points @ points.T) / count)
    rims = [
        np.compress(np.abs(t).ravel() >= 0.5 - 1 / n, values, axis).max(initial=0.0)
        for axis, (t, n) in enumerate(zip(offsets(space, centre), box.shape, strict=True))
    ]
    ball = np.pi if box.dim == 2 else 4 * np.pi / 3
    return Shape(
        centre=centre.tolist(),
        amplitude=peak,
        volume_fraction=count / box.points,
        radius=float((count / box.points * box.volume / ball) ** (1 / box.dim)),
        semi_axes=np.sqrt((box.dim + 2) * np.abs(moments[::-1])).tolist(),
        axes=axes.T[::-1].tolist(),
        boundary=float(team.max(max(rims))) / peak if peak else 0.0,
    )


def sliding_modes(space: Space, mode: Array, centre: Array) -> Array:
    """The growth `mode` times each coordinate: one side grows as the other shrinks."""
    values = space.to_grid(mode)
    return np.array(
        [space.from_grid(values * np.sin(2 * np.pi * t)) for t in offsets(space, centre)]
    )


def turning_modes(space: Space, x: Array, centre: Array) -> Array:
    """The rotations of a localised field about `centre`."""
    dim, position = space.box.dim, coordinates(space, centre)
    along_edges = space.derivatives(x)
    gradient = [space.to_grid(row @ along_edges) for row in space.box.basis]
    pairs = [(i, j) for i in range(dim) for j in range(i)]
    return np.array(
        [space.from_grid(position[i] * gradient[j] - position[j] * gradient[i]) for i, j in pairs]
    )
