"""A model's own units, in which every threshold of the package is stated.

Multiplying the energy density by a, the field by b and lengths by c changes no physics, but it
multiplies curvatures by a/b² and gradients by a/b. The scales here change in the same way, so a
threshold that is a pure number times them means the same in any units. For the Landau-Brazovskii
model as it is usually written, all three are 1 unless the segregation is very weak.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array

#: Single precision has the range for scales that lie within this factor of 1.
SINGLE_RANGE = 1e6

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Scales:
    wavenumber: float = 1.0
    curvature: float = 1.0  # of the energy density, as the Hessian's eigenvalues are
    amplitude: float = 1.0  # of the field

    @property
    def period(self) -> float:
        return 2 * np.pi / self.wavenumber

    @property
    def gradient(self) -> float:
        return self.curvature * self.amplitude

    @property
    def energy(self) -> float:
        return self.curvature * self.amplitude**2

    @property
    def low_precision(self) -> type[np.floating]:
        """The precision of work that needs few digits: single, if it has the range."""
        is_moderate = np.abs(np.log([self.amplitude, self.curvature])).max() <= np.log(SINGLE_RANGE)
        return np.float32 if is_moderate else np.float64
