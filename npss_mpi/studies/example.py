"""Section 4.3 of the paper: NPSS on a function of two variables, with the paper's settings."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.energies.example import Example
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.npss import Npss
from npss_mpi.solvers.search import Goal, Origin, SearchState
from npss_mpi.solvers.steppers import SemiImplicit

BETA = ZETA = 0.01
RENEW_BELOW = 0.05
KICK = 0.01


def run_example(budget: int = 100_000) -> tuple[Npss, Array]:
    """Return the finished search, and a row of x, y and stage for each of its states."""
    energy = Example()
    minimum = minimise(energy, np.array([-1.0, 0.0]), 1e-12)
    matrix = np.eye(2)
    hessian = energy.hessian(minimum.x)
    for row in matrix:
        hessian(row.copy(), row)
    values, vectors = np.linalg.eigh(matrix)
    null = vectors.T[values < RENEW_BELOW]
    ascent = vectors.T[values >= RENEW_BELOW][:1]
    ascent *= -np.sign(ascent @ minimum.x)  # toward the other basin, not up the outer wall
    state = SearchState(minimum.x + KICK * ascent[0], ascent, null, energy.space.no_vectors())
    origin = Origin(minimum.x, minimum.energy)
    search = Npss(
        SemiImplicit(energy, BETA, ZETA), origin, Goal(1e-7, band=1e-5), state, RENEW_BELOW
    )
    track = [(*minimum.x, 1)]
    while not search.converged and state.iteration < budget:
        search.step()
        track.append((*state.x, state.stage))
    return search, np.array(track)
