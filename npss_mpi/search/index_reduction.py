"""Finding a saddle's further unstable modes, and stepping off along them.

A symmetric start often ends on the wrong lattice site, at a saddle of index 2 whose barrier differs
in the fourth digit. A step along the second mode, and a climb from there, lead to one of index 1.
"""

import numpy as np

from npss_mpi.arrays import Array, add_scaled, stack
from npss_mpi.physics.system import System
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import SearchState
from npss_mpi.spectral.space import Space
from npss_mpi.structure.spectra import slides_of

#: The search gives up after this many steps off saddles of higher index.
MOST_SLIDES = 12
#: Eigensolver iterations spent on the sliding modes. The certificate finds any that they miss.
SLIDE_LOOK = 20
#: A curvature of this many zero bands below zero is negative beyond doubt.
CLEARLY = 3
#: The weight of each stable sliding mode in the step. It breaks the symmetries that the unstable
#: one keeps.
ADMIXTURE = 0.1


def step_down(
    space: Space, x: Array, parent: Array, along: Array, modes: Array, step: float
) -> SearchState:
    """Return a start one `step` beside the saddle `x`, with the `modes` still to be climbed."""
    x = x.copy()
    add_scaled(x, step * space.norm(x - parent) / space.norm(along), along)
    return SearchState.near_saddle(x, modes.copy(), step)


def find_slide(
    system: System, state: SearchState, parent: Array, band: float, monitor: Monitor
) -> Array | None:
    """Return a direction in which the nucleus slides downhill along the lattice, if one shows."""
    space = system.space
    if not (space.modulation(parent) or system.potential):
        return None
    known = space.orthonormal(stack([state.modes, system.generators(state.x)], space.size))
    slides = slides_of(system, state.x, state.modes[0], parent)
    rounded = system.rough()
    band = max(band, rounded.accuracy.hessian / CLEARLY)
    solver = Lobpcg(rounded, rounded.hessian(state.x), slides, rounded.space.converted(known))

    def decided() -> bool:
        monitor.pulse()
        return bool(solver.values[0] < -CLEARLY * band)

    solver.converge(np.abs, SLIDE_LOOK, decided)
    if solver.values[0] >= -band:
        return None
    weights = np.where(solver.values < -band, 1.0, ADMIXTURE)
    return np.asarray(weights / np.sqrt(1 + np.arange(len(weights))) @ solver.vectors)
