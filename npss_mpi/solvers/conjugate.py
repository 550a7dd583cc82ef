"""Linear systems of the Hessian, by preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.physics.energy import Energy, Operator


def solve(
    energy: Energy,
    hessian: Operator,
    force: Array,
    across: Array,
    tolerance: float,
    budget: int,
    watch: Callable[[], object],
) -> Array | None:
    """Return H⁻¹ force, with both confined to the complement of the orthonormal rows `across`.

    It ends at a residual r with r·Pr under `tolerance`, which is about the error in force·H⁻¹force.
    The result is None if the budget ends first, or if H is not positive there.
    """
    space = energy.space
    residual = force.copy()
    last = np.inf
    solution, direction, work = space.zeros(3)
    for _ in range(budget):
        space.project_out(residual, across)
        energy.preconditioner.apply(residual, out=work)
        space.project_out(energy.constrain(work), across)
        product = space.dot(residual, work)
        if product <= tolerance:
            return np.array(solution)
        direction *= product / last
        direction += work
        hessian(direction, work)
        curvature = space.dot(direction, work)
        if curvature <= 0:
            break
        add_scaled(solution, product / curvature, direction)
        add_scaled(residual, -product / curvature, work)
        last = product
        watch()
    return None
