"""Polynomials of a field, in as few passes over its values as can be."""

import ctypes
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from npss_mpi import compiler
from npss_mpi.arrays import Array, add_scaled
from npss_mpi.errors import InputError

#: Fewer values than this are not worth compiled code.
COMPILED_FROM = 4096


@cache
def _quartic_library(real_bytes: int) -> Any:
    library = compiler.load(Path(__file__).with_suffix(".c"), real_bytes)
    if library:
        address = ctypes.c_void_p
        size = ctypes.c_ssize_t
        number = ctypes.c_double
        library.quartic_sum_and_slope.argtypes = (address, size, address)
        library.quartic_sum.argtypes = (address, address, number, size, address)
        library.quartic_sum_and_slope.restype = library.quartic_sum.restype = number
    return library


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

    def _compiled_for(self, *arrays: Array) -> Any:
        """Return the library of polynomial.c if it is built and can take these arrays."""
        first = arrays[0]
        fit = all(u.flags.c_contiguous and u.dtype == first.dtype for u in arrays)
        if len(self.coefficients) == 5 and first.size >= COMPILED_FROM and fit:
            return _quartic_library(first.itemsize)
        return None

    def sum(self, u: Array, step: Array | None = None, share: float = 0.0) -> float:
        """Return the polynomial's sum over the values u + share · step."""
        step = u if step is None else step
        code = self._compiled_for(u, step)
        if code:
            arguments = u.ctypes.data, step.ctypes.data, share, u.size, self.coefficients.tobytes()
            return float(self.coefficients[0] * u.size + code.quartic_sum(*arguments))
        return float(self(u + share * step if share else u).sum())

    def sum_and_slope(self, u: Array) -> float:
        """Return a quartic's sum over a contiguous `u`, and replace `u` by the slope there.

        Both come from the one array u², in half the passes that Horner's rule takes.
        """
        c = self.coefficients.tolist()
        u = u.reshape(-1)
        code = self._compiled_for(u)
        if code:
            rest = code.quartic_sum_and_slope(u.ctypes.data, u.size, self.coefficients.tobytes())
            return float(c[0] * u.size + rest)
        square = u * u
        total = c[0] * u.size + c[2] * (u @ u) + c[3] * (u @ square) + c[4] * (square @ square)
        if c[1]:
            total += c[1] * u.sum()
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
        """Return the real roots, ascending."""
        roots = polynomial.polyroots(self.coefficients)
        return np.sort(roots.real[np.abs(roots.imag) <= 1e-9 * np.abs(roots)])


def default_wavenumber(symbol: Polynomial, local: Polynomial) -> float:
    """Return the |k| at which D is least, if that is not zero.

    Else return the inverse correlation length of the uniform state nearest to u = 0, or of u = 0.
    """
    squares = symbol.derivative().roots()
    if (squares > 0).any():
        squares = squares[squares > 0]
        heights = symbol(squares)
        sizes = np.abs(symbol.coefficients * squares[0] ** np.arange(len(symbol.coefficients)))
        return float(np.sqrt(squares[np.argmax(heights <= heights.min() + 1e-9 * sizes.max())]))
    uniform = Polynomial(polynomial.polyadd(local.coefficients, [0, 0, symbol.coefficients[0] / 2]))
    states = uniform.derivative().roots()
    bend = uniform.derivative().derivative()
    nearest = min(states[bend(states) > 0], key=abs, default=0.0)
    rise = Polynomial([-abs(float(bend(np.array(nearest)))), *symbol.coefficients[1:]])
    square = rise.roots().max(initial=0.0)
    if not square > 0:
        raise InputError("model.symbol has no minimum at k > 0. Give model.wavenumber.")
    return float(np.sqrt(square))
