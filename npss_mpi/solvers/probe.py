"""A randomised proof that the Hessian has no further negative eigenvalue.

A Ritz value is only an upper bound, so no eigensolver shows that nothing lies below it. Conjugate
gradients do. Solve A y = b, with A = H + band on the complement of the known unstable modes and b
white noise. While every step meets positive curvature, the residual is b times a polynomial in the
preconditioned A whose roots are all positive, and which is 1 at 0: it cannot shrink a mode of
negative or zero curvature. That mode's share of b is a standard normal number. So if the residual's
norm falls to ε, either no such mode exists or that number was under ε, which has odds below ε.

By the Courant-Fischer theorem the conclusion needs no accuracy of the known modes, and it holds for
any positive definite preconditioner.

It also holds for any positive step lengths, so rounding enters in two ways only. The Hessian is off
by up to a known amount, which is taken off the band. And each step adds errors to the residual,
which no later step amplifies more than it does b; one mode's share of them is added to ε.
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
#: Entries in a piece of a sweep. With fewer, its two dozen calls cost more than their work.
SWEEP = 1 << 16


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
    blur: float = 0.0  # one mode's share of the rounding errors so far, which `risk` includes

    @property
    def passed(self) -> bool:
        return self.risk <= RISK and not self.negative

    @property
    def failed(self) -> bool:
        """Whether it has met negative curvature, or has too much rounding error to pass."""
        return self.negative or self.blur > RISK / 2

    def share_done(self, dimension: int) -> float:
        """Return the share of the work that is done. The residual falls about exponentially."""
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
    rounding: float = 0.0,
) -> None:
    """Advance `state` until it passes, fails, or has spent the budget.

    `modes` are orthonormal, with the ascending Rayleigh quotients `values`. Those below −band are
    the known unstable ones; very soft ones join the preconditioner. `rounding` is the Hessian's
    error.
    """
    space = energy.space
    count = int(np.count_nonzero(values < -band))
    modes = modes[: max(count, np.count_nonzero(values < VERY_SOFT * energy.typical_curvature))]
    gains = 1 / (np.abs(values[count : len(modes)]) + band)
    modes, residual, direction = map(space.converted, (modes, state.residual, state.direction))
    state.residual = residual
    state.direction = direction
    work = np.empty_like(residual)
    unstable = modes[:count]
    band = band - rounding
    # Each sweep does all that it can while a piece is cached.
    parts = list(pieces(space.size, longest=SWEEP))
    while not (state.passed or state.failed) and state.iteration < budget:
        energy.preconditioner.apply(residual, out=work)
        local = np.zeros(2 + count + len(modes))
        for part in parts:
            r = residual[part]
            z = work[part]
            local += r @ r, r @ z, *(unstable[:, part] @ z), *(modes[:, part] @ r)
        (square, product), leaked, left, along = np.split(
            space.comm.sum(local), [2, 2 + count, 2 + 2 * count]
        )
        state.risk = float(np.sqrt(square)) + state.blur
        if state.passed:
            break
        product = float(product + along @ (gains * along))
        weights = np.append(-leaked, gains * along)
        square = 0.0
        for part in parts:
            p = direction[part]
            p *= product / state.product
            p += work[part]
            for weight, mode in zip(weights, modes, strict=True):
                add_scaled(p, weight, mode[part])
            square += float(p @ p)
        hessian(direction, work)
        local = np.array([band * square, square, *[0.0] * count])
        for part in parts:
            local[0] += direction[part] @ work[part]
            local[2:] += unstable[:, part] @ work[part]
        curvature, square, *overlaps = space.comm.sum(local)
        state.iteration += 1
        state.negative = bool(curvature <= 0)
        if not state.negative:
            step = product / curvature
            state.product = product
            error = rounding * step * np.sqrt(square / space.dimension)
            state.blur = float(np.hypot(state.blur, error))
            for part in parts:
                r = residual[part]
                add_scaled(r, -step, work[part])
                add_scaled(r, -step * band, direction[part])
                for weight, mode in zip(step * np.array(overlaps) - left, unstable, strict=True):
                    add_scaled(r, weight, mode[part])
        watch()
