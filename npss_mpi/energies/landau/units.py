"""The `Scales` of a Landau model, from its symbol and its local curvature f″."""

import numpy as np
from scipy import optimize

from npss_mpi.arrays import Array
from npss_mpi.physics.scales import Function, Scales

#: The curvature scale is at most this many times the curvature of the phases themselves, so that
#: thresholds shrink with it toward a critical point.
WEAK_SEGREGATION = 20
#: But it shrinks no further than this, since the symbol's round-off does not.
WEAKEST = 1e-5


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def symbol_strength(symbol: Function, wavenumber: float, least: float) -> float:
    """Return the size of the symbol's highest power of k, at the wavenumber.

    A symbol that does not grow like a power gets its range around the wavenumber instead.
    """
    square = wavenumber**2
    far = 1e6
    spread = float(np.ptp(symbol(square * np.geomspace(0.25, 4, 41)))) or 1.0
    first, second = symbol(square * far * np.array([1, 4])) - least
    power = np.round(np.log(second / first) / np.log(4), 2)
    strength = float(first / far**power)
    return min(strength, spread) if strength > 1e-3 * spread else spread


def _amplitude(d2f: Function, curvature: float) -> float:
    """Return the field at which the even part of f″ has changed by half of `curvature`."""

    def excess(u: Array) -> Array:
        change = (d2f(u) + d2f(-u)) / 2 - d2f(0 * u)
        return np.asarray(np.nan_to_num(np.abs(change) / curvature, nan=1.0, posinf=1.0) - 0.5)

    trials = np.geomspace(1e-60, 1e60, 1201)
    first = int(np.argmax(excess(trials) > 0))
    if not first:  # f is a parabola or a cubic, and has no amplitude of its own
        return 1.0
    logs = np.log(trials[first - 1 : first + 1] * [0.99, 1.01])  # the root may lie on a trial
    return float(np.exp(optimize.brentq(lambda t: excess(np.exp([t]))[0], *logs, xtol=1e-8)))


def scales_of(d2f: Function, wavenumber: float, least: float, strength: float) -> Scales:
    """Return the scales that f″, and the symbol's `least` value and `strength`, give."""
    with np.errstate(all="ignore"):
        curvatures = d2f(_amplitude(d2f, strength) * np.linspace(-1, 1, 2001))
        # In Landau-Brazovskii these two are |τ| and γ²/2.
        at_zero = abs(curvatures[1000] + least)
        dip = curvatures[1000] - np.nanmin(curvatures)
        of_phases = max(WEAK_SEGREGATION * max(at_zero, dip), WEAKEST * strength)
        curvature = _rounded(min(strength, of_phases))
        return Scales(wavenumber, curvature, _rounded(_amplitude(d2f, curvature)))
