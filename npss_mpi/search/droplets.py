"""A first guess at the nucleus, and the droplet estimate of the barrier.

A droplet of the target in the parent is parent + w (target − parent), with a window of radius R and
wall width ξ,

    w(r) = ½ [tanh((R + r)/ξ) + tanh((R − r)/ξ)].

For R ≫ ξ that is the classical droplet; for R ≪ ξ it is the faint, wide nucleus found next to a
spinodal. Every ξ gives a path from parent to target, so the least over ξ of the greatest energy
over R bounds the barrier from above. That is the droplet estimate, and its droplet lies near the
saddle.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import optimize

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.physics.system import System
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.positions import coordinates
from npss_mpi.structure.places import Place

#: The scan first varies the radius by this factor, and the width by its square.
SCAN_RATIO = 1.3
#: SciPy's limit on a step of that scan, from the last place but one. At 1 it could not advance.
SCAN_REACH = 2.0
#: The scan starts at a radius of this many periods, which is a usual nucleus.
FIRST_RADIUS = 2.0
#: It ends at this many, since next to a spinodal the radius only sets the amplitude.
LEAST_RADIUS = 1e-4
#: No wall is thinner than this many periods, which a grid that holds the phases can carry.
THINNEST_WALL = 0.25
#: A raw wall costs several times too much, so each droplet first descends by this share of its
#: preconditioned gradient.
DAMPING = 0.7
#: A droplet's gradient may be off by about this share, where that saves work.
ROUGH = 0.1
#: A wobbled droplet's radius varies with direction by about this share.
WOBBLE = 0.12


@dataclass
class Window:
    site: list[float]  # in fractions of the box's edges
    radius: float
    width: float
    height: float | None = (
        None  # the droplet estimate per volume, if the window was found by a scan
    )


def _summit(height: Callable[[float], float], start: float, step: float) -> tuple[float, float]:
    """Return the place and the height of a maximum near `start`, roughly, from few values."""
    known: dict[float, float] = {}

    def depth(place: float) -> float:
        known[place] = height(place)
        return -known[place]

    with suppress(RuntimeError):  # it has run into a plateau, at the end of the range
        places = optimize.bracket(depth, start, start + step, grow_limit=SCAN_REACH, maxiter=20)[:3]
        parabola = np.polynomial.Polynomial.fit(places, [known[p] for p in places], 2)
        (top,) = parabola.deriv().roots()
        return float(top), float(parabola(top))
    return max(known.items(), key=lambda item: item[1])


class Droplets:
    """The droplets on `site`. With `axes`, only those count in the distance: one makes slabs.

    With a `wobble`, which is a seed, they are not quite round, so that no symmetry holds them.
    On the `face` of a wall, they keep to its outer side.
    """

    def __init__(
        self,
        system: System,
        parent: Array,
        target: Array,
        site: list[float],
        wobble: int | None = None,
        axes: list[int] | None = None,
        face: Place | None = None,
    ) -> None:
        self._system = system
        self._space = system.space
        self._parent = parent
        self.site = site
        self._change = self._space.to_grid(target - parent)
        if face is not None and face.normal is not None:
            around = coordinates(self._space, np.array(face.site))
            height = sum(n * x for n, x in zip(face.normal, around, strict=True))
            self._change *= (1 + np.tanh(height / (THINNEST_WALL * system.scales.period) + 2)) / 2
        position = [x.astype(np.float32) for x in coordinates(self._space, np.array(site), axes)]
        self._distance = np.sqrt(sum(x * x for x in position), dtype=np.float32)
        if wobble is not None:
            away = [x / np.maximum(self._distance, np.float32(1e-30)) for x in position]
            terms = [*away, *(a * b for a, b in combinations_with_replacement(away, 2))]
            weights = WOBBLE * np.random.default_rng(wobble).normal(size=len(terms))
            self._distance *= np.exp(
                sum(w * t for w, t in zip(weights.tolist(), terms, strict=True))
            )
        self._distance = np.broadcast_to(self._distance, extent(self._space.block))
        #: The largest distance in the box.
        self.reach = float(self._space.comm.max(self._distance.max(initial=0.0)))

    def change(self, radius: float, width: float) -> Array:
        """Return w (target − parent), for the window of this radius and width."""

        def window(rows: slice) -> Array:
            r = self._distance[rows] / np.float32(width)
            edge = np.float32(radius / width)
            return np.asarray(0.5 * (np.tanh(edge + r) + np.tanh(edge - r)))

        return self._system.constrain(self._space.from_grid(self._change, window))

    def relaxed_energy(self, radius: float, width: float) -> float:
        """Return the droplet's energy after one step of descent."""
        system = self._system
        x = self.change(radius, width)
        x += self._parent
        system.allow_error(ROUGH * system.scales.curvature * self._space.norm(x - self._parent))
        raw = system.at(x)
        step = np.empty_like(x)
        system.preconditioner.apply(raw.gradient, system.typical_curvature, step)
        add_scaled(x, -DAMPING, step)
        promised = DAMPING * self._space.dot(raw.gradient, step)
        system.allow_error(ROUGH * raw.residual)
        relaxed = system.value(x)
        if relaxed <= raw.energy:
            return relaxed
        # In a stiff target the step overshoots, and the parabola's minimum stands for it.
        return raw.energy - promised**2 / (4 * (relaxed - raw.energy + promised))

    def critical(self, floor: float, width: float | None, watch: Callable[[], object]) -> Window:
        """Return the window of the droplet estimate, over all widths or for this one.

        Its height is measured from the parent's energy `floor`.
        """
        period = self._system.scales.period
        tops = list[Window]()

        @cache
        def height(radius: float, width: float) -> float:
            watch()
            return self.relaxed_energy(radius, width) - floor

        @cache
        def top_of(width: float) -> float:
            radius = tops[-1].radius if tops else min(FIRST_RADIUS * period, self.reach / 2)
            least = LEAST_RADIUS * period
            most = self.reach + 3 * width
            while height(radius, width) < 0 and radius > least:  # beyond the top
                radius /= SCAN_RATIO

            def scaled(log: float) -> float:
                return float(np.clip(radius * np.exp(log), least, most))

            log, top = _summit(lambda t: height(scaled(t), width), 0.0, -np.log(SCAN_RATIO))
            tops.append(Window(self.site, scaled(log), width, top))
            return top

        def of_log_width(log: float) -> float:
            widest = max(self.reach / 2, period)
            return -top_of(float(np.clip(period * np.exp(log), THINNEST_WALL * period, widest)))

        if width is None:
            _summit(of_log_width, 0.0, -2 * np.log(SCAN_RATIO))
        else:
            top_of(width)
        return min(tops, key=lambda window: window.height or 0.0)
