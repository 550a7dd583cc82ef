"""Zero modes and principal angles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import relaxed
from numpy.testing import assert_allclose
from scipy import linalg

from npss_mpi import principal_angles
from npss_mpi.energies.catalogue import landau_brazovskii, lifshitz_petrich
from npss_mpi.solvers.nullspace import phase_nullspace


@pytest.mark.parametrize(
    ("name", "shape", "lengths", "nullity"),
    [
        ("lam", (40, 36), 4, 1),
        ("hex", (80, 70), (8, 7), 2),
        ("hex", (24, 24, 24), 2 * np.sqrt(2), 2),
        ("bcc", (24, 24, 24), 2 * np.sqrt(2), 3),
        ("lq", (300, 300), 30, 3),
        ("ddqc", (300, 300), 30, 4),
    ],
)
def test_the_nullspace_holds_translations_and_phasons(name, shape, lengths, nullity):
    model = lifshitz_petrich(0.05, 1) if name in ("lq", "ddqc") else landau_brazovskii(-0.05, 0.7)
    energy, x = relaxed(model, name, shape, lengths)
    null, _ = phase_nullspace(energy, x, 1e-5)
    assert_allclose(energy.space.gram(null, null), np.eye(nullity), atol=1e-10)


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_principal_angles_agree_with_scipy(m, n, seed):
    block = np.random.default_rng(seed).normal(size=(m + n, 12))
    expected = linalg.subspace_angles(block[:m].T, block[m:].T)[::-1]
    assert_allclose(principal_angles(block[:m], block[m:]), expected, atol=1e-8)


def test_tiny_principal_angles_keep_their_digits():
    assert_allclose(principal_angles([[1, 0, 0]], [[1, 1e-10, 0]]), [1e-10], rtol=1e-6)
