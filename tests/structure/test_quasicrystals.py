"""The lattice behind a set of waves, and the symmetry of the built-in quasicrystals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import make_space

from npss_mpi.structure.phases import GOLDEN, variants
from npss_mpi.structure.placement import nearest_good_scale
from npss_mpi.structure.quasicrystals import lattice_of_waves, on_rings, turning_step


def star(count):
    angles = np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    ("count", "rank"), [(1, 1), (2, 2), (3, 2), (4, 4), (5, 4), (6, 4), (7, 6)]
)
def test_a_star_needs_as_many_vectors_as_eulers_function_says(count, rank):
    basis, modes = lattice_of_waves(star(count).round(4))
    assert len(basis) == rank
    assert_allclose(modes @ basis, star(count), atol=1e-4)


def test_a_wave_that_refines_the_lattice_joins_its_basis():
    waves = np.array([[1, 0], [0, 1], [1.5, 0.5]])
    basis, modes = lattice_of_waves(waves)
    assert len(basis) == 2
    assert_allclose(modes @ basis, waves, atol=1e-12)


def test_waves_of_too_many_independent_directions_have_no_lattice():
    assert lattice_of_waves(star(11)) is None


@pytest.mark.parametrize(
    ("name", "axis", "order"),
    [("decagonal", [0, 0, 1], 10), ("octagonal", [0, 0, 1], 8), ("icosahedral", [0, 1, GOLDEN], 5)],
)
def test_each_has_its_symmetry(name, axis, order):
    (phase,) = variants(name, 2) or variants(name, 3)
    waves = np.pad(phase.wavevectors, ((0, 0), (0, 3 - phase.dim)))
    turn = Rotation.from_rotvec(2 * np.pi / order * np.divide(axis, np.linalg.norm(axis)))
    misses = np.linalg.norm(turn.apply(waves)[:, None] - np.vstack([waves, -waves]), axis=2)
    assert misses.min(axis=1).max() < 1e-12
    assert phase.dim == 3 or turning_step(phase) == 180 / order


def test_the_models_wavenumber_may_be_that_of_the_outer_ring():
    (phase,) = variants("decagonal", 2)
    lengths = np.linalg.norm(on_rings(phase, np.array([0.62, 1])).wavevectors, axis=1)
    assert_allclose([lengths.min(), lengths.max()], [0.62, 0.62 * GOLDEN])
    assert on_rings(phase, np.array([1, 1.93])) is None


def test_the_box_after_a_strained_icosahedral_approximant_is_the_next_one():
    box = make_space((80, 80, 80), 9.93).box
    scale = nearest_good_scale(variants("icosahedral", 3), box, 1.0, 0.005)
    assert_allclose(9.93 * scale, 16.06, rtol=0.005)
