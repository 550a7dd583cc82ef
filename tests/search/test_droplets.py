"""The scan over droplets."""

import pytest
from numpy.testing import assert_allclose

from npss_mpi.search.droplets import _summit


@pytest.mark.parametrize("peak", [-4.0, 0.1, 3.0])
def test_the_droplet_scan_reaches_a_summit_that_is_many_steps_away(peak):
    assert_allclose(_summit(lambda t: 7 - (t - peak) ** 2, 0.0, -0.26), (peak, 7))
