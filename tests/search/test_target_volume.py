"""The measure of a nucleus' volume, and the spring that constrains it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import make_space

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.energies.landau.system import Landau
from npss_mpi.search.target_volume import Spring, TargetVolume, new_peaks


class Droplets:
    """Stripes along y, with discs of hexagons in them."""

    def __init__(self):
        self.space = space = make_space((128, 128), [16, 8 * np.sqrt(3) * 4 / 3.5], engine="scipy")
        sides = 2 * np.pi * space.box.lengths
        self.x, self.y = np.meshgrid(
            *(np.arange(128) * s / 128 - s / 2 for s in sides), indexing="ij"
        )
        self.energy = Landau(landau_brazovskii(-0.27, 0.28), space)
        self.parent = self.state(radius=-np.inf)
        self.peaks = new_peaks(self.energy, self.parent, self.state(radius=np.inf))
        self.volume = TargetVolume(space, self.parent, self.peaks)

    def state(self, radius, centre=0.0, sound=0.0):
        x, y = self.x + sound * np.sin(self.y / self.space.box.lengths[1]), self.y
        inside = (1 - np.tanh((np.hypot(x - centre, y) - radius) / 3)) / 2
        oblique = 2 * np.cos(x / 2) * np.cos(14 * y / self.space.box.lengths[1])
        return self.space.from_grid(np.cos(x) + inside * oblique)


@pytest.fixture(scope="module")
def droplets():
    return Droplets()


def test_the_volume_grows_with_the_droplet_and_ignores_slides_and_sound(droplets):
    def volume(**shape):
        return droplets.volume.of(droplets.state(**shape))

    assert_allclose(volume(radius=36) / volume(radius=18), 4, rtol=0.15)
    assert_allclose(volume(radius=18, centre=5.0), volume(radius=18), rtol=5e-3)
    assert volume(radius=-np.inf, sound=0.5) < 1e-4 * volume(radius=18)


def test_only_a_target_with_peaks_of_its_own_has_a_volume(droplets):
    energy, stripes = droplets.energy, droplets.parent
    assert len(droplets.peaks.wavevectors) == 4
    assert new_peaks(energy, droplets.state(radius=np.inf), stripes) is None
    assert new_peaks(energy, droplets.space.zeros(), stripes) is None


def test_the_springs_gradient_is_that_of_its_energy(droplets):
    space, x = droplets.space, droplets.state(radius=18)
    spring = Spring(droplets.energy, droplets.volume, 1.3 * droplets.volume.of(x), barrier=1e-3)
    step = droplets.energy.constrain(1e-5 * (droplets.state(radius=20, centre=1.0) - x))
    change = (spring.at(x + step).energy - spring.at(x - step).energy) / 2
    assert_allclose(space.dot(spring.at(x).gradient, step), change, rtol=1e-5)
