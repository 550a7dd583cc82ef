"""The picture of a 3D nucleus' domains."""

import numpy as np

from npss_mpi import load_case, run


def test_the_nucleus_is_orange_and_lies_amid_the_parents_blue(tmp_path):
    case = load_case("hex-bcc-small", {"run.until": "saddle", "run.report": False})
    (domains,) = run(case, tmp_path).figure("domains").axes[0].collections
    red, _, blue, _ = domains.get_facecolors().T
    places = np.array([path.vertices.mean(axis=0) for path in domains.get_paths()])
    distances = np.linalg.norm(places - (places.min(axis=0) + places.max(axis=0)) / 2, axis=1)
    is_orange = red > blue + 0.2
    assert 0.02 < is_orange.mean() < 0.9
    assert distances[is_orange].mean() < 0.8 * distances[~is_orange].mean()
