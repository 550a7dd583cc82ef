"""An external potential, on this rank's block of the grid."""

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.physics.heterogeneity import Heterogeneity
from npss_mpi.spectral.positions import shift_of_peak
from npss_mpi.spectral.space import Space

#: A potential's background, or its variation, is ignored under this share of its size.
NEGLIGIBLE = 1e-12


def subtract_background(values: Array, space: Space) -> float:
    """Remove, in place, a potential's constant background, and return it."""
    low, high = space.comm.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    background = float(np.clip(0.0, -low, high))
    size = max(abs(low), abs(high))
    if high + low <= NEGLIGIBLE * size:
        values[...] = background
    elif abs(background) < NEGLIGIBLE * size:
        return 0.0
    values -= background
    return background


class Potential:
    """The term h(x) u + m(x) u²/2 in the first field."""

    def __init__(self, space: Space, linear: Array, quadratic: Array, period: float) -> None:
        self._space = space
        self.linear = linear
        self.quadratic = quadratic
        datasets = {"/potential/linear": linear, "/potential/quadratic": quadratic}
        self.heterogeneity = Heterogeneity(space, datasets, period, self._best_shift)

    def force(self, u: Array, rows: slice) -> Array:
        """Return h + m u, for the values in these rows of the block."""
        return np.asarray(self.linear[rows] + self.quadratic[rows] * u)

    def total(self, u: Array, rows: slice) -> float:
        """Return the sum of h u + m u²/2 over the values in these rows."""
        return float(np.vdot(u, self.linear[rows] + self.quadratic[rows] * u / 2))

    def _best_shift(self, x: Array) -> Array:
        """Return the shift of the phase `x` that minimises this term, by cross-correlation."""
        space = self._space.scalar
        u = space.to_grid(self._space.first(x))
        spectrum = complex_view(space.zeros())
        for part, values in ((self.linear, u), (self.quadratic, u * u / 2)):
            ours, theirs = (complex_view(space.from_grid(v)) for v in (part, values))
            spectrum -= ours * theirs.conj()
        return shift_of_peak(space, spectrum)
