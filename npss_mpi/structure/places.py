"""Where in a potential, or among defects, nuclei are tried, and where one has come to sit."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from npss_mpi.arrays import Array
from npss_mpi.physics.heterogeneity import Heterogeneity
from npss_mpi.physics.system import System
from npss_mpi.spectral.positions import coordinates, offsets, peak_position
from npss_mpi.structure.nucleus import envelope

ON_POTENTIAL, IN_BULK = "on the potential", "in the bulk"
#: A peak or a trough of h or m is tried if it has over this share of the field's greatest size.
LEAST_FEATURE = 0.2
#: It is a small bump if within half a period of its top it has this share of its greatest slope.
STEEP = 0.8
#: Two places differ from this many periods on. A guide's crest and trough are further apart.
APART = 0.3
#: The distance from the heterogeneity is judged over this share of the box's longest side.
FAR = 0.2
#: A nucleus sits on the heterogeneity if it has over this share of its amplitude there.
CONTACT = 0.3


@dataclass(frozen=True)
class Place:
    site: list[float]  # in fractions of the edges
    normal: Array | None = None  # on a face, the unit vector that points out of it


def _distance(heterogeneity: Heterogeneity, first: ArrayLike, second: ArrayLike) -> float:
    """Return the distance between two sites, across the directions of symmetry."""
    offset = (np.subtract(first, second) + 0.5) % 1 - 0.5
    offset -= heterogeneity.kept.T @ heterogeneity.kept @ offset
    return float(2 * np.pi * np.linalg.norm(offset @ heterogeneity.space.box.edges))


def _feature(heterogeneity: Heterogeneity, values: Array) -> Place:
    """Return the top of a small bump; or of a wall or a large body, the steepest place on it.

    A guide that leaves no bulk has no outer side either, so its crests count as bumps.
    """
    space = heterogeneity.space
    slopes = space.box.basis @ space.derivatives(space.from_grid(np.maximum(values, 0)))
    steepness = np.sqrt(sum(space.to_grid(row) ** 2 for row in slopes))
    face, top = peak_position(space, steepness), peak_position(space, values)
    is_near = sum(x**2 for x in coordinates(space, top)) < (heterogeneity.period / 2) ** 2
    beside, greatest = space.comm.max(
        [s.max(initial=0.0) for s in (steepness * is_near, steepness)]
    )
    is_bump = not len(heterogeneity.kept) and beside > STEEP * greatest
    if is_bump or not heterogeneity.has_bulk:
        return Place(top.tolist())
    here = reduce(np.logical_and, (np.abs(t) < 1e-9 for t in offsets(space, face)))
    outward = -space.comm.sum([space.to_grid(row)[here].sum() for row in slopes])
    return Place(face.tolist(), outward / np.linalg.norm(outward))


def places_to_try(system: System) -> list[Place]:
    """Return the strongest peak and trough of h and of m, and then a place in the bulk."""
    heterogeneity = system.potential
    if heterogeneity is None:
        return []
    space = heterogeneity.space
    places = list[Place]()
    for values in (sign * strength for strength in heterogeneity.maps for sign in (-1, 1)):
        if space.comm.max(values.max(initial=0.0)) > LEAST_FEATURE:
            place = _feature(heterogeneity, values)
            distances = [_distance(heterogeneity, place.site, other.site) for other in places]
            if min(distances, default=np.inf) > APART * heterogeneity.period:
                places.append(place)
    return places + in_the_bulk(heterogeneity)


def in_the_bulk(heterogeneity: Heterogeneity) -> list[Place]:
    """Return the place furthest from the heterogeneity, if that leaves any bulk."""
    if not heterogeneity.has_bulk:
        return []
    reach = FAR * 2 * np.pi * heterogeneity.space.box.lengths.max()
    return [Place(peak_position(heterogeneity.space, -heterogeneity.nearness(reach)).tolist())]


def touches(system: System, heterogeneity: Heterogeneity, change: Array) -> bool:
    """Return whether the nucleus, which is this `change` of the parent, sits on it."""
    values = envelope(system, change)
    at_features, peak = system.space.comm.max(
        [(values * (1 - heterogeneity.bulk)).max(initial=0.0), values.max(initial=0.0)]
    )
    return not heterogeneity.has_bulk or bool(at_features >= CONTACT * peak)
