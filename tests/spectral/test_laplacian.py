"""The Laplacians against SciPy. `tests/ranks/melt.py` has them on several ranks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from support import close, make_space

from npss_mpi.spectral.laplacian import AxisByAxis, ByTransforms, InCommonMemory, laplacian_on
from npss_mpi.spectral.recurrence import Recurrence

shapes = st.builds(
    lambda first, last: (*first, last),
    st.lists(st.sampled_from([4, 5, 9, 14, 22, 26, 40]), min_size=1, max_size=2),
    st.sampled_from([4, 7, 10, 16, 18, 21, 25, 36]),
)


def powers(laplacian, u):
    """Its first and second power, applied to `u`. They follow from Chebyshev's terms."""
    terms = np.array([u, u, u])
    laplacian.iterate(Recurrence(terms, 2.0, np.zeros_like(u)))
    return terms[1], (terms[2] + u) / 2


def squares(shape, lengths):
    waves = (fft.fftfreq(n, length / n) for n, length in zip(shape, lengths, strict=True))
    return sum(k**2 for k in np.meshgrid(*waves, indexing="ij"))


@given(
    shapes,
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([AxisByAxis, InCommonMemory, ByTransforms]),
)
def test_its_powers_are_scipys(shape, precision, kind):
    lengths = [2, 3, 2.5][: len(shape)]
    laplacian = kind(make_space(shape, lengths, precision=precision))
    u, k2 = np.random.default_rng(0).normal(size=shape).astype(precision), squares(shape, lengths)
    close(powers(laplacian, u)[1], fft.ifftn(k2**2 * fft.fftn(u.astype(float))).real, precision)
    assert laplacian.greatest == pytest.approx(k2.max())


def test_waves_beyond_a_cutoff_count_as_if_they_were_at_it():
    laplacian = laplacian_on(make_space((16, 18), 2, cutoff=3.1))
    u = np.random.default_rng(0).normal(size=(16, 18))
    expected = fft.ifftn(np.minimum(squares(u.shape, [2, 2]), 3.1**2) * fft.fftn(u)).real
    close(powers(laplacian, u)[0] + laplacian.offset * u, expected, float)


def test_a_length_that_has_no_filter_takes_whole_transforms():
    assert isinstance(laplacian_on(make_space((16, 18))), AxisByAxis)
    assert isinstance(laplacian_on(make_space((17, 18))), ByTransforms)
