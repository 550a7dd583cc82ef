"""The rotations and mirrors that leave some fields as they are around a point."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
import scipy  # which imports ndimage on first use: only a rate needs that
from scipy import optimize, spatial

from npss_mpi.arrays import Array
from npss_mpi.spectral.directions import across, spread_directions
from npss_mpi.spectral.space import Space
from npss_mpi.structure.placement import rotation_matrix

#: A patch has at most this many points on each side of its centre, and a margin for the splines.
PATCH, MARGIN = 24, 4
#: Fields are compared at this many points of a ball, and landmarks are sought in the second number
#: of directions.
POINTS, DIRECTIONS = 400, 2000
#: A field is flat if it varies by under this share of its size.
LEAST_VARIATION = 1e-2
#: An operation is a symmetry if it changes the fields by under this share of their variation.
ALIKE = 0.08
#: They are round about an axis if turning changes them by under this share for each radian.
ROUND = 0.25
#: Two landmarks, or two operations, are the same within this many radians.
NEAR = 0.15
#: No point group has more operations than the icosahedron's 120.
MOST_TRIALS = 480
#: The volume of the rotations about no axis, about one, and about all three.
ROTATIONS = {0: 1.0, 1: 2 * np.pi, 3: 8 * np.pi**2}

#: From points in rows to a row of values for each field.
Probe = Callable[[Array], Array]


@dataclass
class PointGroup:
    axes: Array  # about which any rotation is a symmetry: rows of one entry in 2D, and three in 3D
    order: int  # of the separate parts of the group

    @property
    def volume(self) -> float:
        return self.order * ROTATIONS[len(self.axes)]


def _patch(space: Space, values: Array, centre: Array, reach: float) -> Probe:
    """Return an interpolant of the grid `values` within `reach` of the centre, on every rank."""
    box = space.box
    shape = np.array(space.box.shape)
    spans = reach * np.linalg.norm(box.basis, axis=0) * shape / (2 * np.pi)
    strides = np.ceil(spans / PATCH).astype(int)
    middle = np.rint(centre * shape).astype(int)
    halves = np.ceil(spans / strides).astype(int) + MARGIN
    places = [
        (m + s * np.arange(-h, h + 1)) % n
        for m, s, h, n in zip(middle, strides, halves, shape, strict=True)
    ]
    own = [(p >= b.start) & (p < b.stop) for p, b in zip(places, space.block, strict=True)]
    patch = np.zeros(2 * halves + 1)
    patch[np.ix_(*own)] = values[
        np.ix_(*(p[o] - b.start for p, o, b in zip(places, own, space.block, strict=True)))
    ]
    spline = scipy.ndimage.spline_filter(space.comm.sum(patch))

    def probe(points: Array) -> Array:
        steps = (points @ box.basis / (2 * np.pi) + centre) * shape - middle
        return np.asarray(
            scipy.ndimage.map_coordinates(spline, (steps / strides + halves).T, prefilter=False)
        )

    return probe


def _rotation(angles: Array) -> Array:
    return rotation_matrix(np.degrees(angles).tolist(), 2 if len(angles) == 1 else 3)


def _frame(first: Array, second: Array) -> Array:
    """Return orthonormal rows, along the first direction and toward the second."""
    toward = second - first * (first @ second)
    rows = [first, toward / np.linalg.norm(toward)]
    return np.array([*rows, np.cross(first, rows[1])] if len(first) == 3 else rows)


def _trials(probe: Probe, dim: int, reach: float) -> Iterator[Array]:
    """Yield the operations that take two landmarks, extrema on a sphere, onto their likes."""
    directions = spread_directions(dim, DIRECTIONS)
    spheres = (probe(r * directions).sum(axis=0) for r in reach * np.linspace(0.2, 0.9, 8))
    values = max(spheres, key=lambda values: values.std())
    around = values[spatial.KDTree(directions).query(directions, 9)[1]]
    extreme = np.flatnonzero((values >= around.max(axis=1)) | (values <= around.min(axis=1)))
    extreme = extreme[np.argsort(-np.abs(values[extreme] - values.mean()), kind="stable")]
    marks = directions[extreme]
    heights = values[extreme] / np.ptp(values)
    likes = np.abs(heights[:, None] - heights) < 2 * ALIKE
    if dim == 2:
        ours = _frame(marks[0], marks[0, ::-1] * [-1, 1])
        for mark, sign in product(marks[likes[0]], (1, -1)):
            yield _frame(mark, sign * mark[::-1] * [-1, 1]).T @ ours
        return
    angles = np.arccos(np.clip(marks @ marks.T, -1, 1))
    second = int(np.argmax(np.sin(angles[0]) > 2 * NEAR))
    ours = _frame(marks[0], marks[second])
    alike = np.abs(angles - angles[0, second]) < NEAR
    for (i, j), sign in product(np.argwhere(alike & np.outer(likes[0], likes[second])), (1, -1)):
        yield _frame(marks[i], marks[j]).T @ (ours * [[1], [1], [sign]])


def _group_of(probe: Probe, points: Array, reach: float) -> PointGroup:
    """Return the group of the operations that leave the probed values at `points` as they are."""
    dim = points.shape[1]
    values = probe(points)
    rotations = np.eye(2 * dim - 3)

    def change(matrix: Array) -> Array:
        return np.asarray((probe(points @ matrix.T) - values).ravel() / np.sqrt(len(points)))

    def holds(matrix: Array) -> bool:
        return bool(np.linalg.norm(change(matrix)) < ALIKE)

    slopes = np.array([change(_rotation(1e-3 * axis)) / 1e-3 for axis in rotations])
    squares, axes = np.linalg.eigh(slopes @ slopes.T)
    if squares[len(squares) // 2] < ROUND**2:
        return PointGroup(rotations, 2)
    if squares[0] < ROUND**2:
        normals = axes[:, 0], across(axes.T[:1], rotations)[0]
        flip, mirror = (rotations - 2 * np.outer(normal, normal) for normal in normals)
        return PointGroup(axes.T[:1], 1 + sum(map(holds, (flip, mirror, flip @ mirror))))
    found = [np.eye(dim)]
    for trial in islice(_trials(probe, dim, reach), MOST_TRIALS):
        if all(np.abs(trial - known).max() > NEAR for known in found):
            fit = optimize.least_squares(
                lambda angles, first: change(_rotation(angles) @ first),
                0 * rotations[0],
                args=(trial,),
                max_nfev=6,
            )
            matrix = _rotation(fit.x) @ trial
            if holds(matrix) and all(np.abs(matrix - known).max() > NEAR for known in found):
                found.append(matrix)
    return PointGroup(rotations[:0], len(found))


def point_group(
    space: Space, grids: Sequence[Array], centre: Array, reach: float, moments: Array | None = None
) -> PointGroup:
    """Return the point group of these grid values within `reach` of the `centre`.

    The shape of what lies further out may be given as the matrix of its second `moments`.
    """
    dim = space.box.dim
    random = np.random.default_rng(0)
    points = spread_directions(dim, POINTS) * reach * random.random((POINTS, 1)) ** (1 / dim)
    patches = [_patch(space, values, centre, reach) for values in grids]
    seen = [(patch, patch(points)) for patch in patches]
    varying = [(p, v.std()) for p, v in seen if v.std() > LEAST_VARIATION * np.abs(v).max()]
    shape = np.eye(dim) if moments is None else moments
    shape = shape * dim / np.trace(shape) / reach**2

    def probe(places: Array) -> Array:
        outline = np.einsum("na,ab,nb->n", places, shape, places)
        return np.array([*(patch(places) / spread for patch, spread in varying), outline])

    return space.comm.decide(lambda: _group_of(probe, points, reach))
