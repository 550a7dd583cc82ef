"""Langer's formula from made-up parts, against Kramers' rate and plain integrals."""

import numpy as np
import pytest
from scipy.integrate import quad

from npss_mpi.kinetics.langer import Prefactor, rate_of, warnings_of
from npss_mpi.kinetics.orbits import Counting, ZeroMode
from npss_mpi.kinetics.soft_modes import SoftMode, SoftPart
from npss_mpi.physics.capabilities import ShortWaves


def prefactor(zero_modes=(), soft_modes=(), short_waves=None, softening=0.0):
    counting = Counting(list(zero_modes), 1.0, "volume", True)
    log_det = sum(np.log(mode.curvature) for mode in soft_modes if not mode.is_zero)
    soft = SoftPart(log_det, list(soft_modes))
    return Prefactor(counting, soft, 0.0, short_waves, softening, volume=1.0, band=1e-5)


def log_rate(known, kT=0.1, heights=(1.0,)):
    return rate_of(known, (0.0, 0.0), 1.0, list(heights), kT)["log_rate"]


def test_one_variable_has_kramers_rate():
    """For x⁴/4 − x²/2, the curvatures are 2 and −1, and the barrier is 1/4."""
    kT = 0.01

    def energy(x):
        return x**4 / 4 - x**2 / 2

    well = quad(lambda x: np.exp(-energy(x) / kT), -3, 0, points=[-1])[0]
    top = quad(lambda x: np.exp(energy(x) / kT), -1, 1, points=[0])[0]
    section = rate_of(prefactor(), (np.log(2), 0.0), 1.0, [0.25], kT)
    assert section["log_rate"] == pytest.approx(np.log(kT / (well * top)), abs=0.03)


def test_a_zero_mode_counts_by_its_length_unless_the_parent_shares_it():
    plain = log_rate(prefactor())
    own, shared = ZeroMode("translation", 3.0), ZeroMode("translation", 3.0, shared=True)
    assert np.exp(log_rate(prefactor([own])) - plain) == pytest.approx(3 / np.sqrt(0.2 * np.pi))
    assert np.exp(log_rate(prefactor([shared])) - plain) == pytest.approx(3)


@pytest.mark.parametrize("curvature", [1e-8, 0.1, 10.0, 1e3])
def test_a_slide_is_integrated_over_its_period_however_it_is_pinned(curvature):
    kT, period = 0.1, 2.0
    slide = SoftMode(curvature, curvature < 1e-5, "slide", [1 / period])
    height = curvature * (period / (2 * np.pi)) ** 2

    def weight(x):
        return np.exp(-height * (1 - np.cos(2 * np.pi * x / period)) / kT)

    expected = quad(weight, -period / 2, period / 2, points=[0])[0] / np.sqrt(2 * np.pi * kT)
    gain = log_rate(prefactor(soft_modes=[slide]), kT) - log_rate(prefactor(), kT)
    assert np.exp(gain) == pytest.approx(expected)


def test_two_equal_saddles_in_a_row_halve_the_rate():
    one, two = (log_rate(prefactor(), heights=heights) for heights in ([1.0], [1.0, 1.0]))
    assert np.exp(two - one) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("known", "kT", "kinds"),
    [
        (prefactor(), 0.1, []),
        (prefactor(), 0.5, ["low_barrier"]),
        (prefactor(softening=3.0), 0.1, ["fluctuations"]),
        (prefactor(short_waves=ShortWaves(30.0, 0.0, False)), 0.1, ["large_prefactor"]),
        (prefactor(short_waves=ShortWaves(1.0, 0.0, True)), 0.1, ["cutoff"]),
    ],
)
def test_it_warns_where_the_formula_does_not_hold(known, kT, kinds):
    section = rate_of(known, (0.0, 0.0), 1.0, [1.0], kT)
    assert [warning.kind for warning in warnings_of(known, section)] == kinds
