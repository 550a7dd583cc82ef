"""A Landau model discretised by the Fourier pseudo-spectral method."""

import math

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.energy import Energy, Operator
from npss_mpi.models.model import Function, Model, Polynomial, least_stiffness
from npss_mpi.models.phonons import Phonons
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import principal_axes


class Landau(Energy):
    """Gradient D û + F f'(u) and Hessian D + F f''(u) F⁻¹, on fields of zero mean."""

    space: Space

    def __init__(self, model: Model, space: Space, scale: float = 0.1) -> None:
        self.model, self.space = model, space
        self.symbol = space.multiplier(model.symbol)
        self.phonons: Phonons | None = None
        self._least = least_stiffness(model)
        self.set_scale(scale)

    def set_scale(self, scale: float) -> None:
        """Precondition with 1/(D + σ), where D is measured from its least value."""
        self.scale = scale
        self._inverse = np.subtract(self.symbol, self._least, dtype=np.float32)
        np.abs(self._inverse, out=self._inverse)
        self._inverse += scale
        np.reciprocal(self._inverse, out=self._inverse)

    def scale_to(self, x: Array) -> None:
        """Precondition for relaxing the phase `x`."""
        self.set_scale(max(self.mean_curvature(x), 1e-3))

    def evaluate(self, x: Array, gradient: Array) -> float:
        f, sums = self.model.f, []

        def local(u: Array, _: slice) -> None:
            if isinstance(f, Polynomial) and len(f.coefficients) == 5:
                sums.append(f.sum_and_slope(u))
            else:
                sums.append(f(u).sum())
                u[...] = self.model.df(u)

        quadratic = self.space.transform.apply(x, local, gradient, self.symbol)
        return quadratic / 2 + math.fsum(sums) / self.space.box.points

    def value(self, x: Array) -> float:
        """The energy alone, at half the transforms."""
        return self._mean(self.model.f, x) + self.space.dot(x, self.symbol * x) / 2

    def _mean(self, function: Function, x: Array) -> float:
        sums = []
        self.space.transform.read(x, lambda u, _: sums.append(function(u).sum()))
        return float(self.space.team.sum(math.fsum(sums))) / self.space.box.points

    def hessian(self, x: Array) -> Operator:
        transform, symbol = self.space.transform, self.symbol
        curvature = np.empty(extent(self.space.block))
        transform.read(x, lambda u, rows: np.copyto(curvature[rows], self.model.d2f(u)))

        def local(v: Array, rows: slice) -> None:
            v *= curvature[rows]

        return lambda vector, out: transform.apply(vector, local, out, symbol)

    def precondition(self, vector: Array, shift: float = 0.0) -> None:
        if self.phonons is None:
            vector *= self._inverse
        else:
            correction = self.phonons.correction(vector, shift)
            vector *= self._inverse
            self.phonons.add(vector, correction)

    def linear_part(self) -> Array:
        return np.asarray(self.symbol + self.model.d2f(np.zeros(1))[0])

    def translations(self, x: Array) -> Array:
        slopes = self.space.derivatives(x)  # along lamellae that is only noise
        gram = self.space.gram(slopes, slopes)
        return np.asarray(self.space.team.decide(lambda: principal_axes(gram)) @ slopes)

    def mean_curvature(self, x: Array) -> float:
        """The curvature along a plane wave of the preferred length, on average."""
        return self._mean(self.model.d2f, x) + self._least
