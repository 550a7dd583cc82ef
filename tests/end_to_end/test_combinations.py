"""A sample of `scripts/combinations`, and that its checks can fail."""

from dataclasses import replace

import pytest
from combinations import checking
from combinations.checking import VARIATIONS, examine
from combinations.drawing import Draw, draws, unmet_pairs
from combinations.posing import Posed
from support import summary_of

from npss_mpi import load_case, run

PLAIN = Draw("lb", 1, "open", ("dis", "hex"), "name", None, "name", True, False, "run", 0.1, 1.2)
DRIFTING = Draw(
    "polynomial",
    1,
    "closed",
    ("lam", "lam"),
    "defect",
    None,
    "name",
    True,
    False,
    "evolve",
    -0.491,
    0.0914,
    -1.3876,
    1.0,
    0.5,
    317934,
)
SAMPLE = [
    replace(PLAIN, kind="python", fields=2, parent="file", target="any", study="evolve"),
    replace(PLAIN, kind="pfc", potential="spot", rate=True, seed=2),
]


def test_all_features_meet_in_a_whole_run_of_the_script():
    assert unmet_pairs(draws(seed=1, count=300)) == set()


@pytest.mark.parametrize("draw", SAMPLE, ids=str)
def test_equivalent_cases_have_one_answer_that_independent_code_bears_out(draw, tmp_path):
    verdict = examine(draw, tmp_path, [name for name in VARIATIONS if name != "ranks"])
    assert (verdict.answer.labels["status"], verdict.faults, verdict.excused) == (
        "converged",
        [],
        [],
    )


@pytest.mark.parametrize(
    ("phases", "tau"), [(("dis", "decagonal"), 0.02), (("decagonal", "dis"), 0.038)], ids=str
)
def test_a_quasicrystal_forms_and_melts_alike_however_it_is_posed(phases, tau, tmp_path):
    draw = replace(PLAIN, kind="lp", phases=phases, tau=tau, gamma=0.5)
    verdict = examine(draw, tmp_path, [name for name in VARIATIONS if name != "ranks"])
    assert verdict.answer.labels["route"] == ([phases[1]], True)
    assert (verdict.faults, verdict.excused) == ([], [])


def test_a_wrong_answer_is_noticed(tmp_path, monkeypatch):
    def with_another_cubic_term(posed, write=Posed._formula):
        return write(posed) | {"local": f"{write(posed)['local']} - 0.005*u^3"}

    monkeypatch.setattr(Posed, "_formula", with_another_cubic_term)
    monkeypatch.setattr(checking, "changed", lambda draw: draw)
    (fault,) = examine(PLAIN, tmp_path, ["spelling"]).faults
    assert fault.startswith("barrier is")


@pytest.mark.slow
def test_a_saddle_that_has_drifted_from_its_parent_is_pushed_no_further(tmp_path):
    assert examine(DRIFTING, tmp_path, ["shift", "mirror", "grid"]).faults == []


@pytest.mark.slow
def test_a_saddle_whose_lattice_has_slid_past_a_wall_is_pushed_no_further(tmp_path):
    numbers = {"tau": -0.2619, "gamma": 0.2043, "strength": -1.0059, "seed": 543334}
    features = {"ensemble": "closed", "potential": "wall", "target": "any", "study": "evolve"}
    draw = replace(PLAIN, kind="ok", phases=("hex", "lam"), **features, **numbers)
    assert examine(draw, tmp_path, ["shift", "mirror", "grid", "units"]).faults == []


@pytest.mark.slow
def test_a_defect_whose_first_move_leads_uphill_is_still_removed(tmp_path):
    numbers = {"tau": -0.6131, "gamma": 0.1, "seed": 615762}
    draw = replace(PLAIN, kind="python", fields=2, phases=("lam", "lam"), parent="built", **numbers)
    assert checking.solve(draw, (), tmp_path).labels["route"] == (["lam"], True)


@pytest.mark.slow
def test_a_patch_as_low_as_a_target_that_has_itself_shrunk_is_no_whole_phase(tmp_path):
    numbers = {"tau": 0.1129, "gamma": 1.2226, "strength": 0.6984, "seed": 209402}
    draw = replace(PLAIN, ensemble="closed", potential="file", **numbers)
    checking.solve(draw, (), tmp_path)
    assert summary_of(tmp_path / "run")["product"]["kind"] == "coexistence"


@pytest.mark.slow
def test_a_climb_follows_a_gliding_pair_far_along_its_ridge(tmp_path):
    numbers = {"tau": -0.5175, "gamma": 0.0932, "strength": -1.245, "seed": 302658}
    draw = replace(PLAIN, kind="pfc", phases=("lam", "lam"), parent="built", **numbers)
    answer = checking.solve(replace(draw, potential="wall"), (), tmp_path)
    assert answer.labels["route"] == (["lam"], True)


def test_a_files_lattice_slides_off_the_faint_crest_of_a_weak_guide(tmp_path):
    numbers = {"tau": -0.2857, "gamma": 0.2082, "strength": -1.1535, "seed": 541840}
    draw = replace(PLAIN, kind="ok", ensemble="closed", phases=("hex", "lam"), **numbers)
    posed = Posed(replace(draw, parent="file", potential="formula"), (), tmp_path)
    posed.write_inputs()
    result = run(load_case(posed.case(), {"run.until": "parent"}), tmp_path / "run")
    assert result.summary["parent"]["energy"] < 0.2461623  # the crest has 0.2461625
