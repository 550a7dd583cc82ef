"""Which part of a box has become the target."""

import numpy as np
from support import formula, make_space

from npss_mpi.case.building import build_model
from npss_mpi.structure.regions import grown_region


def test_growth_is_seen_in_a_second_field():
    case = formula(
        ["(1 - k2)^2", "k2"], "u^2 + u^4 + c^2 + c^4", "dis", "hex", 8, 64, fields=["u", "c"]
    )
    space = make_space((64, 64), 8, fields=("u", "c"))
    system, band = build_model(case).system(space), np.arange(64)[:, None] < np.full(64, 16)
    x, target = space.from_grid(np.array([0.0 * band, 1.0 * band])), space.uniform([0.0, 1.0])
    assert np.array_equal(grown_region(system, x, space.zeros(), target), band)
