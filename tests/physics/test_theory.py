"""What a theory derives from its structure factor."""

import pytest

from npss_mpi import Model

LOCAL = [0, 0, 0.05, -0.1, 1 / 24]


def two_rings(second, cost=0.0):
    """Its waves cost nothing at k = 1, and `cost` at the second wavenumber."""

    def symbol(k2):
        return (1 - k2) ** 2 * ((second**2 - k2) ** 2 + cost) / (second**2 - 1) ** 2

    return Model.from_polynomial(symbol, LOCAL)


def test_a_second_ring_is_found():
    (ring,) = two_rings(3.0).other_rings()
    assert ring.wavenumber == pytest.approx(3.0)


def test_a_ring_beyond_a_grid_is_named_only_if_it_is_soft():
    assert two_rings(12.0).soft_ring_beyond(4.0) == pytest.approx(12.0)
    assert two_rings(12.0).soft_ring_beyond(13.0) is None
    assert two_rings(12.0, cost=100.0).soft_ring_beyond(4.0) is None
