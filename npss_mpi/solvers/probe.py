"""A randomised proof that the Hessian has no further negative eigenvalue.

A Ritz value is only an upper bound, so no eigensolver shows that nothing lies below it. Conjugate
gradients do. Solve A y = b, with A = H + band on the complement of the known unstable modes and b
white noise. While every step meets positive curvature, the residual is b times a polynomial in the
preconditioned A whose roots are all positive, and which is 1 at 0: it cannot shrink a mode of
negative or zero curvature. That mode's share of b is a standard normal number. So if the residual's
norm falls to ε, either no such mode exists or that number was under ε, which has odds below ε.

By the Courant-Fischer theorem the conclusion needs no accuracy of the known modes, and it holds for
any positive definite preconditioner.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, add_combination, add_scaled, pieces
from npss_mpi.models.energy import Energy, Operator

#: The odds that a negative mode goes unseen.
RISK = 1e-3


@dataclass
class ProbeState:
    residual: Array
    direction: Array
    product: float = np.inf  # of the last residual with its preconditioned self
    risk: float = np.inf
    iteration: int = 0
    negative: bool = False  # then `direction` has negative curvature

    @property
    def passed(self) -> bool:
        return self.risk <= RISK and not self.negative


def start_probe(energy: Energy, unstable: Array, seed: int) -> ProbeState:
    noise = energy.space.random(seed)
    energy.space.project_out(noise, unstable)
    return ProbeState(noise, np.zeros_like(noise))


def run_probe(
    energy: Energy,
    hessian: Operator,
    state: ProbeState,
    modes: Array,
    values: Array,
    band: float,
    budget: int,
    watch: Callable[[], object] = lambda: None,
) -> None:
    """Advance `state` until it passes, meets curvature below −band, or has spent the budget.

    `modes` are orthonormal, with the ascending Rayleigh quotients `values`. Those below −band are
    the known unstable ones; very soft ones join the preconditioner.
    """
    space = energy.space
    count = int(np.count_nonzero(values < -band))
    modes = modes[: max(count, np.count_nonzero(values < 0.01 * energy.scale))]
    unstable, soft = modes[:count], modes[count:]
    gains = 1 / (np.abs(values[count : len(modes)]) + band)
    residual, direction, work = state.residual, state.direction, np.empty(space.size)
    while not (state.passed or state.negative) and state.iteration < budget:
        np.copyto(work, residual)
        energy.precondition(work)
        local = [residual @ residual, residual @ work, *(unstable @ work), *(soft @ residual)]
        sums = space.team.sum(local)
        state.risk = float(np.sqrt(sums[0]))
        if state.passed:
            break
        along = sums[2 + count :]
        product = float(sums[1] + along @ (gains * along))
        for part in pieces(space.size):
            np.add(product / state.product * direction[part], work[part], out=direction[part])
        add_combination(direction, np.append(-sums[2 : 2 + count], gains * along), modes)
        hessian(direction, work)
        add_scaled(work, band, direction)
        sums = space.team.sum([direction @ work, *(unstable @ work)])
        state.iteration += 1
        state.negative = bool(sums[0] <= 0)
        if not state.negative:
            add_combination(work, -sums[1:], unstable)
            add_scaled(residual, -product / sums[0], work)
            state.product = product
        watch()
