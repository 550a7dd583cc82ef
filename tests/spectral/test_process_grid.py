"""How ranks are laid over a grid."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from npss_mpi import InputError
from npss_mpi.spectral.process_grid import choose_grid, half_shape, usable_grid


def test_a_small_grid_takes_only_the_ranks_that_it_can_use():
    assert usable_grid((64,) * 3, 4096) == (8, 8)
    assert usable_grid((768,) * 3, 4096) in [(64, 64), (128, 32)]
    assert usable_grid((8, 8), 100) == (2,)


shapes = st.lists(st.integers(4, 11), min_size=2, max_size=3).map(tuple)


@given(shapes, st.integers(1, 60))
def test_a_process_grid_leaves_no_rank_empty_or_says_how_many_fit(shape, ranks):
    try:
        grid = choose_grid(shape, ranks)
    except InputError as error:
        assert "at most" in str(error)  # noqa: PT017
        return
    assert np.prod(grid) == ranks
    assert all(p <= min(shape[i], half_shape(shape)[i + 1]) for i, p in enumerate(grid))


def test_many_ranks_get_pencils_and_few_get_slabs():
    assert choose_grid((224,) * 3, 4) == (4,)
    assert choose_grid((1024,) * 3, 4096) in [(64, 64), (128, 32)]
