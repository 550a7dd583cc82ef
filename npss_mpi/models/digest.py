"""A few numbers by which a script's model is known again.

Each is a sum, with pseudo-random weights, over dense samples of one of its functions. A checksum
would not do: the same function, written another way or run on another processor, differs by
round-off.
"""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.model import Model
from npss_mpi.models.scales import scales_of
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import scramble

#: Where the functions are sampled, in the model's scales: most densely near zero, and out to 200.
PLACES = np.sinh(np.linspace(-6, 6, 60_001))


def _tamed(values: Array, unit: float) -> Array:
    """Large values must not drown small ones, and it counts where a function is undefined."""
    return np.nan_to_num(np.arcsinh(values / unit), nan=-1.5, posinf=1.5, neginf=-2.5)


def _sum(values: Array) -> float:
    weights = scramble(np.arange(values.size, dtype=np.uint64)) / 2.0**63 - 1
    return float(weights @ values.ravel() / np.sqrt(values.size))


def digest(model: Model, space: Space | None = None) -> list[float]:
    """With a `space`, the symbol is also taken on every one of its modes."""
    scales = scales_of(model)
    with np.errstate(all="ignore"):
        u, k = scales.amplitude * PLACES, scales.wavenumber * PLACES[len(PLACES) // 2 :]
        found = [
            *np.log([scales.wavenumber, scales.curvature, scales.amplitude]).tolist(),
            _sum(_tamed(model.symbol(k**2), scales.curvature)),
            _sum(_tamed(model.f(u.copy()), scales.energy)),
            _sum(_tamed(model.df(u.copy()), scales.gradient)),
        ]
        if space is not None:
            on_modes = space.multiplier(lambda k2: _tamed(model.symbol(k2), scales.curvature))
            found.append(space.dot(on_modes, space.random(0)) / np.sqrt(space.box.points))
    return found


def first_digest(model: Model) -> list[float]:
    """The seven values that the first releases stored, and that are still compared."""
    points = np.array([0.37, 0.9, 2.3])
    with np.errstate(all="ignore"):
        values = np.nan_to_num([*model.symbol(points), *model.f(points), model.wavenumber])
    return [float(f"{value:.12g}") for value in values]
