"""What a closed box adds to a barrier.

A nucleus takes up some of the field, and in a closed box the rest pays for that: its chemical
potential shifts by Δμ. To second order the barrier is then higher than the open box's by
V χ Δμ²/2, where χ is the parent's response. That is what the parent would gain at the shifted μ.
"""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.multilevel.basin import Basin
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Budget, Relaxation
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.warnings import RunWarning

#: A cost of over this share of the barrier gets a warning.
NOTABLE = 0.02
#: The parent follows the shift for this many steps, which settles its gain to a few percent.
STEPS = 12


def closure_cost(problem: Problem, basin: Basin, saddle: Array, monitor: Monitor) -> float | None:
    """Return what the closed box adds to the barrier of the coarse `saddle`.

    The result is None if no mean is conserved that could be free.
    """
    closed, parent = basin.levels.coarse, basin.parent
    free = closed.conserving(False)
    if free.conserved == closed.conserved:
        return None
    shift = np.subtract(closed.chemical_potential(saddle), closed.chemical_potential(parent.x))
    shift = shift * np.array(closed.conserved)
    free = free.at_mu(free.mu + shift)
    budget = Budget(STEPS, binding=False)
    before = free.value(parent.x)
    state = Relaxation(parent.x.copy())
    after = relax_phase(free, state, 0.0, monitor, spaces=problem.spaces, budget=budget).point
    return max(before - after.energy, 0.0) * free.space.box.volume


def warnings_of(cost: float | None, barrier: float) -> list[RunWarning]:
    if cost is None or cost <= NOTABLE * barrier:
        return []
    said = f"the closed box makes about {cost / barrier:.0%} of the barrier: the nucleus drains it."
    return [
        RunWarning("closed_box", said, "Leave out domain.L and domain.N for the infinite system.")
    ]
