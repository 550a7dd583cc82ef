"""The saddles and minima along a path."""

import pytest

from npss_mpi.search.multistep import extrema
from npss_mpi.solvers.polyline import Profile


def test_a_shallow_step_is_merged_with_its_neighbour():
    heights = [0, 5, 4.97, 6, 3, 10, 8, 8.03, 2, 4, -6]
    found = extrema(Profile([float(i) for i in range(11)], heights), 5.0)
    assert found == [(3, 6), (4, 3), (5, 10), (8, 2), (9, 4)]


@pytest.mark.parametrize("places", [[0, 1.8, 2, 2.3, 4], [0, 1.6, 2, 2.3, 4]])
def test_a_saddle_in_a_faint_dip_of_its_path_is_one_step(places):
    ((place, _),) = extrema(Profile(places, [0, 1.015, 1, 1.01, -1]), 2.0)
    assert place == 2
