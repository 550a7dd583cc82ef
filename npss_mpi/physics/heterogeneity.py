"""Where a box is not uniform: the impurities and walls of a potential, or a parent's defects."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.space import Space

#: A translation is a symmetry if it changes the maps by under this share of what another does.
KEPT = 1e-6
#: The heterogeneity lies where a map has over this share of its greatest size.
FEATURE = 0.05
#: Its influence reaches about this many periods further.
REACH = 0.4
#: With under this share of the box left over, it is everywhere and there is no bulk.
LEAST_BULK = 0.02
#: Nor is there any if it takes this share of every neighbourhood. A wave's nodes are no bulk.
COVERED = 0.5


class Heterogeneity:
    """The places that break the symmetry of translation, and the bulk between them.

    `datasets` are this rank's blocks of what varies, by their names in states.h5. `best_shift`
    gives the shift of a phase, in fractions of the edges, at which it costs least.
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
        #: Each dataset that is not zero, divided by its greatest size.
        self.maps = [part / n for part, n in zip(datasets.values(), sizes, strict=True) if n]
        #: The translations that are still symmetries, as orthonormal weights of the box's edges.
        self.kept = self._kept()

    def _kept(self) -> Array:
        space = self.space
        gram = np.zeros((self.space.box.dim,) * 2)
        for strength in self.maps:
            slopes = space.derivatives(space.from_grid(strength))
            gram += space.gram(slopes, slopes)
        squares, axes = space.comm.decide(lambda: np.linalg.eigh(gram))
        return np.asarray(axes.T[squares <= KEPT**2 * squares[-1]])

    def _core(self) -> Array:
        return np.asarray(np.max(np.abs(self.maps), axis=0) > FEATURE)

    def share_outside(self, region: Array) -> float:
        """Return the share of the box that lies in this region, and not on the heterogeneity.

        One that is everywhere, as a guiding pattern is, takes nothing away.
        """
        return self.space.share_of(region & ~self._core() if self.has_bulk else region)

    def _cover(self, reach: float) -> tuple[Array, float, float]:
        """Return the share that it takes within this length of each point, its least and most."""
        space = self.space
        smooth = space.from_grid(self._core().astype(float))
        smooth *= space.multiplier(lambda k2: np.exp(-k2 * reach**2 / 2))
        values = space.to_grid(smooth)
        low, high = space.comm.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        return values, -low, high

    def nearness(self, reach: float) -> Array:
        """Return a map from 0 far away to 1 at the heterogeneity, smoothed over this length."""
        values, low, high = self._cover(reach)
        return np.asarray((values - low) / (high - low) if high - low > 1e-12 else 0 * values + 1)

    @cached_property
    def bulk(self) -> Array:
        """A smooth weight on the grid: 0 at the heterogeneity, and 1 in the bulk.

        It is 1 all over if there is no bulk, as under a guiding pattern.
        """
        weight = np.clip(1 - 3 * self.nearness(REACH * self.period), 0, 1)
        _, least_cover, _ = self._cover(REACH * self.period)
        has_bulk = least_cover < COVERED and self.space.share_of(weight > 0.5) > LEAST_BULK
        return np.where(has_bulk, weight, 1.0)

    @property
    def has_bulk(self) -> bool:
        return self.space.share_of(self.bulk < 1) > 0

    def share_of_bulk(self, region: Array) -> float:
        """Return the share of the bulk that lies in this region of the grid."""
        return self.space.share_of(region & (self.bulk > 0.5)) / self.space.share_of(
            self.bulk > 0.5
        )

    def bulk_mean(self, values: Array) -> float:
        """Return the mean of these grid values over the bulk."""
        total, weight = self.space.comm.sum([np.vdot(self.bulk, values), self.bulk.sum()])
        return float(total / weight)
