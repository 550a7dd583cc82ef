"""Preconditioned L-BFGS across a set of fixed directions.

The two-loop recursion runs on inner products, so a step takes a fixed number of Allreduces however
long the memory. The direction is built in single precision, which halves the memory and its
traffic; states, energies and gradients are double, so the answer does not feel it.
"""

import numpy as np
from scipy.linalg import solve_triangular

from npss_mpi.arrays import Array, add_combination, pieces
from npss_mpi.models.energy import Objective, Point

#: Relative energy differences below this are too near round-off to judge a step; its slope does.
ENERGY_NOISE = 1e-11


class Lbfgs:
    """Lowers a `Point` in place. The memory outlives changes of the point and the directions."""

    def __init__(self, energy: Objective, memory: int = 12) -> None:
        self._energy, self._team = energy, energy.space.team
        size = energy.space.size
        self._steps = np.zeros((memory, size), np.float32)
        self._changes = np.zeros((memory, size), np.float32)
        self._products = np.zeros((memory, memory))  # steps[i] · changes[j], for i not after j
        self._order: list[int] = []  # the slots in use, oldest first
        self._across, self._spare, self._direction = np.empty((3, size), np.float32)
        self._trial = Point(np.empty(size), np.empty(size), 0.0, 0.0)
        #: The gradient's components along the fixed directions, and the norm of the rest.
        self.slopes: Array = np.empty(0)
        self.rest = 0.0

    def begin(self, point: Point, fixed: Array, energy: Objective | None = None) -> None:
        """Take up `point`, to move it orthogonally to the orthonormal rows of `fixed`.

        `energy` replaces the last one, if it is much like it.
        """
        self._point, self._fixed, self._energy = point, fixed, energy or self._energy
        self._fixed_single = fixed.astype(np.float32)
        self.slopes = self._energy.space.gram(fixed, point.gradient)
        np.copyto(self._across, point.gradient, casting="same_kind")
        self._project()

    def _project(self) -> None:
        add_combination(self._across, -self.slopes, self._fixed_single)
        used = self._steps[: len(self._order)]
        sums = self._team.sum(np.append(used @ self._across, self._across @ self._across))
        self._along_steps, self.rest = sums[:-1], float(np.sqrt(sums[-1]))

    def _find_direction(self) -> tuple[float, float]:
        """Fill in the quasi-Newton step; return its length and the slope along it."""
        order, count, direction = self._order, len(self._order), self._direction
        products = self._products[np.ix_(order, order)]
        alpha, beta = np.zeros((2, count))
        if count:
            alpha[order] = solve_triangular(products, self._along_steps[order], check_finite=False)
        np.negative(self._across, out=direction)
        add_combination(direction, alpha, self._changes[:count])
        self._energy.precondition(direction)
        if count:
            back = self._team.sum(self._changes[:count] @ direction)[order]
            right = np.diag(products) * alpha[order] + back
            beta[order] = solve_triangular(products, right, trans="T", check_finite=False)
            add_combination(direction, -beta, self._steps[:count])
        local = [direction @ direction, direction @ self._across]
        sums = self._team.sum(np.append(self._fixed_single @ direction, local))
        add_combination(direction, -sums[:-2], self._fixed_single)
        return float(np.sqrt(max(sums[-2] - sums[:-2] @ sums[:-2], 0.0))), float(sums[-1])

    def step(self, longest: float) -> float:
        """One step, at most this long. Returns its length: zero if nothing lowers the energy."""
        length, slope = self._find_direction()
        if slope < 0 < length:
            fraction = self._search_line(min(1.0, longest / length), slope)
            if fraction:
                return fraction * length
        if not self._order:
            return 0.0
        self._order, self._along_steps = [], np.empty(0)
        return self.step(longest)

    def _take_gradient(self, gradient: Array) -> Array:
        """Copy it to `_spare`; return its products with the fixed rows, itself and the step."""
        sums = np.zeros(len(self._fixed) + 2)
        for part in pieces(gradient.size):
            piece, single = gradient[part], self._spare[part]
            single[:] = piece
            sums += *(self._fixed[:, part] @ piece), piece @ piece, single @ self._direction[part]
        return sums

    def _search_line(self, fraction: float, slope: float) -> float:
        point, trial = self._point, self._trial
        for _ in range(8):
            for part in pieces(point.x.size):
                np.add(point.x[part], fraction * self._direction[part], out=trial.x[part])
            share = self._energy.evaluate(trial.x, trial.gradient)
            sums = self._team.sum(np.append(self._take_gradient(trial.gradient), share))
            square, end_slope, energy = sums[-3:]
            drop = energy - point.energy
            if abs(drop) <= ENERGY_NOISE * abs(point.energy):
                drop = fraction * (slope + end_slope) / 2
            if drop <= 1e-4 * fraction * slope:
                point.x, trial.x = trial.x, point.x
                point.gradient, trial.gradient = trial.gradient, point.gradient
                point.energy, point.residual = float(energy), float(np.sqrt(square))
                self.slopes = sums[:-3]
                self._remember(fraction, slope, end_slope)
                return fraction
            fraction *= float(
                np.clip(slope * fraction / (2 * (slope * fraction - drop)), 0.05, 0.6)
            )
        return 0.0

    def _remember(self, fraction: float, slope: float, end_slope: float) -> None:
        before = self._along_steps
        self._across, self._spare = self._spare, self._across
        self._project()
        if end_slope - slope <= 1e-4 * abs(slope):  # no positive curvature to learn from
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
