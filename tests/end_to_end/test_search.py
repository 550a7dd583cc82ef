"""Methods, steppers, recovery and plain words for what cannot be done."""

import numpy as np
import pytest
from independent import Plain, stored
from numpy.testing import assert_allclose
from support import npss, summary_of, tiny, warnings_of

from npss_mpi import Model, load_case, run
from npss_mpi.case.writing import to_toml
from npss_mpi.energies.landau.system import Landau
from npss_mpi.multilevel import small_box
from npss_mpi.search import saddle_search
from npss_mpi.search.recovery import Setback
from npss_mpi.solvers.search import Loss, SearchLost
from npss_mpi.stages import certificate, pathway, stability
from npss_mpi.structure.phases import variants


def assert_transition_state(result):
    assert (result.status, result.index) == ("converged", 1), result
    plain = Plain.of(result.summary["case"])
    u, mode = stored(result.folder, "/saddle/u", "/saddle/mode")
    assert np.sqrt(np.mean(plain.gradient(u) ** 2)) < 1e-7
    assert plain.has_index_one(u, mode)


def test_the_reported_eigenvalues_are_the_dense_hessians(tmp_path):
    result = run(
        tiny(domain__L=[4, 3.4641], domain__N=[35, 30], run__until="certificate"), tmp_path
    )
    saddle = result.summary["saddle"]
    dense = Plain.of(result.summary["case"]).eigenvalues(result.array("/saddle/u"))
    assert result.index == np.count_nonzero(dense < -1e-5) == 1
    errors = np.abs(saddle["eigenvalues"] - dense[: len(saddle["eigenvalues"])])
    assert np.all(errors <= saddle["eigenvalue_residuals"])
    assert len(saddle["soft_modes"]) == np.count_nonzero(np.abs(dense) <= 1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"search__stepper": "semi-implicit"},
        {"search__stepper": "semi-implicit", "search__beta": 1.0},
        {"search__method": "hisd"},
        {"search__method": "hisd", "search__index": 4},
        {"search__method": "hisd", "search__stepper": "semi-implicit"},
        {"search__method": "string"},
        {"search__coarse": False},
        {"search__site": [0.3, 0.6], "search__radius": 9, "search__width": 5, "search__shift": 0.1},
        {"transition__rotation": 180, "transition__offset": [0.125, 0.3]},
        {"model__gamma": -0.28},
    ],
    ids=str,
)
def test_every_method_and_override_reaches_the_same_saddle(settings, finished, tmp_path):
    result = run(tiny(run__until="certificate", **settings), tmp_path)
    assert_transition_state(result)
    assert_allclose(result.barrier, finished.barrier, rtol=1e-5)


def test_hisd_climbs_one_mode_more_than_the_nullity_and_comes_down(tmp_path):
    summary = run(tiny(search__method="hisd", run__until="certificate"), tmp_path).summary
    legs = summary["search"]["legs"]
    assert legs[0]["k"] == summary["parent"]["nullity"] + 1 == 2
    assert legs[0]["index"] in (1, 2)
    assert legs[-1]["k"] == summary["saddle"]["index"] == 1


@pytest.mark.slow
def test_a_shoulder_of_the_barrier_is_crossed_with_no_help_from_a_string(tmp_path):
    settings = {"run.until": "saddle", "run.report": False}
    result = run(load_case("lq-ddqc", settings), tmp_path, callback=lambda e: e.task == "string")
    assert (result.status, result.summary["search"]["recoveries"]) == ("converged", [])
    assert_allclose(result.barrier, 4.615455, rtol=1e-5)


@pytest.mark.slow
def test_hisd_leaves_a_quasicrystal_with_no_help_from_a_string(tmp_path):
    case = load_case("ddqc-lq", {"search.method": "hisd", "run.until": "certificate"})
    result = run(case, tmp_path)
    assert not result.summary["search"].get("recoveries")
    assert (result.summary["search"]["legs"][0]["k"], result.index) == (5, 1)
    assert_allclose(result.barrier, 2.23813, rtol=1e-5)


@pytest.mark.parametrize("stepper", ["quasi-newton", "semi-implicit"])
def test_a_blind_search_leaves_a_degenerate_minimum(stepper, tmp_path):
    case = tiny(transition__to=None, domain__L=[2, 2.3094], domain__N=20, search__stepper=stepper)
    result = run(case, tmp_path)
    assert_transition_state(result)
    assert result.summary["parent"]["nullity"] == 1
    parent, saddle, mode = stored(tmp_path, "/parent/u", "/saddle/u", "/saddle/mode")
    plain = Plain.of(result.summary["case"])
    ends = [plain.energy(plain.descend(saddle + step * mode)) for step in (-0.02, 0.02)]
    assert np.abs(np.subtract(ends, plain.energy(parent))).min() < 1e-8
    assert any(row["task"] == "stage I" for row in result.history())


def test_an_overshoot_is_noticed_and_undone(finished, tmp_path):
    result = run(tiny(search__radius=60, search__width=3, run__until="certificate"), tmp_path)
    assert "below the parent's energy" in result.summary["search"]["recoveries"][0]
    assert_allclose(result.barrier, finished.barrier, rtol=1e-5)


def test_a_search_with_no_attempt_left_says_what_went_wrong(tmp_path):
    result = run(tiny(search__radius=60, search__width=3, search__attempts=1), tmp_path)
    assert (result.status, result.barrier) == ("not_converged", None)
    assert "ran over the barrier" in result.summary["message"]
    assert "fills the box" in result.summary["message"]


def test_a_saddle_that_the_path_finds_cut_off_is_withdrawn(finished, tmp_path, monkeypatch):
    reasons, original = [Setback(Loss.DISCONNECTED)], pathway.run
    monkeypatch.setattr(pathway, "run", lambda *a: reasons.pop() if reasons else original(*a))
    assert run(tiny(search__attempts=1), tmp_path).status == "not_connected"
    result = run(tiny(), tmp_path)
    assert_transition_state(result)
    assert "does not descend" in result.summary["search"]["recoveries"][0]
    assert len(result.summary["search"]["candidates"]) == 1
    assert_allclose(result.barrier, finished.barrier, rtol=1e-4)


def cubic(parent, target, tau, gamma, length, points, **more):
    model = {"name": "lb", "tau": tau, "gamma": gamma}
    tables = {"model": model, "domain": {"dim": 3, "L": length, "N": points}, **more}
    return tables | {"transition": {"from": parent, "to": target}, "run": {"report": False}}


def test_a_droplet_far_above_the_critical_size_is_not_taken_for_the_pass(tmp_path):
    case = load_case(cubic("dis", "fcc", 0.05, 1.2, "5*sqrt(3)", 60), {"run.until": "certificate"})
    result = run(case, tmp_path)
    assert (result.index, result.summary["search"]["recoveries"]) == (1, [])


@pytest.mark.slow
def test_a_small_box_on_pencils_and_the_search_after_a_bad_one_reach_one_saddle(
    tmp_path, monkeypatch
):
    case = load_case(cubic("dis", "bcc", 0.01, 0.7, "13*sqrt(2)", 104), {"run.until": "saddle"})
    (tmp_path / "case.toml").write_text(to_toml(case))
    options = ["--out", tmp_path / "good", "--set=run.process_grid=[2,2]"]
    npss("run", tmp_path / "case.toml", *options, ranks=4)
    good = summary_of(tmp_path / "good")
    assert_allclose(good["search"]["pilot"]["L"], 7 * np.sqrt(2))
    assert good["search"]["recoveries"] == []

    def far_too_large(*arguments):
        space = arguments[-1]
        cells = 13 * np.transpose(variants("bcc", 3)[0].modes)
        return 2 * [space.from_modes(cells, np.full(6, 0.15))]

    monkeypatch.setattr(small_box, "enlarged", far_too_large)
    plain = run(load_case(case, {"search.attempts": 1}), tmp_path / "bad").summary
    assert len(plain["search"]["recoveries"]) == 1
    assert "pilot" not in plain["search"]
    assert_allclose(plain["saddle"]["barrier"], good["saddle"]["barrier"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parent", "target", "tau", "gamma", "warned"),
    [
        ("gyroid", "hex", -0.14, 0.3, False),
        ("lam", "gyroid", -0.32, 0.32, False),
        ("dis", "hex", 0.02, 0.8, True),
    ],
)
def test_the_gyroid_and_a_far_end_off_the_target(parent, target, tau, gamma, warned, tmp_path):
    box = ("3*sqrt(2)", 32) if parent == "dis" else ("sqrt(6)", 24)
    result = run(cubic(parent, target, tau, gamma, *box, path={"trace": False}), tmp_path)
    assert_transition_state(result)
    assert (result.summary["product"]["phase"] != target) == warned
    assert ("other_product" in [w["kind"] for w in result.summary["warnings"]]) == warned


def test_candidates_are_ranked_and_the_lowest_is_kept(tmp_path):
    result = run(tiny(search__candidates=3, run__until="certificate"), tmp_path)
    barriers = [candidate["barrier"] for candidate in result.summary["search"]["candidates"]]
    assert len(barriers) == 3
    assert barriers == sorted(barriers)
    assert result.barrier == barriers[0]


def test_a_withdrawn_candidate_gives_path_to_the_next_lowest(finished, tmp_path, monkeypatch):
    reasons, original = [Setback(Loss.DISCONNECTED)], certificate.run
    monkeypatch.setattr(certificate, "run", lambda *a: reasons.pop() if reasons else original(*a))
    result = run(tiny(search__candidates=2, search__attempts=1, run__until="certificate"), tmp_path)
    assert (result.status, result.index, len(result.summary["search"]["candidates"])) == (
        "converged",
        1,
        1,
    )
    assert_allclose(result.barrier, finished.barrier, rtol=1e-4)
    assert "unsettled" in warnings_of(result)


def test_a_small_box_is_checkpointed_and_not_blamed_for_a_later_candidate(tmp_path, monkeypatch):
    monkeypatch.setattr(small_box, "LEAST_POINTS", 0)
    monkeypatch.setattr(small_box, "LEAST_SIDE", 0)
    monkeypatch.setattr(small_box, "SHARE", 0.5)
    climb = saddle_search.SaddleSearch._climb

    def second_candidate_stalls(search, *arguments):
        if search._progress.candidate:
            raise SearchLost(Loss.STALLED)
        climb(search, *arguments)

    monkeypatch.setattr(saddle_search.SaddleSearch, "_climb", second_candidate_stalls)
    settings = {"run.until": "saddle", "search.candidates": 2, "search.attempts": 1}
    case, rows = load_case(cubic("dis", "bcc", 0.03, 0.9, "8*sqrt(2)", 64), settings), []

    def stop_in_small_box(event):
        rows.extend([event] * (event.task == "small box"))
        return len(rows) == 4

    assert run(case, tmp_path / "a", callback=stop_in_small_box).status == "interrupted"
    resumed, whole = run(case, tmp_path / "a"), run(case, tmp_path / "b")
    counts = [sum(row["task"] == "small box" for row in r.history()) for r in (resumed, whole)]
    assert counts[0] < counts[1] + 4
    assert_allclose(resumed.barrier, whole.barrier, rtol=1e-6)
    assert (whole.summary["search"]["recoveries"], "pilot" in whole.summary["search"]) == (
        ["stalled"],
        True,
    )


def test_the_parent_is_probed_on_the_users_grid(tmp_path, monkeypatch):
    sizes, original = [], stability.run_probe
    monkeypatch.setattr(
        stability, "run_probe", lambda *a: sizes.append(a[0].space.dimension) or original(*a)
    )
    monkeypatch.setattr(Landau, "proves_stable", lambda *_: False)
    assert run(tiny(run__until="parent"), tmp_path).summary["coarse"]["cutoff"]
    assert sizes == [81 * 72]


def test_the_path_joins_parent_and_product_over_the_saddle(finished):
    summary, arcs, energies = (
        finished.summary,
        finished.array("/path/arc_length"),
        finished.array("/path/energy"),
    )
    assert summary["product"]["name"] == "hex"
    assert_allclose(summary["product"]["energy"], summary["target"]["energy"], atol=1e-10)
    assert energies[[0, -1]].tolist() == [summary["parent"]["energy"], summary["product"]["energy"]]
    assert np.all(np.diff(energies[arcs <= 0]) > 0)
    assert np.all(np.diff(energies[arcs >= 0]) < 0)
    frames = [name for name in finished.fields() if name.startswith("/path/frames")]
    assert 7 <= len(frames) <= 2 * summary["case"]["path"]["frames"] + 3
    found = [Plain.of(summary["case"]).energy(finished.array(name)) for name in frames]
    assert_allclose(
        found, np.interp(finished.array("/path/frame_arc_length"), arcs, energies), atol=1e-13
    )


def test_the_inflection_point_is_where_a_curvature_turns_negative(tmp_path):
    case = tiny(domain__L=[2, 2.3094], domain__N=20)
    run(case, tmp_path)
    result = run(load_case(case, {"path.spectrum": True}), tmp_path)
    path, plain = result.summary["path"], Plain.of(result.summary["case"])
    rows = {row["arc_length"]: row for row in path["spectrum"]}
    for number, arc in enumerate(result.array("/path/frame_arc_length")):
        if arc <= 0:
            dense = plain.eigenvalues(result.array(f"/path/frames/{number:04d}"))[:6]
            assert_allclose(rows[arc]["eigenvalues"], dense, rtol=0.02, atol=1e-6)
    # In so small a box the path is nearly a line, whose own inflection is the steepest point.
    arcs, energies = result.array("/path/arc_length"), result.array("/path/energy")
    steepest = arcs[np.argmax(np.gradient(energies, arcs))]
    assert_allclose(path["inflection"]["arc_length"], steepest, rtol=0.25)
    assert path["spectrum"][0]["angles"][0] < 1e-3


@pytest.mark.slow
def test_an_unstable_parent_is_reported_with_its_eigenvalue(tmp_path):
    done = npss(
        "run",
        "hex-bcc-small",
        "--out",
        tmp_path,
        "--set",
        "model.tau=0",
        "--set",
        "run.report=false",
        status=3,
        ranks=2,
    )
    summary = summary_of(tmp_path)
    assert summary["status"] == "parent_unstable"
    assert "saddle" not in summary
    assert done.stderr.count("not a minimum") == 1
    cell = {"domain.L": "sqrt(2)", "domain.N": 12, "model.tau": 0, "run.report": False}
    small = run(load_case("hex-bcc-small", cell), tmp_path / "cell")
    dense = Plain.of(small.summary["case"]).eigenvalues(small.array("/parent/u"))
    assert_allclose(summary["parent"]["lowest_eigenvalue"], dense[0], rtol=0.02)


@pytest.mark.parametrize(
    ("settings", "status", "words"),
    [
        ({"model__tau": 0.2}, "phase_missing", 'parent, "lam", does not exist'),
        ({"model__tau": 0.2, "transition__from": "dis"}, "phase_missing", 'target, "hex"'),
        (
            {"transition__from": "hex", "transition__to": "lam", "model__tau": -0.05},
            "target_above_parent",
            "Swap",
        ),
        ({"transition__from": "dis"}, "parent_unstable", "-2.000e-01"),
        ({"search__max_iterations": 2}, "not_converged", "search.max_iterations"),
        ({"certificate__max_iterations": 3}, "not_certified", "certificate.max_iterations"),
        ({"path__max_iterations": 5}, "not_converged", "path.max_iterations"),
    ],
    ids=str,
)
def test_what_falls_short_says_why(settings, status, words, tmp_path):
    result = run(tiny(**settings), tmp_path)
    assert result.status == status
    assert words in result.summary["message"]
    assert result.index == (1 if "path__max_iterations" in settings else None)
    assert "product" not in result.summary


@pytest.mark.slow
def test_an_unstable_parent_does_not_pass_for_the_minimum_it_would_fall_into(tmp_path):
    box = {"domain.L": "4*sqrt(2)", "domain.N": 44, "run.report": False}
    case = load_case("bcc-hex", {"model.tau": -0.153832, "model.gamma": 0.16, **box})
    assert run(case, tmp_path).status == "parent_unstable"


def test_a_parent_on_a_crest_of_a_poor_grid_slides_off(tmp_path):
    result = run(tiny(domain__L=[2, 2.3094], domain__N=[8, 10], run__until="parent"), tmp_path)
    assert result.status == "converged"
    assert Plain.of(result.summary["case"]).eigenvalues(result.array("/parent/u"))[0] > -1e-5


def test_warnings_name_the_grid_the_strain_and_the_images(finished, tmp_path):
    assert [w["kind"] for w in finished.summary["warnings"]] == ["touches_images", "closed_box"]
    result = run(tiny(domain__L=7.8, domain__N=36, run__until="parent"), tmp_path)
    warnings = {w["kind"]: w["message"] for w in result.summary["warnings"]}
    assert "domain.N" in warnings["unresolved"]
    assert "domain.L is 8.0" in warnings["strained"]


def test_an_oblique_box_holds_hexagons_without_strain(finished, tmp_path):
    case = tiny(
        domain__L=[8, "sqrt(112)"],
        domain__N=[84, 120],
        domain__angles=40.8933946,
        run__until="certificate",
    )
    result = run(case, tmp_path)
    assert result.index == 1
    assert_allclose(
        result.summary["target"]["energy"], finished.summary["target"]["energy"], rtol=1e-5
    )
    assert_allclose(result.barrier, finished.barrier, rtol=1e-4)  # the same torus, cut differently


@pytest.mark.slow
def test_a_chain_hands_each_product_on(tmp_path):
    case = load_case(
        "ddqc-lq",
        {"domain.L": 22, "domain.N": 210, "transition.to": ["lq", "hex"], "path.trace": False},
    )
    result = run(case, tmp_path)
    first, second = result.summary["steps"]
    assert result.status == "converged"
    assert [step["product"]["name"] for step in (first, second)] == ["lq", "hex"]
    assert [step["saddle"]["index"] for step in (first, second)] == [1, 1]
    assert_allclose(second["parent"]["energy"], first["product"]["energy"], atol=1e-10)
    assert result.barrier == first["saddle"]["barrier"] > second["saddle"]["barrier"]
    assert result.summary["product"] == second["product"]
    assert [leg["from"] for leg in result.summary["route"]["legs"]] == ["ddqc", "lq"]
    assert result.summary["message"].startswith("ddqc -> lq -> hex")
    assert (tmp_path / "report.png").stat().st_size > 10_000


def test_own_models_give_the_built_in_barrier(finished, tmp_path):
    tables = tiny(run__until="certificate").tables()
    local = [0, 0, -0.1, "-0.28/6", "1/24"]
    polynomial = run(
        tables | {"model": {"name": "polynomial", "symbol": [1, -2, 1], "local": local}},
        tmp_path / "a",
    )
    model = Model(
        lambda k2: (1 - k2) ** 2,
        lambda u: -0.1 * u**2 - 0.28 * u**3 / 6 + u**4 / 24,
        lambda u: -0.2 * u - 0.14 * u**2 + u**3 / 6,
        lambda u: -0.2 - 0.28 * u + u**2 / 2,
    )
    scripted = run(tables | {"model": {"name": "python"}}, tmp_path / "b", model=model)
    assert_allclose([polynomial.barrier, scripted.barrier], finished.barrier, rtol=1e-6)
    assert polynomial.index == scripted.index == 1


def test_own_phases_and_fields_give_the_built_in_barrier(finished, tmp_path):
    dots = {"cell": [2, "2/sqrt(3)"], "modes": [[2, 0], [1, 1], [-1, 1]]}
    listed = run(
        tiny(run__until="saddle").tables()
        | {"phases": {"dots": dots}, "transition": {"from": "lam", "to": "dots"}},
        tmp_path / "a",
    )
    x, y = np.meshgrid(np.arange(48) / 48, np.arange(40) / 40, indexing="ij")
    np.save(tmp_path / "mes rayures é.npy", 3 + np.cos(2 * np.pi * (8 * x + 0.37)) + 0 * y)
    own = tiny(
        transition__from=tmp_path / "mes rayures é.npy",
        transition__to=finished.folder / "states.h5",
        run__until="certificate",
    )
    assert_allclose([listed.barrier, run(own, tmp_path / "b").barrier], finished.barrier, rtol=1e-4)
