"""The compiled quartic against NumPy."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial as Reference
from numpy.testing import assert_allclose
from support import close

from npss_mpi.energies.landau.polynomial import COMPILED_FROM, Polynomial


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_quartics_sums_and_slope(precision):
    coefficients = [0.3, -1.0, 0.5, -0.2, 0.7]
    u, step = np.random.default_rng(0).normal(size=(2, COMPILED_FROM + 5)).astype(precision)
    f, reference, tolerance = Polynomial(coefficients), Reference(coefficients), 1e-5
    assert_allclose(f.sum(u, step, 0.25), reference(u + 0.25 * step).sum(), tolerance)
    total, slope = reference(u).sum(), reference.deriv()(u)
    assert_allclose(f.sum_and_slope(u), total, tolerance)
    close(u, slope, precision)
