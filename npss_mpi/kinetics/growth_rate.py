"""κ, the rate at which a state leaves the saddle: minus the negative eigenvalue of MH."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.physics.mobility import Mobility
from npss_mpi.physics.mode_matrices import matrix_function, sandwich, times, transposed
from npss_mpi.physics.preconditioner import FourierPreconditioner
from npss_mpi.physics.system import System
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.monitor import Monitor

#: The residual over the eigenvalue. The error in κ is of its square.
ACCURACY = 3e-3
#: The preconditioner's floor, over the rate at which the unstable mode would grow by itself.
FLOOR = 0.1


def growth_rate(
    system: System, x: Array, mode: Array, mobility: Mobility, budget: int, monitor: Monitor
) -> float:
    """Return κ. `mode` is the unstable mode of H.

    With M = R Rᵀ, MH has the eigenvalues of the symmetric Rᵀ H R.
    """
    space = system.space
    root = mobility.root(system)
    hessian = system.hessian(x)
    image = np.empty_like(x)
    back = transposed(root)

    def operator(vector: Array, out: Array) -> None:
        hessian(times(root, vector), image)
        out[...] = times(back, image)

    hessian(mode, image)
    guess = abs(space.dot(mode, image)) * space.norm(times(back, mode)) ** 2
    stiff = system.stiffness_matrices() + system.typical_curvature * np.eye(len(root))[:, :, None]
    inverse = matrix_function(lambda rate: 1 / (rate + FLOOR * guess), sandwich(back, stiff))
    starts = [times(inverse, times(back, times(stiff, mode))), times(back, mode)]
    scaled = system.preconditioned(FourierPreconditioner(guess, inverse=inverse))
    solver = Lobpcg(scaled, operator, starts, count=1)
    done = solver.converge(lambda values: ACCURACY * np.abs(values), budget, monitor.pulse)
    if not (done and solver.values[0] < 0):
        raise Failure(
            "not_converged",
            "No growth of the nucleus was found under these dynamics. If the box is open and the "
            "dynamics conserve the field, the box may be too small to feed it: set rate.reservoir.",
        )
    return -float(solver.values[0])
