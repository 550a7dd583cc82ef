"""The Chebyshev series that stands for a block's contour, so that there are no contour steps.

A propagator obeys dq/ds = −H q, with H = −Δ + w. If H's spectrum is mapped onto [−1, 1] as Ĥ, and
a is the block's length times half that spectrum's width, then up to a constant factor

    q(s) = Σ_j c_j(s) T_j(Ĥ) q(0),    c_j(s) = (2 − δ_j0) (−1)^j exp(−a s) I_j(a s),

where s runs from 0 to 1 along the block. The density needs the integral of q(s) q†(1 − s), which
is a quadratic form in the terms of the two series. Its matrix has a low rank, so only a few
combinations of the terms are needed.
"""

import ctypes
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from scipy.special import ive, roots_legendre

from npss_mpi import compiler
from npss_mpi.arrays import Array

#: Smaller coefficients are left out.
NEGLIGIBLE = 1e-13
#: The spectrum's width is rounded up to a power of this, so that a series serves many fields.
WIDTH_STEP = 1.03


@cache
def _library(real_bytes: int) -> ctypes.CDLL | None:
    found = compiler.load(Path(__file__).with_suffix(".c"), real_bytes)
    if found is not None:
        found.weighted_sums.argtypes = (*[ctypes.c_void_p] * 3, *[ctypes.c_ssize_t] * 3)
    return found


def weighted_sums(weights: Array, terms: Array) -> Array:
    """Return a sum of the terms for each row of weights."""
    code = _library(terms.itemsize)
    if code is None:
        return np.tensordot(weights, terms, axes=1)
    weights, terms = np.ascontiguousarray(weights, terms.dtype), np.ascontiguousarray(terms)
    sums = np.empty((len(weights), *terms.shape[1:]), terms.dtype)
    addresses = (array.ctypes.data for array in (weights, terms, sums))
    code.weighted_sums(*addresses, *weights.shape, terms[0].size)
    return sums


@dataclass(frozen=True)
class Series:
    a: float
    #: Weights of the terms: a row for each combination that the density needs, and last q(1).
    combinations: Array
    #: The density is the sum of these times each combination of q, times the same one of q†.
    weights: Array

    @property
    def length(self) -> int:
        return int(self.combinations.shape[1])

    def truncated(self, error: float) -> "Series":
        """Return the shorter series that gives even a linear response to this relative error."""
        # The derivative of T_j grows as j².
        growth = np.maximum(np.arange(self.length) ** 2 / self.a, 1)
        length = max(np.count_nonzero(np.abs(self.combinations[-1]) * growth > error), 2)
        rank = np.count_nonzero(np.abs(self.weights) > error * np.abs(self.weights[0]) / 10)
        return Series(self.a, self.combinations[[*range(rank), -1], :length], self.weights[:rank])

    def sums(self, terms: Array) -> tuple[Array, Array]:
        """Return the combinations of these terms that the density needs, and q(1)."""
        weights = self.combinations.astype(terms.dtype)
        # In single precision, what rounding takes from q(1)'s weights would bias the energy.
        weights = np.vstack([weights, self.combinations[-1] - weights[-1]], dtype=terms.dtype)
        sums = weighted_sums(weights, terms)
        return sums[:-2], np.add(sums[-2], sums[-1], dtype=float)


def _coefficients(a: float, count: int, s: Array) -> Array:
    """Return c_j(s), with a row for each of these places."""
    j = np.arange(count)
    return np.asarray(np.where(j, 2, 1) * (-1.0) ** j * ive(j, a * s[:, None]))


@lru_cache(256)
def _series(power: int) -> Series:
    a = WIDTH_STEP**power
    # The coefficients fall at least as exp(−j²/2a), once j is a few times √a.
    most = int(20 + 9 * np.sqrt(a))
    (at_end,) = _coefficients(a, most, np.ones(1))
    count = max(int(np.count_nonzero(np.abs(at_end) > NEGLIGIBLE)), 2)
    nodes, shares = roots_legendre(count + 10)
    along = _coefficients(a, count, (nodes + 1) / 2)
    weights, axes = np.linalg.eigh((shares[:, None] / 2 * along).T @ along[::-1])
    order = np.argsort(-np.abs(weights))[: np.count_nonzero(np.abs(weights) > NEGLIGIBLE / 10)]
    return Series(a, np.vstack([axes.T[order], at_end[:count]]), weights[order])


def series_for(a: float) -> Series:
    """Return a series whose own `a` is at least this one."""
    return _series(int(np.ceil(np.log(a) / np.log(WIDTH_STEP))))
