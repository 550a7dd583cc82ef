"""A first guess at the nucleus: the lowest pass among droplets of the target in the parent.

A droplet is parent + w (target − parent), with a window of radius R and wall width ξ,

    w(r) = ½ [tanh((R + r)/ξ) + tanh((R − r)/ξ)].

For R ≫ ξ that is the classical droplet; for R ≪ ξ it is the faint, wide nucleus found next to a
spinodal. Every ξ gives a path from parent to target, so the least over ξ of the greatest energy
over R bounds the barrier from above, and its droplet lies near the saddle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.models.landau import Landau
from npss_mpi.models.nucleus import coordinates

RADIUS_RATIO = 1.3
WIDTH_RATIO = 1.7
DAMPING = 0.7


@dataclass
class Droplet:
    radius: float
    width: float
    energy: float


class Droplets:
    """The droplets centred on `site`, in fractions of the box's edges."""

    def __init__(self, energy: Landau, parent: Array, target: Array, site: Array) -> None:
        self._energy, self._space, self._parent, self.site = energy, energy.space, parent, site
        self._floor = energy.value(parent)
        self._change = self._space.to_grid(target - parent)
        squares = sum(np.square(x, dtype=np.float32) for x in coordinates(self._space, site))
        self._distance = np.sqrt(squares)
        self._reach = float(self._space.team.max(self._distance.max()))

    def change(self, radius: float, width: float) -> Array:
        """w (target − parent)."""

        def values(rows: slice) -> Array:
            r, edge = self._distance[rows] / np.float32(width), np.float32(radius / width)
            return np.asarray(self._change[rows] * (0.5 * (np.tanh(edge + r) + np.tanh(edge - r))))

        return self._space.from_rows(values)

    def _relaxed_energy(self, x: Array) -> float:
        """The energy after one step of descent: a raw wall costs several times too much."""
        step = self._energy.at(x).gradient
        self._energy.precondition(step, shift=self._energy.scale)
        add_scaled(x, -DAMPING, step)
        return self._energy.value(x)

    def _pass(self, radius: float, width: float, watch: Callable[[], object]) -> Droplet:
        """The droplet of most energy for this width, searched from `radius`."""
        known: dict[int, float] = {}

        def height(n: int) -> float:
            if n not in known:
                x = self.change(radius * RADIUS_RATIO**n, width)
                known[n] = self._relaxed_energy(np.add(x, self._parent, out=x))
                watch()
            return known[n]

        n = 0
        while height(n) < self._floor and n > -40:  # beyond the pass, whichever way that slopes
            n -= 1
        step = 1 if not n and height(1) > height(0) else -1
        while height(n + step) > height(n) and n > -40:
            if radius * RADIUS_RATIO**n > self._reach + 3 * width:
                break
            n += step
        low, middle, high = height(n - 1), height(n), height(n + 1)
        bend = low - 2 * middle + high
        offset = float(np.clip((low - high) / (2 * bend), -1, 1)) if bend < 0 else 0.0
        top = middle + offset * (high - low) / 2 + offset**2 * bend / 2
        return Droplet(radius * RADIUS_RATIO ** (n + offset), width, top)

    def critical(self, width: float | None, watch: Callable[[], object]) -> Droplet:
        """The lowest pass, over all widths unless one is given."""
        period = 2 * np.pi / self._energy.model.wavenumber
        best = self._pass(min(2 * period, self._reach / 2), width or period, watch)
        for ratio in () if width else (WIDTH_RATIO, 1 / WIDTH_RATIO):
            start = best
            while period / 4 < best.width * ratio < self._reach / 2:
                trial = self._pass(best.radius, best.width * ratio, watch)
                if trial.energy >= best.energy:
                    break
                best = trial
            if best is not start:
                break
        return best
