"""The Wulff shape."""

import numpy as np
from numpy.testing import assert_allclose

from npss_mpi.bulk.wulff import classical, wulff_shape


def test_the_wulff_shape_of_a_faceted_crystal():
    angles = np.radians(np.arange(0, 360, 5))
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    shape = wulff_shape(normals, 0.3 * np.abs(normals).sum(axis=1))  # that of a square
    assert_allclose(shape.volume, 0.6**2, rtol=0.01)
    assert_allclose(classical(np.pi * 4 / 3, 3, 0.5)["classical_barrier"], 16 * np.pi / 3 / 0.25)
