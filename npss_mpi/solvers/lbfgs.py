"""Preconditioned L-BFGS across a set of fixed directions.

It estimates the inverse Hessian from the last few steps, and so needs gradients only. SciPy's
manual describes it under `fmin_l_bfgs_b`, but that cannot take a distributed inner product. Here
the two-loop recursion runs on stored inner products, so a step takes a fixed number of Allreduces
however long the memory.

The direction is built in single precision, which halves the memory and its traffic, and in the
model's own units, so that nothing underflows. States, energies and gradients are double, and the
answer does not feel it. In extreme units the direction is double too: see `Scales.low_precision`.
"""

import numpy as np
from scipy.linalg import solve_triangular

from npss_mpi.arrays import Array, add_combination, pieces
from npss_mpi.physics.energy import Objective, Point

#: Relative energy differences below this are too near round-off to judge a step; its slope does.
ENERGY_NOISE = 1e-11
#: So are those below this share of the energy's terms, which may cancel.
TERM_NOISE = 1e-14
#: A step must gain this share of what its slope promises (Armijo's condition), and is learnt from
#: only if the slope rises by this share along it.
SUFFICIENT = 1e-4
#: A failed step is shortened to a parabola's minimum within these shares, at most this often.
SHORTENING, BACKTRACKS = (0.05, 0.6), 8
#: A step's gradient may be off by this share of the last one, where that saves work.
LOOSE = 0.1


class Lbfgs:
    """Lowers a `Point` in place. The memory outlives changes of the point and the directions."""

    def __init__(self, energy: Objective, memory: int = 12) -> None:
        self._energy, self._comm = energy, energy.space.comm
        size, units = energy.space.size, energy.scales
        self._units = units
        self._steps = np.empty((memory, size), units.low_precision)
        self._changes = np.empty((memory, size), units.low_precision)
        self._products = np.zeros((memory, memory))  # steps[i] · changes[j], for i not after j
        self._order: list[int] = []  # the slots in use, oldest first
        self._across, self._spare, self._direction = np.empty((3, size), units.low_precision)
        self._trial = Point(np.empty(size), np.empty(size), 0.0, 0.0)
        #: The gradient's components along the fixed directions, and the norm of the rest.
        self.slopes: Array = np.empty(0)
        self.rest = 0.0

    def begin(self, point: Point, fixed: Array, energy: Objective | None = None) -> None:
        """Take up `point`, to move it orthogonally to the orthonormal rows of `fixed`.

        `energy` replaces the last one, if it is much like it.
        """
        self._point, self._fixed, self._energy = point, fixed, energy or self._energy
        self._fixed_single = fixed.astype(self._units.low_precision)
        sums = self._comm.sum(np.append(fixed @ point.gradient, point.x @ point.x))
        self.slopes, self._noise = sums[:-1], TERM_NOISE * self._energy.typical_curvature * sums[-1]
        self._noise += 2 * self._energy.accuracy.energy
        self._to_single(point.gradient, self._across)
        self._project()

    def _to_single(self, gradient: Array, out: Array) -> None:
        np.copyto(out, gradient, casting="same_kind")
        if self._units.gradient != 1:
            out /= self._units.gradient

    def _project(self) -> None:
        """Remove the fixed directions from the gradient, and take its products with the steps."""
        add_combination(self._across, -self.slopes / self._units.gradient, self._fixed_single)
        used = self._steps[: len(self._order)]
        sums = self._comm.sum(np.append(used @ self._across, self._across @ self._across))
        self._along_steps, self.rest = sums[:-1], float(np.sqrt(sums[-1])) * self._units.gradient

    def _find_direction(self) -> tuple[float, float]:
        """Fill in the quasi-Newton step. Return its length and the slope along it, in scales."""
        order = self._order
        count = len(self._order)
        direction = self._direction
        products = self._products[np.ix_(order, order)]
        alpha, beta = np.zeros((2, count))
        if count:
            alpha[order] = solve_triangular(products, self._along_steps[order], check_finite=False)
        np.multiply(self._across, -self._units.curvature, out=direction)
        add_combination(direction, self._units.curvature * alpha, self._changes[:count])
        self._energy.preconditioner.apply(direction)
        if count:
            back = self._comm.sum(self._changes[:count] @ direction)[order]
            right = np.diag(products) * alpha[order] + back
            beta[order] = solve_triangular(products, right, trans="T", check_finite=False)
            add_combination(direction, -beta, self._steps[:count])
        local = [direction @ direction, direction @ self._across]
        sums = self._comm.sum(np.append(self._fixed_single @ direction, local))
        add_combination(direction, -sums[:-2], self._fixed_single)
        return float(np.sqrt(max(sums[-2] - sums[:-2] @ sums[:-2], 0.0))), float(sums[-1])

    def step(self, longest: float) -> float:
        """Take one step, at most this long.

        Return its length, or zero if nothing lowers the energy.
        """
        length, slope = self._find_direction()
        length *= self._units.amplitude
        if slope < 0 < length:
            fraction = self._search_line(min(1.0, longest / length), slope)
            if fraction:
                return fraction * length
        if not self._order:
            return 0.0
        self._order = []
        self._along_steps = np.empty(0)
        return self.step(longest)

    def _take_gradient(self, gradient: Array) -> Array:
        """Copy the gradient to `_spare`, and return this rank's share of its inner products.

        Those are with the fixed rows, with itself, and with the step.
        """
        sums = np.zeros(len(self._fixed) + 2)
        for part in pieces(gradient.size):
            piece = gradient[part]
            single = self._spare[part]
            self._to_single(piece, single)
            sums += *(self._fixed[:, part] @ piece), piece @ piece, single @ self._direction[part]
        return sums

    def _search_line(self, fraction: float, slope: float) -> float:
        """Backtrack from this share of the step. Return the share that is taken, or zero."""
        point, trial = self._point, self._trial
        for _ in range(BACKTRACKS):
            stride = fraction * self._units.amplitude
            for part in pieces(point.x.size):
                np.add(point.x[part], stride * self._direction[part], out=trial.x[part])
            self._energy.start_from(point.inner)
            self._energy.allow_error(LOOSE * self.rest)
            share = self._energy.evaluate(trial.x, trial.gradient)
            sums = self._comm.sum(np.append(self._take_gradient(trial.gradient), share))
            square, end_slope, energy = sums[-3:]
            drop = (energy - point.energy) / self._units.energy
            noise = (
                ENERGY_NOISE * abs(point.energy),
                self._noise,
                self._energy.accuracy.rough_energy,
            )
            if abs(energy - point.energy) <= max(noise):
                drop = fraction * (slope + end_slope) / 2
            if drop <= SUFFICIENT * fraction * slope:
                point.x, trial.x = trial.x, point.x
                point.gradient, trial.gradient = trial.gradient, point.gradient
                point.energy, point.residual = float(energy), float(np.sqrt(square))
                point.inner = self._energy.inner_state()
                self.slopes = sums[:-3]
                self._remember(fraction, slope, end_slope)
                return fraction
            fraction *= float(
                np.clip(slope * fraction / (2 * (slope * fraction - drop)), *SHORTENING)
            )
        return 0.0

    def _remember(self, fraction: float, slope: float, end_slope: float) -> None:
        """Add the step that was just taken, and its change of the gradient, to the memory."""
        before = self._along_steps
        self._across, self._spare = self._spare, self._across
        self._project()
        if end_slope - slope <= SUFFICIENT * abs(slope):  # no positive curvature to learn from
            return
        count = len(self._order)
        slot = self._order.pop(0) if count == len(self._steps) else count
        self._order.append(slot)
        np.multiply(self._direction, fraction, out=self._steps[slot])
        np.subtract(self._across, self._spare, out=self._changes[slot])
        self._products[:count, slot] = self._along_steps - before
        self._products[slot, slot] = fraction * (end_slope - slope)
        self._along_steps = np.resize(self._along_steps, len(self._order))
        self._along_steps[slot] = fraction * end_slope
