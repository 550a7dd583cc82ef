"""Polynomials of a field, in as few passes over its values as can be."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from npss_mpi.arrays import Array, add_scaled


class Polynomial:
    """c[0] + c[1] u + c[2] u² + ..., by Horner's rule with a single temporary."""

    def __init__(self, coefficients: Sequence[float] | Array) -> None:
        self.coefficients = np.array(coefficients, float)

    def __call__(self, u: Array) -> Array:
        *lower, top = self.coefficients.tolist()
        if not lower:
            return np.full(np.shape(u), top)
        value = top * u
        for power in reversed(range(len(lower))):
            if lower[power]:
                value += lower[power]
            if power:
                value *= u
        return np.asarray(value)

    def sum_and_slope(self, u: Array) -> float:
        """A quartic's sum over a contiguous `u`, which is replaced by the derivative there.

        Both come from the one array u², in half the passes that Horner's rule takes.
        """
        c, u = self.coefficients.tolist(), u.reshape(-1)
        square = u * u
        total = c[0] * u.size + c[2] * (u @ u) + c[3] * (u @ square) + c[4] * (square @ square)
        total += c[1] and c[1] * u.sum()
        square *= 4 * c[4]
        add_scaled(square, 3 * c[3], u)
        square += 2 * c[2]
        u *= square
        if c[1]:
            u += c[1]
        return float(total)

    def derivative(self) -> "Polynomial":
        return Polynomial(polynomial.polyder(self.coefficients))

    def roots(self) -> Array:
        """The real ones, ascending."""
        roots = polynomial.polyroots(self.coefficients)
        return np.sort(roots.real[np.abs(roots.imag) <= 1e-9 * np.abs(roots)])
