"""Descent to the local minimum of the basin that a state lies in."""

from collections.abc import Callable

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Objective, Point
from npss_mpi.solvers.lbfgs import Lbfgs

#: The longest step by default, as a share of the state's norm.
STRIDE = 0.05
#: An energy this many energy scales below zero has no minimum.
RUNAWAY = 1e14


def has_run_away(energy: Objective, point: Point) -> bool:
    return point.energy < -RUNAWAY * energy.scales.energy


def minimise(
    energy: Objective,
    x: Array,
    tolerance: float,
    *,
    stride: Callable[[], float] | None = None,
    budget: int = 5000,
    memory: int = 8,
    watch: Callable[[Point], object] = lambda _: None,
) -> Point:
    """Return the point that L-BFGS reaches from `x`, which is used as a buffer.

    Steps are at most `stride()` long, since a long one can jump into another basin. It ends at the
    tolerance, at the budget, at round-off, once it has run away, or when `watch` returns True.
    """
    tolerance = energy.accuracy.attainable(tolerance)
    point = energy.at(x)
    if point.residual <= tolerance:
        return point
    longest = STRIDE * (energy.space.norm(x) or STRIDE * energy.scales.amplitude)
    solver = Lbfgs(energy, memory)
    solver.begin(point, energy.space.no_vectors())
    for _ in range(budget):
        moved = solver.step(longest if stride is None else stride())
        if (
            not moved
            or has_run_away(energy, point)
            or watch(point) is True
            or point.residual <= tolerance
        ):
            break
    return point
