"""Kernels on long vectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from npss_mpi.arrays import PIECE, add_scaled, products


@pytest.mark.parametrize("kinds", ["ff", "fd", "df", "dd"])
def test_a_scaled_vector_is_added_in_any_precision(kinds):
    y = np.ones(8, kinds[0])
    add_scaled(y, 2.0, np.ones(8, kinds[1]))
    add_scaled(y[::2], 1.0, np.ones(4, kinds[1]))
    assert y.tolist() == [4, 3] * 4


def test_products_of_blocks_longer_than_a_piece():
    a, b = np.split(np.random.default_rng(0).normal(size=(5, PIECE + 7)), [2])
    assert_allclose(products(a, b), np.einsum("ik,jk->ij", a, b), atol=1e-10)
    assert products(a[:0], b).shape == (0, 3)
