"""What the waves beyond a grid would add to ln det H_parent − ln |det H_saddle|.

They are far shorter than anything in the states, and so feel only the local curvature V(x) = f″.
With G = 1/(D + mean V) and W = V − mean V, each state's ln det gains the integral over those waves
and over the box of tr(G W) − tr(G W G W)/2. If D grows only as k², the first term diverges. It is
then taken in dimensional regularisation, less its pole (MS-bar). If it diverges with any other
power, as where D tends to a constant, nothing is added: the rate is that of the grid.
"""

from collections.abc import Callable

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.capabilities import ShortWaves
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.directions import spread_directions

#: Directions and radii of the quadrature.
DIRECTIONS, RADII = 600, 24
#: The symbol's growth is read this many times further out than the grid reaches.
FAR = 1e4
#: Two powers of k are the same within this.
SAME_POWER = 0.05
#: The error is put at these shares of the first term's remainder and of the second term.
UNCERTAIN = (0.02, 0.1)

#: The means of V and of V ⊗ V over the box.
Moments = tuple[Array, Array]


def _spread(moments: Moments, around: Array) -> Array:
    """Return the mean of W ⊗ W, where W = V − `around`."""
    mixed = np.multiply.outer(moments[0], around)
    return np.asarray(
        moments[1] - mixed - mixed.transpose(2, 3, 0, 1) + np.multiply.outer(around, around)
    )


def short_waves(
    symbol: Callable[[Array], Array], box: Box, parent: Moments, saddle: Moments, scale: float
) -> ShortWaves:
    """Return what the waves beyond the box's grid add to the ratio of the determinants.

    `symbol` gives mode matrices for wavevectors in columns. `scale` is MS-bar's wavenumber.
    """
    dim = box.dim
    mean = parent[0]
    directions = spread_directions(dim, DIRECTIONS)
    rims = (np.array(box.shape) / 2 / np.maximum(np.abs(directions @ box.edges.T), 1e-12)).min(
        axis=1
    )

    def green(radii: Array) -> Array:
        return np.asarray(np.linalg.inv(symbol((radii[:, None] * directions).T).T + mean))

    # G tends to tail/k², where tail is zero unless D grows as slowly as k².
    far, further = (green(n * FAR * rims) * ((n * FAR * rims) ** 2)[:, None, None] for n in (1, 2))
    with np.errstate(all="ignore"):
        power = 2 - np.log2(np.abs(further).max() / np.abs(far).max())  # D grows as k to this
    if power < dim + SAME_POWER and abs(power - 2) > SAME_POWER:
        return ShortWaves(0.0, 0.0, diverges=True, is_renormalised=False)
    tail = np.where(np.abs(further) > 0.9 * np.abs(far), further, 0.0)
    first, second = np.zeros_like(mean), np.zeros_like(parent[1])
    for node, weight in zip(*np.polynomial.legendre.leggauss(RADII), strict=True):
        radii = 2 * rims / (node + 1)
        g = green(radii)
        shells = weight * radii**dim / (node + 1)
        first += np.einsum("n,nab", shells, g - tail / (radii**2 + scale**2)[:, None, None])
        second += np.einsum("n,nab,ncd->bcda", shells, g, g)
    inside = (
        np.log1p((rims / scale) ** 2) / 2 if dim == 2 else rims + scale * np.arctan(scale / rims)
    )
    measure = box.volume / len(rims) / (2 * np.pi if dim == 2 else 2 * np.pi**2)
    change = measure * (saddle[0] - mean)
    linear, pole = float(np.sum(first * change)), float(np.einsum("n,nab,ab", inside, tail, change))
    square = measure * float(np.sum(second * (_spread(saddle, mean) - _spread(parent, mean)))) / 2
    error = float(np.hypot(UNCERTAIN[0] * linear, UNCERTAIN[1] * square))
    return ShortWaves(pole - linear + square, error, bool(tail.any()))
