"""The check of a stored run's whole path, by independent code."""

import numpy as np
from independent import Plain, pathway_images, stored
from numpy.testing import assert_allclose, assert_array_equal
from support import summary_of


def assert_whole(folder, plain=None):
    summary, images = summary_of(folder), pathway_images(folder)
    barrier, way = summary["saddle"]["barrier"], summary["pathway"]
    assert (summary["status"], summary["saddle"]["index"]) == ("converged", 1)
    parent, saddle, mode, product = stored(
        folder, "/parent/u", "/saddle/u", "/saddle/mode", "/product/u"
    )
    plain = plain or Plain.of_run(summary)
    top, end = plain.walk(images)
    assert_array_equal(images[0], parent)
    assert any(np.array_equal(image, saddle) for image in images)
    assert_allclose(top, way["bound"], rtol=1e-4)
    assert barrier * (1 - 1e-6) <= top <= 1.02 * barrier
    assert end < -barrier / 4 or np.array_equal(images[-1], product)
    assert plain.has_index_one(saddle, mode, steps=400)
    for number, step in enumerate(way["steps"] if way["steps"][1:] else []):
        (u,) = stored(folder, f"/pathway/steps/{number:04d}")
        height = (plain.energy(u) - plain.energy(parent)) * plain.volume
        assert_allclose(height, step["height"], atol=1e-6 * barrier)
        assert step["converged"] == (np.sqrt(np.mean(plain.gradient(u) ** 2)) < 1e-5)
    return summary
