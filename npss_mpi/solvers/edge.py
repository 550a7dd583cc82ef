"""Edge tracking: a slow but steady way to the rim of the parent's basin.

Bisect along the ray from the parent through a state, for the point beyond which a descent no longer
returns. Let that point descend a little, and bisect along the new ray. It slides down the basin's
rim, toward a saddle that is connected to the parent. It often gets there when following a mode
has lost its way, though not among many shallow minima.
"""

from collections.abc import Callable

from npss_mpi.arrays import Array
from npss_mpi.models.energy import Energy
from npss_mpi.solvers.minimise import minimise

CYCLES = 30
#: The bracket's first width, its last, and the length of a descent, as shares of the ray.
WIDE, NARROW, MOVE = 0.08, 0.02, 0.15


def _rim(returns: Callable[[float], bool]) -> float | None:
    """A factor on the ray just outside the basin, near 1; None if the ray has no such point."""
    inside = returns(1.0)
    near, step = 1.0, 1 + WIDE
    while returns(far := near * step if inside else near / step) == inside:
        near, step = far, step**2
        if step > 20:
            return None
    low, high = sorted((near, far))
    while high > (1 + NARROW) * low:
        middle = (low + high) / 2
        low, high = (middle, high) if returns(middle) else (low, middle)
    return high


def track_edge(
    energy: Energy, parent: Array, ray: Array, returns: Callable[[Array], bool]
) -> Array | None:
    """The lowest state found on the rim, from a start at parent + ray."""
    best, lowest, idle, floor = None, float("inf"), 0, energy.at(parent).energy
    for _ in range(CYCLES):
        if idle == 3:
            break
        factor = _rim(lambda t: returns(parent + t * ray))  # noqa: B023
        if factor is None:
            break
        x = parent + factor * ray
        height = energy.at(x).energy - floor
        idle = 0 if height < 0.98 * lowest else idle + 1
        if height < lowest:
            best, lowest = x.copy(), height
        stride = MOVE / 5 * energy.space.norm(x - parent)
        ray = minimise(energy, x, 0.0, stride=lambda: stride, budget=5).x - parent  # noqa: B023
    return best
