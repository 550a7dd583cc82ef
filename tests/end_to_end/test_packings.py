"""Frank-Kasper and other phases whose cells are not given by symmetry alone."""

import pytest
from independent import Plain, pathway_images, stored
from numpy.testing import assert_allclose
from support import lb, npss, run_on, summary_of, tiny

from npss_mpi import load_case, phase_diagram, run
from npss_mpi.structure.phases import CATALOGUE

PHASES = {phase.name: phase for phase in CATALOGUE}


def test_a_phase_by_its_sites_is_that_by_its_modes(tmp_path):
    own = {"phases.mine.cell": "sqrt(2)", "phases.mine.sites": [[0, 0, 0], [0.5, 0.5, 0.5]]}
    case = load_case(lb("dis", "bcc", 0.02, 0.6, dim=3), own)
    study = phase_diagram(case, tmp_path, {}, phases=["bcc", "mine"], quick=True)
    _, built_in, mine = study["points"][0]["phases"]
    assert_allclose(mine["energy"], built_in["energy"], atol=1e-11)
    assert_allclose(mine["edges"], built_in["edges"], rtol=1e-5)


def test_a_case_may_keep_its_own_phase_of_a_name_that_is_now_built_in(finished, tmp_path):
    own = {"phases.hcp.cell": [2, "2/sqrt(3)"], "phases.hcp.modes": [[2, 0], [1, 1], [-1, 1]]}
    case = load_case(tiny(), own | {"transition.to": "hcp", "run.until": "saddle"})
    assert_allclose(run(case, tmp_path).barrier, finished.barrier, rtol=1e-6)


def test_a_target_that_does_not_fit_the_box_nucleates(tmp_path):
    own = {"phases.wide.cell": [14, "14/sqrt(3)"], "phases.wide.modes": [[14, 0], [7, 7], [-7, 7]]}
    case = lb("dis", "hex", 0.035, 0.6, [20, 19], 150, model__ensemble="open")
    case = load_case(case, own | {"transition.to": "wide", "run.until": "certificate"})
    result = run(case, tmp_path)
    assert result.index == 1
    assert_allclose(result.barrier, 0.57126, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hex-a15", "sigma-dis"])
def test_the_built_in_transitions_are_whole_and_the_same_on_more_ranks(name, tmp_path):
    case = load_case(name, {"path.keep_images": True, "path.trace": False, "run.report": False})
    result = run(case, tmp_path / "1")
    plain, summary = Plain.of_run(result.summary), run_on(4, case, tmp_path / "more")
    top, end = plain.walk(pathway_images(result.folder))
    assert plain.has_index_one(*stored(result.folder, "/saddle/u", "/saddle/mode"), steps=300)
    assert end < 0 < 0.9999 * result.barrier < top < 1.02 * result.barrier
    assert_allclose(summary["saddle"]["barrier"], result.barrier, rtol=1e-5)
    assert summary["product"]["name"] == result.summary["product"]["name"] == name.split("-")[1]


@pytest.mark.slow
def test_their_diagram_is_the_same_on_four_ranks(tmp_path):
    def rows(ranks):
        over = "--over", "model.gamma=1.2", "--over", "model.tau=0,0.1"
        names, out = "bcc,sigma,c14,c15,hcp", tmp_path / str(ranks)
        npss("phases", "hex-bcc", "--quick", "--phases", names, *over, "--out", out, ranks=ranks)
        points = summary_of(out, "phases")["points"]
        return [row for point in points for row in point["phases"]]

    for one, four in zip(rows(1), rows(4), strict=True):
        assert (one["phase"], one["ground"]) == (four["phase"], four["ground"])
        assert_allclose(four["energy"], one["energy"], rtol=1e-7)
