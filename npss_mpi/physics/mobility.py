"""The dynamics du/dt = −M δF/δu. M is a constant for a field that relaxes, as in Allen-Cahn's
equation, and −M₀Δ for one that is conserved, as in Cahn-Hilliard's."""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.mode_matrices import diagonal_matrices
from npss_mpi.physics.system import System

#: Averaged over the wavevectors that k = 0 stands for, 1/k² is about that of this share of the
#: box's least wavenumber.
LONGEST_WAVE = 1 / 3


@dataclass
class Mobility:
    """The mobility of each of the user's fields, and whether its dynamics conserve it.

    With a `reservoir`, a conserved field's mean diffuses in from around an open box.
    """

    values: list[float]
    conserved: list[bool]
    reservoir: bool = False

    def root(self, system: System) -> Array:
        """Return mode matrices R, with M = R Rᵀ."""
        space = system.space
        squares = space.multiplier(lambda k2: k2)
        if self.reservoir and space.holds_origin:
            squares[0] = (LONGEST_WAVE / space.box.lengths.max()) ** 2
        factors = np.where(np.array(self.conserved)[:, None], squares, 1.0)
        users_root = diagonal_matrices(np.sqrt(np.array(self.values)[:, None] * factors))
        unmixing = np.linalg.inv(system.theory.mixing)
        columns = np.einsum("ab,bck->cak", unmixing, users_root, order="C")
        system.constrain(columns.reshape(len(columns), -1))
        return np.asarray(columns.swapaxes(0, 1))
