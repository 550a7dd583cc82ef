"""The paper's two-variable example, f = x⁴ + y⁴ − 2x² − exp(−6 (x² + (y − 1)²))."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Energy, Operator
from npss_mpi.spectral.vectors import Vectors

WELL = np.array([0.0, 1.0])
QUADRATIC = np.array([-2.0, 0.0])


class Example(Energy):
    def __init__(self) -> None:
        self.space = Vectors(2)

    def evaluate(self, x: Array, gradient: Array) -> float:
        well = np.exp(-6 * np.sum((x - WELL) ** 2))
        gradient[:] = 4 * x**3 + 2 * QUADRATIC * x + 12 * (x - WELL) * well
        return float(np.sum(x**4 + QUADRATIC * x**2) - well)

    def hessian(self, x: Array) -> Operator:
        well = np.exp(-6 * np.sum((x - WELL) ** 2))
        matrix = np.diag(12 * x**2 + 2 * QUADRATIC + 12 * well)
        matrix -= 144 * well * np.outer(x - WELL, x - WELL)
        return lambda vector, out: np.matmul(matrix, vector, out=out)
