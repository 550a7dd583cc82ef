"""The dislocations of stripes or hexagons: the points around which a wave's phase winds.

In three dimensions they are lines along z, and are located in the plane z = 0.
"""

import math
import operator
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

#: A wave is made of the modes within these shares of its wavenumber: along it, and across it.
#: Stripes have no other wave to keep apart from, and a wider band resolves a tight pair in them.
ALONG, ACROSS, ACROSS_STRIPES = 0.8, 0.6, 1.4
#: In hexagons two waves wind around each dislocation, at points within this many periods.
ONE_CORE = 1.2
#: A state with more windings than this is a glass, and they are not listed.
MOST = 64
#: The corners of a grid's cell, in their order around it.
CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))


@dataclass
class Dislocations:
    sites: list[list[float]]  # in fractions of the edges
    #: If there are two: how many periods they are apart, across the first wave's planes and along.
    separation: list[float] | None = None

    @property
    def distance(self) -> float | None:
        return None if self.separation is None else math.hypot(*self.separation)

    def __str__(self) -> str:
        if self.distance is not None:
            return f"2 dislocations, {self.distance:.1f} periods apart"
        return f"{len(self.sites) or 'no'} dislocation{'' if len(self.sites) == 1 else 's'}"


def _windings(space: Space, u: Array, wave: Array, width: float) -> list[list[float]]:
    """Return the middle of each cell of the grid around which this wave's phase winds."""
    box = space.box

    def weights(sign: int) -> Array:
        def near(indices: Array) -> Array:
            shares = (box.basis @ indices).T / np.linalg.norm(wave)
            along = shares @ wave / np.linalg.norm(wave)
            across = (shares**2).sum(axis=1) - along**2
            return np.asarray(np.exp(-(((along - sign) / ALONG) ** 4) - (across / width**2) ** 2))

        return space.per_mode(near)

    ours, opposite = weights(1), weights(-1)
    parts = [complex_view(u) * factor for factor in (ours + opposite, -1j * (ours - opposite))]

    def phase_at(corner: tuple[int, int]) -> Array:
        """A shift in Fourier space gives the neighbours, which other ranks may hold."""
        shift = -np.append(corner, [0] * (box.dim - 2)) / box.shape
        real, imaginary = (space.to_grid(space.shifted(p.view(u.dtype), shift)) for p in parts)
        angles = np.arctan2(imaginary, real)
        return np.asarray(angles if box.dim == 2 else angles[..., 0])

    steps = np.diff([phase_at(corner) for corner in CORNERS], axis=0)
    turns = np.rint(((steps + np.pi) % (2 * np.pi) - np.pi).sum(axis=0) / (2 * np.pi))
    cells = np.argwhere(turns)[: MOST + 1] + [part.start for part in space.block[:2]]
    sites = np.pad((cells + 0.5) / box.shape[:2], ((0, 0), (0, box.dim - 2))).tolist()
    return sorted(space.comm.merge(sites, operator.add))


def _between(box: Box, first: Array, second: Array) -> Array:
    """Return the shortest vector from one site to another."""
    return np.asarray(2 * np.pi * ((second - first + 0.5) % 1 - 0.5) @ box.edges)


def find_dislocations(space: Space, x: Array, waves: Array) -> Dislocations | None:
    """Return those of a state whose perfect phase has these wavevectors (rows).

    The result is None if there are too many to count.
    """
    box = space.box
    wavenumber = float(np.linalg.norm(waves[0]))
    period = 2 * np.pi / wavenumber
    cores: list[Array] = []
    for wave in waves:
        sites = _windings(
            space.scalar, space.first(x), wave, ACROSS if len(waves) > 1 else ACROSS_STRIPES
        )
        if len(sites) > MOST:
            return None
        unmatched = list(cores)
        for site in np.array(sites):
            distances = [np.linalg.norm(_between(box, core, site)) for core in unmatched]
            if min(distances, default=np.inf) < ONE_CORE * period:
                del unmatched[int(np.argmin(distances))]
            else:
                cores.append(site)
    found = Dislocations([core.tolist() for core in cores])
    if len(cores) == 2:
        apart = _between(box, *cores) / period
        across = apart @ waves[0] / wavenumber
        along = np.linalg.norm(apart - across * waves[0] / wavenumber)
        found.separation = [round(abs(float(across)), 2), round(float(along), 2)]
    return found
