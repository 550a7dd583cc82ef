"""The ensemble: which fields keep their mean, and which exchange it with a reservoir."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from npss_mpi.arrays import Array


@dataclass(frozen=True)
class Ensemble:
    """For each field the reservoir's chemical potential, or None if its mean stays at zero.

    A single entry stands for all fields.
    """

    potentials: tuple[float | None, ...]

    @classmethod
    def at(cls, mu: ArrayLike, conserved: ArrayLike = False) -> "Ensemble":
        """Return the ensemble at the chemical potentials `mu`, but for the `conserved` fields."""
        values, flags = np.broadcast_arrays(np.atleast_1d(mu), np.atleast_1d(conserved))
        if flags.all():
            return CLOSED
        pairs = zip(values, flags, strict=True)
        return cls(tuple(None if is_conserved else float(value) for value, is_conserved in pairs))

    @property
    def conserved(self) -> Array:
        """For each field, whether its mean stays at zero."""
        return np.array([value is None for value in self.potentials])

    @property
    def mu(self) -> Array:
        """The chemical potentials, with zero for a conserved field."""
        return np.array([value or 0.0 for value in self.potentials])

    @property
    def is_closed(self) -> bool:
        """Whether every mean is conserved: the canonical ensemble."""
        return bool(self.conserved.all())

    @property
    def is_open(self) -> bool:
        """Whether no mean is conserved: the grand canonical ensemble."""
        return not self.conserved.any()


CLOSED = Ensemble((None,))
