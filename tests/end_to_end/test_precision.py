"""Single precision and the coarsest level, which large grids take, against double precision."""

import numpy as np
from independent import Plain
from numpy.testing import assert_allclose
from support import lb, small

from npss_mpi import load_case, run


def test_a_rounded_certificate_gives_the_dense_eigenvalue(on_any_grid, tmp_path):
    result = run(small(run__until="certificate"), tmp_path)
    dense = Plain.of(result.summary["case"]).eigenvalues(result.array("/saddle/u"))
    assert result.index == 1
    assert_allclose(result.summary["saddle"]["eigenvalues"][0], dense[0], rtol=1e-4)


def test_a_front_on_the_coarsest_level_keeps_the_curve_and_resumes(request, tmp_path):
    case = lb("dis", "hex", 0.005, 0.5, [48, "24*sqrt(3)"], [400, 360])
    case = load_case(case, {"path.trace": True, "path.exact": True})
    exact = run(case, tmp_path / "exact")
    request.getfixturevalue("on_any_grid")
    goal = exact.summary["product"]["energy"]

    def is_half_way(event):
        return event.task == "trace forward" and event.energy < goal / 2

    assert run(case, tmp_path / "quick", callback=is_half_way).status == "interrupted"
    quick = run(case, tmp_path / "quick")
    points = [r.summary["cost"]["path"]["transform_points"] for r in (quick, exact)]
    assert points[0] < 0.9 * points[1]
    arcs, energies = exact.array("/path/arc_length"), exact.array("/path/energy")
    errors = (
        np.interp(arcs, quick.array("/path/arc_length"), quick.array("/path/energy")) - energies
    )
    assert np.abs(errors).max() < 0.01 * np.ptp(energies)
    assert np.abs(errors[energies > 0]).max() < 0.01 * energies.max()
    assert quick.summary["product"]["name"] == exact.summary["product"]["name"]
