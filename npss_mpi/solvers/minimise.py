"""Descent to the local minimum of the basin that a state lies in."""

from collections.abc import Callable

from npss_mpi.arrays import Array
from npss_mpi.models.energy import Energy, Point
from npss_mpi.solvers.lbfgs import Lbfgs


def minimise(
    energy: Energy,
    x: Array,
    tolerance: float,
    *,
    stride: Callable[[], float] | None = None,
    budget: int = 5000,
    memory: int = 8,
    watch: Callable[[Point], object] = lambda _: None,
) -> Point:
    """L-BFGS with steps of at most `stride()`, since a long one can jump into another basin.

    The default is a twentieth of the state's norm. It ends at the tolerance, at the budget, at
    round-off, or when `watch` returns True: the point's residual tells which. The array `x` is
    used as a buffer.
    """
    point = energy.at(x)
    if point.residual <= tolerance:
        return point
    longest = 0.05 * energy.space.norm(x)
    solver = Lbfgs(energy, memory)
    solver.begin(point, energy.space.no_vectors())
    for _ in range(budget):
        moved = solver.step(longest if stride is None else stride())
        if not moved or watch(point) is True or point.residual <= tolerance:
            break
    return point
