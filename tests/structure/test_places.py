"""Where a potential leaves a bulk, and where its nuclei are tried."""

import numpy as np
from numpy.testing import assert_allclose
from support import make_space, melt

from npss_mpi.case.building import build_model
from npss_mpi.structure.places import places_to_try

X, Y = np.meshgrid(*[2 * np.pi * 8 * (np.arange(64) / 64 - 0.5)] * 2, indexing="ij")


def in_potential(h):
    system = build_model(melt()).system(make_space((64, 64), 8))
    return system.with_potential(0.01 * h, np.zeros_like(h))


def test_the_nodes_of_a_guide_are_no_bulk():
    assert not in_potential(np.cos(X)).potential.has_bulk
    assert in_potential(np.cos(X) * np.exp(-(Y**2) / 8)).potential.has_bulk


def test_a_guide_has_no_face_that_droplets_keep_to():
    trough, crest = places_to_try(in_potential(np.cos(X)))
    assert trough.normal is crest.normal is None
    assert_allclose([np.cos(16 * np.pi * p.site[0]) for p in (trough, crest)], [-1, 1], atol=0.01)


def test_a_patch_of_a_guide_is_tried_on_its_crest_and_on_its_trough():
    trough, crest, bulk = places_to_try(in_potential(np.cos(X) * np.exp(-(X**2 + Y**2) / 50)))
    distances = [np.abs(np.subtract(place.site, 0.5)) for place in (trough, crest, bulk)]
    assert_allclose(distances, [[1 / 16, 0], [0, 0], [0.5, 0.5]], atol=0.02)
    assert trough.normal is crest.normal is None
