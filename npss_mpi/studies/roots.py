"""Where a quantity changes sign along a parameter, if it exists only in part of the range.

A difference of two phases' energies is such a quantity. It has no value where either phase has
ended, and it may jump where one turns into another structure. Neither place is a root.
"""

from collections.abc import Callable
from functools import cache

from scipy import optimize

#: None where it does not exist.
Quantity = Callable[[float], float | None]

#: At a root the quantity is under this share of its size at the bracket's ends. Else it jumps.
VANISHED = 1e-3


class _Gap(Exception):
    """The quantity does not exist at this place."""

    def __init__(self, place: float) -> None:
        self.place = place


def last_positive(quantity: Quantity, inside: float, outside: float, resolution: float) -> float:
    """Return the place between these at which the quantity stops being positive, or existing."""
    while abs(outside - inside) > resolution:
        middle = (inside + outside) / 2
        if (quantity(middle) or 0) > 0:
            inside = middle
        else:
            outside = middle
    return (inside + outside) / 2


def _before_its_end(
    quantity: Quantity, inside: float, outside: float, tolerance: float, resolution: float
) -> float | None:
    """Return a root between a place at which the quantity exists and one where it does not."""
    sign = quantity(inside) or 0.0
    while abs(outside - inside) > resolution:
        middle = (inside + outside) / 2
        value = quantity(middle)
        if value is None:
            outside = middle
        elif value * sign > 0:
            inside = middle
        else:
            return _root(quantity, inside, middle, tolerance, resolution)
    return None


def _root(
    quantity: Quantity, a: float, b: float, tolerance: float, resolution: float
) -> float | None:
    def existing(place: float) -> float:
        value = quantity(place)
        if value is None:
            raise _Gap(place)
        return value

    first, second = quantity(a), quantity(b)
    if first is None and second is None:
        return None
    if first is None or second is None:
        inside, outside = (b, a) if first is None else (a, b)
        return _before_its_end(quantity, inside, outside, tolerance, resolution)
    if first * second > 0:
        return None
    try:
        found = float(optimize.brentq(existing, a, b, xtol=tolerance))
        return found if abs(existing(found)) <= VANISHED * abs(first - second) else None
    except _Gap as gap:
        sides = (_before_its_end(quantity, end, gap.place, tolerance, resolution) for end in (a, b))
        return next((root for root in sides if root is not None), None)


def find_root(
    quantity: Quantity, ends: tuple[float, float], tolerance: float, resolution: float
) -> float | None:
    """Return a place between the `ends` at which the quantity passes through zero, or None.

    The root has this `tolerance`. One within the `resolution` of where the quantity ends may be
    missed.
    """
    return _root(cache(quantity), *ends, tolerance, resolution)
