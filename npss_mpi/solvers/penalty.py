"""The energy plus a penalty on its slope along one direction, which makes a saddle a minimum.

    Φ(x) = E(x) + <v, ∇E(x)>² / |λ|,  with λ = <v, H v> < 0.

At the saddle the Hessian of Φ is H + 2 (H v)(H v)ᵀ/|λ|, which has no negative eigenvalue for any
such v, however far it is from the unstable mode. So a minimiser can follow a long, bending valley
on Φ, where a descent across a fixed v would leak over the barrier. It costs a Hessian product more
per step.
"""

import numpy as np

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.physics.energy import Energy, Modified


class PenalisedEnergy(Modified):
    def __init__(self, energy: Energy, direction: Array, curvature: float) -> None:
        super().__init__(energy)
        self._direction = direction
        self._weight = 1 / abs(curvature)
        self._image = np.empty(self.space.size)

    def evaluate(self, x: Array, gradient: Array) -> float:
        share = self._energy.evaluate(x, gradient)
        slope = self.space.dot(self._direction, gradient)
        self._energy.hessian(x)(self._direction, self._image)
        add_scaled(gradient, 2 * self._weight * slope, self._image)
        return share + self._weight * slope**2 / self.space.comm.size
