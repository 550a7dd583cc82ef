"""The whole path from the parent to growth, walked by independent code."""

import numpy as np
import pytest
from independent import Plain, pathway_images
from numpy.testing import assert_allclose
from support import lb, npss, run_on, slow, summary_of, tiny
from whole_path import assert_whole

from npss_mpi import Model, load_case, load_run, run
from npss_mpi.case.writing import to_toml
from npss_mpi.plots.report import draw_all
from npss_mpi.search import crossing, growth, strings
from npss_mpi.solvers.polyline import Profile
from npss_mpi.stages import pathway
from npss_mpi.stages import saddle as stage

#: Hexagons that grow drop by drop, over several saddles.
STAIRS = ("dis", "hex", 0.135, 1, [24, "14*sqrt(3)"], 192)
#: Hexagons whose growth beyond the barrier is pinned.
PINNED = ("dis", "hex", 0.29, 1.4, [12, "7*sqrt(3)"], 108)


@pytest.fixture(scope="module")
def stairs(tmp_path_factory):
    case = lb(*STAIRS, path__keep_images=True, path__trace=True)
    return run(case, tmp_path_factory.mktemp("stairs"))


@pytest.mark.parametrize(
    "settings", [{}, {"model__ensemble": "open"}, {"search__coarse": False}], ids=str
)
def test_one_step_needs_no_string(settings, tmp_path):
    result = run(tiny(path__keep_images=True, path__trace=False, **settings), tmp_path)
    assert len(assert_whole(tmp_path)["pathway"]["steps"]) == 1
    assert not any(row["task"] == "string" for row in result.history())


@pytest.mark.slow
def test_the_barrier_is_the_top_of_several_steps_and_not_its_first_step(tmp_path):
    case = lb(
        "dis",
        "bcc",
        0.135,
        1,
        "5*sqrt(2)",
        54,
        dim=3,
        path__keep_images=True,
        model__ensemble="open",
        transition__via=[],
    )
    run(case, tmp_path)
    summary = assert_whole(tmp_path)
    first = summary["pathway"]["steps"][0]
    assert first["converged"]
    assert first["height"] < 0.95 * summary["saddle"]["barrier"]
    assert_allclose(summary["saddle"]["barrier"], 3.936, rtol=1e-3)


@pytest.mark.slow
def test_pinned_growth_is_followed_to_coexistence_and_drawn(stairs, tmp_path):
    summary = assert_whole(stairs.folder)
    product, energies = summary["product"], stairs.array("/path/energy")
    assert (summary["pathway"]["method"], product["kind"]) == ("string", "coexistence")
    assert_allclose(product["fractions"]["hex"], 0.2, atol=0.08)  # by the lever rule
    assert energies.max() <= summary["saddle"]["energy"] * 1.02
    assert energies[[0, -1]].tolist() == [0, product["energy"]]
    assert "pathway.png" in [path.name for path in draw_all(stairs.folder, tmp_path, "png")]


def test_an_open_box_fills_with_the_target_past_its_pinned_states(tmp_path):
    summary = run(lb(*PINNED, model__ensemble="open", path__keep_images=True), tmp_path).summary
    assert_whole(tmp_path)
    pinned = summary["pathway"]["pinned"]
    assert summary["product"]["name"] == "hex"
    assert pinned["height"] < 0 < pinned["step"]
    assert "pinned" in {warning["kind"] for warning in summary["warnings"]}


@pytest.mark.slow
def test_a_pinned_step_that_only_seems_the_highest_is_relaxed(tmp_path, monkeypatch):
    next_step, steps = growth.Front.next_step, []

    def with_a_bump(front):
        steps.append(next_step(front))
        steps[-1].images[1] = 2 * steps[-1].images[1]
        return steps[-1]

    monkeypatch.setattr(growth.Front, "next_step", with_a_bump)
    monkeypatch.setattr("npss_mpi.stages.product.BRIEF_RELAXATION", 0)
    result = run(lb(*PINNED, model__ensemble="open"), tmp_path)
    pinned = result.summary["pathway"]["pinned"]
    assert (result.status, len(steps)) == ("converged", 1)
    assert pinned["height"] + pinned["step"] < 1.02 * result.barrier


@pytest.mark.slow
def test_a_string_resumes_on_other_ranks_after_its_budget_or_a_stop(stairs, tmp_path):
    case, seen = lb(*STAIRS, path__keep_images=True), []
    stopped = run(
        case, tmp_path, callback=lambda e: seen.append(e.task) or seen.count("string") == 30
    )
    assert (stopped.status, stopped.history()[-1]["task"]) == ("interrupted", "string")
    budget = stopped.summary["search"]["iterations"] + 40
    short = run_on(2, load_case(case, {"search.max_iterations": budget}), tmp_path, status=3)
    assert short["status"] == "not_converged"
    assert short["saddle"]["barrier"] <= stairs.barrier * 1.001
    assert short["pathway"]["bound"] > stairs.barrier * 0.999
    run(case, tmp_path)
    assert_allclose(assert_whole(tmp_path)["saddle"]["barrier"], stairs.barrier, rtol=1e-5)


@pytest.mark.parametrize("ensemble", [slow("closed"), "open"])
def test_images_go_to_groups_of_ranks(ensemble, tmp_path):
    case = tiny(search__method="string", search__max_iterations=12, model__ensemble=ensemble)
    run(case, tmp_path / "1")
    summary = run_on(4, case, tmp_path / "4", status=3)
    one, four = (
        [r for r in load_run(tmp_path / n).history() if r["task"] == "string"] for n in "14"
    )
    assert_allclose(*([row["energy"] for row in rows] for rows in (one, four)), rtol=1e-6)
    assert "search.max_iterations" in summary["message"]
    spent = [rows[-1]["transforms"] - rows[0]["transforms"] for rows in (one, four)]
    assert spent[1] < 0.65 * spent[0]  # each of two groups has transformed half the images


def test_a_coarse_level_that_is_too_poor_for_the_path_is_given_up(tmp_path, monkeypatch):
    plain = pathway._profile

    def spoilt(basin, *rest):
        found = plain(basin, *rest)
        factor = 1 if basin.levels.single else 1.05
        return Profile(found.places, [factor * height for height in found.heights])

    monkeypatch.setattr(pathway, "_profile", spoilt)
    summary = run(tiny(path__keep_images=True, path__trace=False), tmp_path).summary
    assert "coarse level too poor" in summary["search"]["recoveries"][0]
    assert assert_whole(tmp_path)["coarse"]["cutoff"] is None


@pytest.mark.slow
def test_a_scripted_model_is_sampled_along_its_segments(stairs, tmp_path):
    model = Model(
        lambda k2: (1 - k2) ** 2,
        lambda u: u * u * (0.0675 + u * (u / 24 - 1 / 6)),
        lambda u: u * (0.135 + u * (u / 6 - 1 / 2)),
        lambda u: 0.135 + u * (u / 2 - 1),
    )
    tables = lb(*STAIRS, path__keep_images=True, search__method="string").tables()
    result = run(tables | {"model": {"name": "python"}}, tmp_path, model=model)
    assert_whole(tmp_path, Plain.of_run(stairs.summary))
    assert_allclose(result.barrier, stairs.barrier, rtol=1e-5)


@pytest.mark.slow
def test_a_sweep_reports_the_top_of_each_path(stairs, tmp_path):
    (tmp_path / "case.toml").write_text(to_toml(lb(*STAIRS)))
    npss("sweep", tmp_path / "case.toml", "--over", "model.tau=0.134,0.135", "--out", tmp_path)
    _, second = summary_of(tmp_path, "sweep")["points"]
    assert_allclose(second["barrier"], stairs.barrier, rtol=1e-5)
    assert second["saddles"] > 1


def test_a_path_that_stays_a_little_above_its_saddle_is_taken_in_the_end(
    finished, tmp_path, monkeypatch
):
    lower, climbs = crossing.lower, []
    monkeypatch.setattr(crossing, "lower", lambda *a: climbs.append(lower(*a)) or 0.012)
    case = tiny(search__method="string", path__trace=False, path__keep_images=True)
    assert run(case, tmp_path, callback=lambda _: len(climbs) == 2).status == "interrupted"
    result = run(case, tmp_path)
    top, _ = Plain.of_run(result.summary).walk(pathway_images(tmp_path))
    assert (result.status, result.summary["search"]["recoveries"]) == ("converged", [])
    assert_allclose(result.barrier, finished.barrier, rtol=1e-5)
    assert top < 1.02 * result.barrier


def test_strings_take_the_strained_target_if_a_rimmed_one_gets_nowhere(tmp_path, monkeypatch):
    settings = {"model__ensemble": "open", "search__method": "string", "path__keep_images": True}
    case = lb("dis", "hex", 0.19, 1.2, 6.5, 60, **settings)
    rimmed = run(case, tmp_path / "rimmed")
    top, strain, strained, tops = strings.top_of_whole, stage.material_of, [], [np.inf]
    monkeypatch.setattr(strings, "top_of_whole", lambda *a: tops.pop() if tops else top(*a))
    monkeypatch.setattr(stage, "material_of", lambda *a: strained.append(a[-1]) or strain(*a))
    result = run(case, tmp_path / "strained")
    assert any(strained)
    assert_whole(result.folder)
    assert_allclose(result.barrier, rimmed.barrier, rtol=0.02)


@pytest.mark.slow
def test_a_rough_path_is_no_higher_than_an_independent_string(tmp_path):
    result = run(lb("gyroid", "hex", -0.13, 0.36, "4*sqrt(6)", 80, 3, transition__via=[]), tmp_path)
    assert (result.status, result.summary["product"]["name"]) == ("converged", "hex")
    assert result.barrier <= 33.93
