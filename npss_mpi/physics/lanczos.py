"""Lanczos' steps on a symmetric operator A, and the Gauss quadrature that they give.

Over white noise z, the mean of z·log(A) z is ln det A. See Ubaru, Chen and Saad, "Fast estimation
of tr(f(A)) via stochastic Lanczos quadrature".
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.physics.energy import Operator
from npss_mpi.spectral.vectors import Vectors

#: The Krylov space is exhausted once a new direction is this short.
EXHAUSTED = 1e-12


class Lanczos:
    """The iteration that starts from the vector `z`."""

    def __init__(self, space: Vectors, operator: Operator, z: Array) -> None:
        self._space = space
        self._operator = operator
        self._square = space.dot(z, z)
        self._last = z / self._square**0.5
        self._before, self._image = space.zeros(2)
        self._diagonal: list[float] = []
        self._off_diagonal = [0.0]
        #: The least Ritz value so far, which bounds A's lowest eigenvalue from above.
        self.lowest = np.inf

    def _step(self) -> None:
        image = self._image
        self._operator(self._last, image)
        add_scaled(image, -self._off_diagonal[-1], self._before)
        self._diagonal.append(self._space.dot(image, self._last))
        add_scaled(image, -self._diagonal[-1], self._last)
        self._off_diagonal.append(self._space.norm(image))
        image /= max(self._off_diagonal[-1], EXHAUSTED)
        self._before, self._last, self._image = self._last, image, self._before

    def after(self, steps: int) -> tuple[Array, Array]:
        """Return the Ritz values and their quadrature weights after this many steps in all."""
        while len(self._diagonal) < steps:
            if self._diagonal and self._off_diagonal[-1] < EXHAUSTED:
                break
            self._step()
        values, vectors = eigh_tridiagonal(self._diagonal, self._off_diagonal[1:-1])
        self.lowest = float(values[0])
        return values, vectors[0] ** 2

    def log_form(self, steps: int) -> float:
        """Return z·log|A| z after this many steps in all. Each takes one product with A."""
        values, weights = self.after(steps)
        return self._square * float(weights @ np.log(np.abs(values)))
