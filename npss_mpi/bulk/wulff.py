"""The shape of least surface energy, and classical nucleation theory."""

from dataclasses import dataclass

import numpy as np
import scipy  # which imports interpolate on first use: only a tension needs that
from scipy import spatial

from npss_mpi.arrays import Array
from npss_mpi.spectral.directions import spread_directions

#: By dimension, the directions in which the tension is interpolated.
DIRECTIONS = {2: 720, 3: 3000}


@dataclass
class Wulff:
    """The body within all planes that lie at the distance of their tension from the origin."""

    volume: float
    vertices: list[list[float]]  # in 2D, in order around it


def wulff_shape(normals: Array, tensions: Array) -> Wulff:
    """Return the Wulff shape of faces in all their symmetric orientations.

    Between them the tension is interpolated.
    """
    dim = normals.shape[1]
    unit = float(tensions.mean())
    normals, first = np.unique(normals.round(6) + 0.0, axis=0, return_index=True)
    smooth = scipy.interpolate.RBFInterpolator(
        normals, tensions[first] / unit, kernel="linear", degree=0
    )
    directions = np.vstack([normals, spread_directions(dim, DIRECTIONS[dim])])
    planes = np.column_stack([directions, -smooth(directions)])
    hull = spatial.ConvexHull(spatial.HalfspaceIntersection(planes, np.zeros(dim)).intersections)
    corners = unit * hull.points[hull.vertices]
    return Wulff(
        float(hull.volume * unit**dim), corners[:: len(corners) // DIRECTIONS[2] + 1].tolist()
    )


def classical(volume: float, dim: int, driving_force: float | None) -> dict[str, float | None]:
    """Return the classical barrier, and the radius of a ball as large as the critical nucleus.

    That nucleus is the Wulff shape of this `volume`, scaled by (dim − 1)/driving_force.
    """
    if driving_force is None or driving_force <= 0:
        return dict.fromkeys(("classical_barrier", "classical_radius"))
    size = volume * ((dim - 1) / driving_force) ** dim
    return {
        "classical_barrier": size * driving_force / (dim - 1),
        "classical_radius": float((size / (np.pi * (dim + 1) / 3)) ** (1 / dim)),
    }
