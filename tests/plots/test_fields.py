"""Pictures read only what they show."""

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_array_equal

from npss_mpi.io.stored import Stored
from npss_mpi.plots import domains, fields
from npss_mpi.plots.report import draw_all


@pytest.mark.slow
def test_pictures_of_a_solid_never_read_it_whole(solid, tmp_path, monkeypatch):
    array, sizes = Stored.array, []
    monkeypatch.setattr(
        Stored, "array", lambda *a: sizes.append((found := array(*a)).size) or found
    )
    monkeypatch.setitem(fields.SMOOTH, 3, 15)
    monkeypatch.setattr(domains, "MOST_READ", 15)
    pictures = {path.stem: imread(path) for path in draw_all(solid.folder, tmp_path, "png")}
    assert set(pictures) == {
        "report",
        "states",
        "nucleus",
        "slices",
        "isosurface",
        "domains",
        "diffraction",
        "eigenvalues",
        "path",
        "convergence",
    }
    assert all(picture[..., :3].std() > 0.05 for picture in pictures.values())
    assert max(sizes) < 30 * 40 * 21 / 3
    assert (solid.folder / "report.png").exists()


def test_views_are_centred_on_the_nucleus_across_the_boundary(solid):
    view = fields.View(solid)
    shown = view.read("/saddle/u", [view.offsets(axis, False) for axis in range(3)])
    assert_array_equal(
        shown, np.roll(solid.array("/saddle/u"), view.shape // 2 - view.centre, (0, 1, 2))
    )
