"""Time steps of du/dt = −M δF/δu + noise, by the second-order exponential Runge-Kutta method of
Cox and Matthews, "Exponential time differencing for stiff systems".

The gradient is split into L u, with L = D + σ, and the rest. The linear part and its noise are
integrated exactly, so the short waves have their equilibrium variance at any step.
"""

import numpy as np
from scipy.special import exprel

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Point
from npss_mpi.physics.mode_matrices import matrix_function, sandwich, times, transposed
from npss_mpi.physics.system import System


def _second(z: Array) -> Array:
    """Return (exp(−z) − 1 + z)/z², which is ½ at zero."""
    safe = np.where(z > 1e-4, z, 1.0)
    return np.where(z > 1e-4, (1 - exprel(-safe)) / safe, 0.5 - z / 6)


class Exponential:
    """Steps of length `dt`. `root` has the mode matrices R of M = R Rᵀ, and `shift` is σ."""

    def __init__(self, system: System, root: Array, shift: float, dt: float, kT: float) -> None:
        self._system, self.dt = system, dt
        self._linear = system.stiffness_matrices() + shift * np.eye(len(root))[:, :, None]
        rates = dt * sandwich(transposed(root), self._linear)
        self._first = dt * sandwich(root, matrix_function(lambda z: exprel(-z), rates))
        self._second = dt * sandwich(root, matrix_function(_second, rates))
        variance = 2 * dt * kT / system.space.box.volume
        self._noise = None
        if kT:
            widths = matrix_function(lambda z: np.sqrt(variance * exprel(-2 * z)), rates)
            self._noise = np.einsum("abk,bck->ack", root, widths, order="C")

    def step(self, point: Point, stream: int) -> tuple[Array, Array, Array]:
        """Return the next state, the first-order move, and the correction to that.

        The noise depends on its `stream` alone.
        """
        system = self._system
        move = -times(self._first, point.gradient)
        if self._noise is not None:
            move += times(self._noise, system.space.random(stream))
        x = point.x + move
        force = np.empty_like(move)
        system.evaluate(x, force)
        force -= point.gradient
        force -= times(self._linear, move)
        correction = times(self._second, force)
        x -= correction
        return x, move, correction
