"""z·log(A) z for a positive definite A, by the Gauss quadrature that Lanczos' steps give.

Over white noise z, its mean is ln det A. See Ubaru, Chen and Saad, "Fast estimation of tr(f(A))
via stochastic Lanczos quadrature".
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.physics.energy import Operator
from npss_mpi.spectral.vectors import Vectors

#: The Krylov space is exhausted once a new direction is this short.
EXHAUSTED = 1e-12


class LogForm:
    def __init__(self, space: Vectors, operator: Operator, z: Array) -> None:
        self._space, self._operator, self._square = space, operator, space.dot(z, z)
        self._last, self._before, self._image = z / self._square**0.5, *space.zeros(2)
        self._diagonal: list[float] = []
        self._beside = [0.0]
        #: The least node so far, which bounds A's lowest eigenvalue from above.
        self.lowest = np.inf

    def after(self, steps: int) -> float:
        """The value after this many steps in all. Each takes one product with A."""
        while len(self._diagonal) < steps and not (self._diagonal and self._beside[-1] < EXHAUSTED):
            image = self._image
            self._operator(self._last, image)
            add_scaled(image, -self._beside[-1], self._before)
            self._diagonal.append(self._space.dot(image, self._last))
            add_scaled(image, -self._diagonal[-1], self._last)
            self._beside.append(self._space.norm(image))
            image /= max(self._beside[-1], EXHAUSTED)
            self._before, self._last, self._image = self._last, image, self._before
        nodes, vectors = eigh_tridiagonal(self._diagonal, self._beside[1:-1])
        self.lowest = float(nodes[0])
        return self._square * float(vectors[0] ** 2 @ np.log(np.abs(nodes)))
