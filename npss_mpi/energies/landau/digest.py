"""A few numbers by which a script's model is known again.

Each is a sum, with pseudo-random weights, over dense samples of one of its functions. A checksum
would not do: the same function, written another way or run on another processor, differs by
round-off.
"""

from typing import TYPE_CHECKING

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import scramble

if TYPE_CHECKING:
    from npss_mpi.energies.landau.model import Model

#: Where the functions are sampled, in the model's scales: most densely near zero, and out to 200.
PLACES = np.sinh(np.linspace(-6, 6, 60_001))


def _tamed(values: Array, unit: float) -> Array:
    """Return arcsinh(values/unit), so that large values do not drown small ones.

    Each kind of undefined value becomes a number of its own.
    """
    return np.nan_to_num(np.arcsinh(values / unit), nan=-1.5, posinf=1.5, neginf=-2.5)


def _sum(values: Array) -> float:
    """Return a sum of the values with fixed pseudo-random weights."""
    weights = scramble(np.arange(values.size, dtype=np.uint64)) / 2.0**63 - 1
    return float(weights @ values.ravel() / np.sqrt(values.size))


def digest(model: "Model", space: Space | None) -> list[float]:
    """Return the model's scales, and weighted sums of its symbol, f, f′ and further terms."""
    scales = model.scales
    found = []
    u = scales.amplitude * PLACES
    k = scales.wavenumber * PLACES[len(PLACES) // 2 :]
    with np.errstate(all="ignore"):
        for line in model.sections:
            found += [
                _sum(_tamed(line.symbol(k**2), scales.curvature)),
                _sum(_tamed(line.f(u.copy()), scales.energy)),
                _sum(_tamed(line.df(u.copy()), scales.gradient)),
            ]
            if space is not None:  # the symbol on every one of its modes
                tamed = _tamed(space.multiplier(line.symbol), scales.curvature)
                found.append(space.dot(tamed, space.scalar.random(0)) / np.sqrt(space.box.points))
    for term in model.terms if space else ():
        assert space is not None
        x = space.random(0) * scales.amplitude / np.sqrt(space.box.points)
        total = space.comm.sum(term.evaluate(space, x, space.zeros()))
        found.append(float(_tamed(total, scales.energy)))
    return [*np.log([scales.wavenumber, scales.curvature, scales.amplitude]).tolist(), *found]
