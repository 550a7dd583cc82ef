"""The ratio of two Hessians' determinants from probes, against dense matrices."""

import numpy as np
from support import make_space

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.kinetics.determinants import MultilevelEstimator, Prober, estimate
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.spectral.spaces import Spaces

SHAPE, TAU, GAMMA = (12, 10), 0.3, 0.4


def dense_log_determinant(u):
    k2 = np.add.outer(*(np.fft.fftfreq(n, 2 / n) ** 2 for n in SHAPE))
    units = np.eye(u.size).reshape(-1, *SHAPE)
    stiff = np.fft.ifft2((1 - k2) ** 2 * np.fft.fft2(units)).real
    hessian = stiff + (TAU - GAMMA * u + u**2 / 2) * units
    return np.linalg.slogdet(hessian.reshape(u.size, -1))[1]


def test_the_estimate_is_the_dense_ratio_within_its_error():
    space = make_space(SHAPE, 2.0)
    system = landau_brazovskii(TAU, GAMMA).system(space).conserving(False)
    fields = np.zeros(SHAPE), np.random.default_rng(0).normal(size=SHAPE)
    states = tuple((space.from_grid(u), space.no_vectors()) for u in fields)
    prober, levels = Prober(system, states, Spaces(space), np.float64, Monitor()), []
    MultilevelEstimator(levels, prober, None, seed=0).refine(0.2, Monitor())
    value, error = estimate(levels)
    exact = dense_log_determinant(fields[0]) - dense_log_determinant(fields[1])
    assert abs(value - exact) < 3 * error <= 0.6 < abs(exact) / 5
