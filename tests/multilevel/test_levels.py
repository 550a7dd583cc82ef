"""The coarse level keeps a phase's energy, on fewer modes."""

from models import relaxed
from numpy.testing import assert_allclose

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.multilevel.levels import Levels, choose_coarse
from npss_mpi.spectral.spaces import Spaces


def test_a_smaller_driving_force_keeps_more_modes_and_each_level_keeps_its_energy():
    fine, stripes = relaxed(landau_brazovskii(-0.3, 0.3), "lam", (96, 96), 6.0)
    spaces, sizes = Spaces(fine.space), []
    for drive in (1e-1, 1e-5):
        levels = Levels.on(fine, choose_coarse(fine, [stripes], drive, spaces), spaces)
        coarse = levels.down(stripes)
        assert abs(levels.coarse.value(coarse) - fine.value(stripes)) < 3e-3 * drive
        assert_allclose(levels.down(levels.up(coarse)), coarse, atol=1e-15)
        sizes.append(coarse.size)
    assert sizes[0] < sizes[1] < stripes.size / 2
