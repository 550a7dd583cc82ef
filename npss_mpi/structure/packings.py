"""Packings of spheres: their cells and sites, and the waves that those give."""

from collections.abc import Callable

import numpy as np

from npss_mpi.arrays import Array

#: Waves are weighted by a Gaussian of this width about the wavenumber, and count from this share
#: of the strongest one's amplitude on. No more than the third number do.
SHELL, STRONG, MOST_WAVES = 0.17, 0.25, 150

Symmetry = Callable[[float, float, float], tuple[float, float, float]]


def main_waves(basis: Array, sites: Array) -> tuple[Array, Array]:
    """Return the modes (rows) near the wavenumber with a large structure factor, and amplitudes."""
    reach = np.ceil(2 * np.linalg.norm(np.linalg.inv(basis), axis=0)).astype(int)
    modes = np.indices((2 * reach + 1).tolist()).reshape(len(reach), -1).T - reach
    modes = modes[len(modes) // 2 + 1 :]  # one of each pair
    factors = np.exp(-2j * np.pi * modes @ sites.T).mean(axis=1).round(12)
    gaps = (np.linalg.norm(modes @ basis, axis=1) - 1) ** 2
    amplitudes = factors * np.exp(-gaps / (2 * SHELL**2))
    order = np.argsort(-np.abs(amplitudes).round(12), kind="stable")[:MOST_WAVES]
    order = order[np.abs(amplitudes[order]) > STRONG * np.abs(amplitudes).max()]
    return modes[order], amplitudes[order] / np.abs(amplitudes).max()


def _orbits(sites: list[tuple[float, float, float]], *generators: Symmetry) -> Array:
    """Return all the sites that a space group makes of one site of each kind."""
    found: list[Array] = []
    waiting = list(sites)
    while waiting:
        site = np.array(waiting.pop()) % 1
        if not any(np.abs((site - known + 0.5) % 1 - 0.5).max() < 1e-6 for known in found):
            found.append(site)
            waiting += [generator(*site) for generator in generators]
    return np.array(found)


def _inversion(x: float, y: float, z: float) -> tuple[float, float, float]:
    return -x, -y, -z


def _hexagonal(a: float, c: float, sites: list[tuple[float, float, float]]) -> tuple[Array, Array]:
    """Return the edges and the sites of a packing in the space group P6₃/mmc."""
    edges = np.array([(a, 0, 0), (-a / 2, a * np.sqrt(3) / 2, 0), (0, 0, c)]) / (2 * np.pi)
    screw: Symmetry = lambda x, y, z: (x - y, x, z + 0.5)  # noqa: E731
    return edges, _orbits(sites, screw, lambda x, y, z: (y, x, -z), _inversion)


# Each is the cell's edges, as rows in units of 2π at a wavenumber of 1, and its sites. The edges
# are only where a relaxation starts.
HCP = _hexagonal(7.9, 12.9, [(1 / 3, 2 / 3, 1 / 4)])
#: That of MgZn₂.
C14 = _hexagonal(14.8, 24.1, [(1 / 3, 2 / 3, 0.063), (0, 0, 0), (0.83, 0.66, 1 / 4)])
#: That of MgCu₂, in Fd-3m with the origin on a centre of inversion.
C15 = (
    np.eye(3) * 21 / (2 * np.pi),
    _orbits(
        [(1 / 8, 1 / 8, 1 / 8), (1 / 2, 1 / 2, 1 / 2)],
        lambda x, y, z: (x, y + 0.5, z + 0.5),
        lambda x, y, z: (y, z, x),
        lambda x, y, z: (0.25 - x, 0.25 - y, z),
        _inversion,
    ),
)
#: Thirty sites of five kinds, in P4₂/mnm.
SIGMA = (
    np.diag([27.4, 27.4, 14.4]) / (2 * np.pi),
    _orbits(
        [(0, 0, 0), (0.399, 0.399, 0), (0.464, 0.131, 0), (0.741, 0.066, 0), (0.183, 0.183, 0.251)],
        lambda x, y, z: (0.5 - y, 0.5 + x, 0.5 + z),
        lambda x, y, z: (y, x, z),
        _inversion,
    ),
)
