"""The energy along straight segments between states.

A polynomial energy is a polynomial along a segment, so a few values give it exactly. The highest
point of a polyline is then a proof that the barrier between its ends is no higher. Any other
energy is sampled, and interpolated.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Energy

#: The degree of the interpolant for an energy that is no polynomial.
SAMPLED_DEGREE = 6


@dataclass
class Profile:
    """Heights above a floor, at `places` that count images from 0.

    They include every image and every extremum between two, so the height is monotonic from one
    place to the next.
    """

    places: list[float]
    heights: list[float]

    @property
    def top(self) -> float:
        return max(self.heights)

    @property
    def top_place(self) -> float:
        return self.places[int(np.argmax(self.heights))]

    def of_images(self) -> list[float]:
        return [h for p, h in zip(self.places, self.heights, strict=True) if p.is_integer()]


def point_at(images: list[Array], place: float) -> Array:
    """Return the state at this place on the polyline, where places count images from 0."""
    i = min(int(place), len(images) - 2)
    point = images[i + 1] - images[i]
    point *= place - i
    point += images[i]
    return np.asarray(point)


def profile(
    energy: Energy, images: Iterable[Array], floor: float, watch: Callable[[], object]
) -> Profile:
    """Return the profile of the polyline through the `images`, of which two are kept at a time."""
    degree = energy.degree or SAMPLED_DEGREE
    found = Profile([], [])
    nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2
    for number, energies in enumerate(energy.along(images, nodes[1:])):
        values = [*found.heights[-1:], *(value - floor for value in energies)]
        for t, extremum in (
            energy.space.comm.decide(partial(_extrema, nodes, values)) if number else []
        ):
            found.places.append(number - 1 + t)
            found.heights.append(extremum)
        found.places.append(float(number))
        found.heights.append(values[-1])
        watch()
    return found


def _extrema(nodes: Array, values: list[float]) -> list[tuple[float, float]]:
    """Return the place and height of each extremum of the polynomial through these values."""
    curve = Polynomial.fit(nodes, values, len(nodes) - 1)
    roots = curve.deriv().roots()
    inside = np.sort(
        roots.real[(np.abs(roots.imag) < 1e-9) & (np.abs(roots.real - 0.5) < 0.499999)]
    )
    return [(float(t), float(curve(t))) for t in inside]
