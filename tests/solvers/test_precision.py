"""The probe and the certificate in single precision."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import make_space

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.energies.landau.system import Landau
from npss_mpi.physics.preconditioner import SoftModes
from npss_mpi.solvers.certificate import Certifier, Spectrum, SpectrumGoal
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.probe import run_probe, start_probe

BAND = 1e-5


def hexagons(shift=0.0):
    """Their energy, with all eigenvalues moved by `shift`, and their state."""
    space = make_space((96, 96), [8, 4 * np.sqrt(3)])
    energy = Landau(landau_brazovskii(-0.1, 0.6), space)
    x = space.from_modes(np.array([[8, -4, -4], [0, 6, -6]]), np.full(3, 0.3))
    x = minimise(energy.suited_to(x), x, 1e-12).x
    return Landau(landau_brazovskii(-0.1 + shift, 0.6), space).suited_to(x), x


def test_a_rounded_hessian_keeps_within_its_stated_error(on_any_grid):
    energy, x = hexagons()
    single = energy.in_single_precision()
    for vector in [*energy.generators(x), *(energy.soft_noise(seed) for seed in range(5))]:
        vector = (vector / energy.space.norm(vector)).astype(np.float32)
        exact, image = np.empty(x.size), np.empty_like(vector)
        energy.hessian(x)(vector.astype(float), exact)
        single.hessian(x)(vector, image)
        assert 0 < energy.space.norm(image - exact) < single.hessian_error(x) / 2


@pytest.mark.parametrize("seed", range(4))
def test_in_single_precision_the_probe_catches_a_mode_just_below_the_band(on_any_grid, seed):
    energy, x = hexagons(-1.001 * BAND)
    single, none = energy.in_single_precision(), energy.space.no_vectors()
    probe = start_probe(single, none, seed)
    band = BAND - single.hessian_error(x)  # with no blur, so that only the mode can fail it
    run_probe(single, single.hessian(x), probe, none, np.empty(0), band, 3000)
    assert probe.residual.dtype == np.float32
    assert probe.negative


@pytest.mark.parametrize(("shift", "index"), [(-1.02, 2), (-0.98, 0), (0, 0)])
def test_within_its_rounding_of_the_band_the_index_is_that_of_double(on_any_grid, shift, index):
    energy, x = hexagons(shift * BAND)
    state, goal = Spectrum(energy.generators(x)), SpectrumGoal(BAND, 3000, rounded=True)
    assert Certifier(energy, x, state, goal, lambda: None).certify() == index
    assert_allclose(state.values[:index], shift * BAND, rtol=1e-4)


def test_the_block_grows_though_the_preconditioner_lifts_its_modes_far(on_any_grid):
    energy, x = hexagons()
    null = energy.generators(x)
    soft = SoftModes(energy.space, np.arange(x.size // 2), null, np.full(2, 1e-6))
    lifted = energy.preconditioned(replace(energy.preconditioner, soft=soft))
    state, goal = Spectrum(null.copy()), SpectrumGoal(BAND, 300, rounded=True)
    assert Certifier(lifted, x, state, goal, lambda: None).converge()
    assert state.values[2] > BAND
