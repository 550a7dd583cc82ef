"""Where a box is not the same everywhere: its impurities and walls, and the bulk between them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.space import Space

#: A translation is kept if it changes the features by under this share of what another does.
KEPT = 1e-6
#: The features are where a map has over this share of its greatest size.
FEATURE = 0.05
#: They reach about this many periods further.
REACH = 0.4
#: With under this share of the box left over, the features are everywhere and there is no bulk.
LEAST_BULK = 0.02


class Features:
    """`datasets` are this rank's blocks of what varies, by their names in states.h5.

    `best_shift` gives the shift of a phase, in fractions of the edges, at which it costs least.
    """

    def __init__(
        self,
        space: Space,
        datasets: dict[str, Array],
        period: float,
        best_shift: Callable[[Array], Array],
    ) -> None:
        self.space, self.datasets = space.scalar, datasets
        self.period, self.best_shift = period, best_shift
        sizes = space.comm.max([np.abs(part).max(initial=0.0) for part in datasets.values()])
        #: Each of those that is not zero, over its greatest size.
        self.maps = [part / n for part, n in zip(datasets.values(), sizes, strict=True) if n]
        #: Orthonormal rows that weigh the edges' derivatives: the translations that are left.
        self.kept = self._kept()

    def _kept(self) -> Array:
        space, gram = self.space, np.zeros((self.space.box.dim,) * 2)
        for strength in self.maps:
            slopes = space.derivatives(space.from_grid(strength))
            gram += space.gram(slopes, slopes)
        squares, axes = space.comm.decide(lambda: np.linalg.eigh(gram))
        return np.asarray(axes.T[squares <= KEPT**2 * squares[-1]])

    def nearness(self, reach: float) -> Array:
        """On the grid, from 0 far from the features to 1 at them, smoothed over this length."""
        space = self.space
        inside = np.max(np.abs(self.maps), axis=0) > FEATURE
        smooth = space.from_grid(inside.astype(float))
        smooth *= space.multiplier(lambda k2: np.exp(-k2 * reach**2 / 2))
        values = space.to_grid(smooth)
        low, high = space.comm.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        return np.asarray((values + low) / (high + low) if high + low > 1e-12 else 0 * values + 1)

    @cached_property
    def bulk(self) -> Array:
        """On the grid, a smooth weight: 0 at the features and 1 away from them."""
        weight = np.clip(1 - 3 * self.nearness(REACH * self.period), 0, 1)
        return np.where(self.space.share_of(weight > 0.5) > LEAST_BULK, weight, 1.0)

    @property
    def has_bulk(self) -> bool:
        return self.space.share_of(self.bulk < 1) > 0

    def share_of_bulk(self, region: Array) -> float:
        return self.space.share_of(region & (self.bulk > 0.5)) / self.space.share_of(
            self.bulk > 0.5
        )

    def bulk_mean(self, values: Array) -> float:
        total, weight = self.space.comm.sum([np.vdot(self.bulk, values), self.bulk.sum()])
        return float(total / weight)
