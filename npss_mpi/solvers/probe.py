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
from typing import ClassVar

import numpy as np

from npss_mpi.arrays import Array, add_scaled, pieces
from npss_mpi.physics.energy import Energy, Operator

#: The odds that a negative mode goes unseen.
RISK = 1e-3
#: Known modes under this share of the typical curvature join the preconditioner.
VERY_SOFT = 0.01


@dataclass
class ProbeState:
    #: Rounding moves a mode's share of the noise by about 1e-7, which is nothing beside `RISK`.
    stored_as: ClassVar[str] = "f4"
    residual: Array
    direction: Array
    product: float = np.inf  # of the last residual with its preconditioned self
    risk: float = np.inf
    iteration: int = 0
    negative: bool = False  # then `direction` has negative curvature

    @property
    def passed(self) -> bool:
        return self.risk <= RISK and not self.negative

    def share_done(self, dimension: int) -> float:
        """The residual falls about exponentially, from the norm of white noise."""
        return float(1 - np.log(self.risk / RISK) / np.log(np.sqrt(dimension) / RISK))


def start_probe(energy: Energy, unstable: Array, seed: int) -> ProbeState:
    noise = energy.noise(seed)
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
    modes = modes[: max(count, np.count_nonzero(values < VERY_SOFT * energy.typical_curvature))]
    unstable, soft = modes[:count], modes[count:]
    gains = 1 / (np.abs(values[count : len(modes)]) + band)
    residual, direction, work = state.residual, state.direction, np.empty(space.size)
    parts = list(pieces(space.size, 2))  # each sweep does all that it can while a piece is cached
    while not (state.passed or state.negative) and state.iteration < budget:
        energy.preconditioner.apply(residual, out=work)
        local = np.zeros(2 + len(modes))
        for part in parts:
            r, z = residual[part], work[part]
            local += r @ r, r @ z, *(unstable[:, part] @ z), *(soft[:, part] @ r)
        sums = space.comm.sum(local)
        state.risk = float(np.sqrt(sums[0]))
        if state.passed:
            break
        along = sums[2 + count :]
        product = float(sums[1] + along @ (gains * along))
        weights, square = np.append(-sums[2 : 2 + count], gains * along), 0.0
        for part in parts:
            p = direction[part]
            p *= product / state.product
            p += work[part]
            for weight, mode in zip(weights, modes, strict=True):
                add_scaled(p, weight, mode[part])
            square += p @ p
        hessian(direction, work)
        sums = space.comm.sum([direction @ work + band * square, *(unstable @ work)])
        state.iteration += 1
        state.negative = bool(sums[0] <= 0)
        if not state.negative:
            step, state.product = product / sums[0], product
            for part in parts:
                r = residual[part]
                add_scaled(r, -step, work[part])
                add_scaled(r, -step * band, direction[part])
                for overlap, mode in zip(sums[1:], unstable, strict=True):
                    add_scaled(r, step * overlap, mode[part])
        watch()
