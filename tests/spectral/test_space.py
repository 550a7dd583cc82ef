"""Vectors, modes and transforms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import TESTS, make_space, python, slow

from npss_mpi.spectral.box import Box
from npss_mpi.spectral.positions import best_shift
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space

shapes = st.lists(st.integers(4, 11), min_size=2, max_size=3).map(tuple)


def wave(shape, index, phase=0.3):
    axes = np.meshgrid(*(np.arange(n) / n for n in shape), indexing="ij")
    return np.cos(2 * np.pi * sum(m * t for m, t in zip(index, axes, strict=True)) + phase)


@given(shapes, st.sampled_from(["fftw", "scipy"]))
def test_vectors_are_fields_with_the_mean_as_inner_product(shape, engine):
    space = make_space(shape, engine=engine)
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    x, y = space.from_grid(a), space.from_grid(b)
    assert_allclose(space.to_grid(x), a, atol=1e-13)
    assert_allclose(space.dot(x, y), np.mean(a * b), atol=1e-14)
    assert space.dimension == a.size == np.count_nonzero(x)


def test_a_quasicrystals_four_dimensions_are_transformed_at_any_size():
    space = make_space((16,) * 4)
    u = wave(space.box.shape, (1, -2, 3, 4))
    assert_allclose(space.to_grid(space.from_grid(u)), u, atol=1e-13)


@given(shapes)
def test_random_vectors_hold_nothing_but_real_fields(shape):
    space = make_space(shape)
    x = space.random(4)
    assert_allclose(space.from_grid(space.to_grid(x)), x, atol=1e-13)


def test_random_entries_are_standard_normal_and_independent():
    space = make_space((64, 64, 32))
    x, y = space.random(0), space.random(1)
    assert abs(space.dot(x, x) / space.dimension - 1) < 0.02
    assert abs(np.sum(x**4) / space.dimension - 3) < 0.1
    assert abs(space.dot(x, y)) / space.dimension < 0.02


@pytest.mark.parametrize("index", [(1, 2, 0), (-2, 0, 0), (0, -1, 3), (3, 1, -2)])
def test_modes_derivatives_and_shifts(index):
    shape, column = (9, 8, 10), np.array(index)[:, None]
    space = make_space(shape)
    x = space.from_modes(column, np.array([np.exp(0.3j) / 2]))
    assert_allclose(space.to_grid(x), wave(shape, index), atol=1e-13)
    assert_allclose(space.coefficients(x, column), np.exp(0.3j) / 2)
    slope = index[0] * wave(shape, index, 0.3 + np.pi / 2)
    assert_allclose(space.to_grid(space.derivatives(x)[0]), slope, atol=1e-13)
    shift = np.array([0.1, 0.27, -0.4])
    moved = wave(shape, index, 0.3 - 2 * np.pi * shift @ index)
    assert_allclose(space.to_grid(space.shifted(x, shift)), moved, atol=1e-13)


def test_strongest_modes_leave_out_nyquist():
    space = make_space((8, 8))
    x = space.from_grid(wave((8, 8), (4, 1)) + 0.1 * wave((8, 8), (1, 2)))
    assert space.strongest(np.abs(x.view(complex)) ** 2, 5).T.tolist() == [[1, 2]]


def test_resampling_interpolates_exactly():
    small, large = make_space((7, 8)), make_space((12, 9))
    carry = Resampler(small, large)
    x = small.from_grid(wave((7, 8), (-3, 2)))
    assert_allclose(large.to_grid(carry.up(x)), wave((12, 9), (-3, 2)), atol=1e-13)
    assert_allclose(carry.down(carry.up(x)), x, atol=1e-15)


def test_an_oblique_box_has_its_own_metric_and_volume():
    edges = np.array([[2.0, 0.0], [1.0, np.sqrt(3)]])
    space = Space(Box.from_edges(edges, (8, 10)))
    x = space.from_grid(wave((8, 10), (1, 1)))
    assert_allclose(space.dot(x, space.multiplier(lambda k2: k2) * x) / space.dot(x, x), 1 / 3)
    assert_allclose(space.box.volume, 4 * np.pi**2 * 2 * np.sqrt(3))


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [slow(2), slow(3), 4])
def test_ranks_agree_with_one_rank_and_with_the_stock_transform(ranks):
    done = python("-m", "mpi4py", TESTS / "ranks/space.py", ranks=ranks)
    assert done.stdout.count("checked") == ranks


@pytest.mark.parametrize("shape", [(24, 31), (18, 15, 20)])
def test_a_shift_between_grid_points_is_recovered(shape):
    space, shift = make_space(shape), np.array([0.3141, 0.9876, 0.5432])[: len(shape)]
    x = space.random(3) * space.multiplier(lambda k2: np.exp(-k2 / 3))
    assert_allclose(best_shift(space, space.shifted(x, shift), x) % 1, shift, atol=1e-9)
