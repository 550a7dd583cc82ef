"""Descent to the local minimum of the basin that a state lies in."""

from collections.abc import Callable

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Objective, Point
from npss_mpi.solvers.lbfgs import LOOSE, Lbfgs

#: The longest step by default, as a share of the state's norm.
STRIDE = 0.05
#: An energy this many energy scales below zero has no minimum.
RUNAWAY = 1e14
#: The gradient of an estimate may be off by this many gradient scales.
ESTIMATE_ERROR = 1e-6


def has_run_away(energy: Objective, point: Point) -> bool:
    return point.energy < -RUNAWAY * energy.scales.energy


def energy_after_one_step(energy: Objective, x: Array) -> float:
    """Return E − ½ g·Pg, the energy once the state has yielded to the gradient g."""
    energy.allow_error(ESTIMATE_ERROR * energy.scales.gradient)
    point = energy.at(x)
    step = point.gradient.copy()
    energy.preconditioner.apply(step)
    return point.energy - energy.space.dot(step, point.gradient) / 2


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
    energy.allow_error(LOOSE * tolerance)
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
