"""A pattern of many waves is named only if those waves are there."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import make_space

from npss_mpi.physics.scales import Scales
from npss_mpi.structure.patterns import name_pattern
from npss_mpi.structure.phases import CATALOGUE, variants

SIDE = 12
PHASES = [phase for phase in CATALOGUE if phase.dim == 3 and not phase.by_sites]


def name_of(waves, amplitudes):
    space = make_space((32,) * 3, SIDE, engine="scipy")
    x = space.from_modes(np.rint(SIDE * waves).astype(int).T, amplitudes)
    return name_pattern(space, x, Scales(), PHASES).phase


def spread(rng, count, taken):
    """Directions that keep their distance from each other and from those taken, as in a glass."""
    waves = list(taken)
    while len(waves) < len(taken) + count:
        wave = Rotation.random(rng=rng).apply([1, 0, 0])
        if all(abs(wave @ other) < 0.955 * np.linalg.norm(other) for other in waves):
            waves.append(wave)
    return np.array(waves)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["fcc", "gyroid", "a15"])
def test_a_faulty_crystal_keeps_its_name_in_any_orientation(name, seed):
    rng, phase = np.random.default_rng(seed), variants(name, 3)[0]
    waves = spread(
        rng, 0 if name == "a15" else 15, Rotation.random(rng=rng).apply(phase.wavevectors)
    )
    faults = np.full(len(waves) - len(phase.modes), 0.4)
    assert name_of(waves, np.r_[phase.amplitudes, faults]) == name


@pytest.mark.parametrize("seed", range(6))
def test_a_glass_has_no_name(seed):
    rng = np.random.default_rng(seed)
    assert name_of(spread(rng, 27, []), rng.uniform(0.7, 1, 27)) == "unknown"
