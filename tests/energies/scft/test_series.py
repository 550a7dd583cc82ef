"""The compiled sums of a series' terms, against NumPy."""

import numpy as np
import pytest

from npss_mpi.energies.scft import series


@pytest.mark.parametrize("is_compiled", [True, False])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2, 0, 4), (3, 5), (8, 48), (21, 37, 53)])
def test_weighted_sums_are_a_product_of_matrices(shape, precision, is_compiled, monkeypatch):
    if not is_compiled:
        monkeypatch.setattr(series, "_library", lambda _: None)
    random = np.random.default_rng(0)
    terms = random.normal(size=shape).astype(precision)
    weights = random.normal(size=(len(terms), 7)).astype(precision).T
    expected = np.einsum("ij,j...->i...", weights.astype(float), terms.astype(float))
    sums = series.weighted_sums(weights, terms)
    assert (sums.shape, sums.dtype) == (expected.shape, precision)
    np.testing.assert_allclose(sums, expected, rtol=0, atol=100 * np.finfo(precision).eps)
