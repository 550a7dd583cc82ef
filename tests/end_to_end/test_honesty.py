"""What is said around a certified saddle is as true as the saddle."""

import fields
import numpy as np
import pytest
from independent import Plain
from numpy.testing import assert_allclose
from support import lb, melt, polynomial, run_on, scripted, slow, small, warnings_of

from npss_mpi import InputError, Model, load_case, load_run, run, sweep
from npss_mpi.driver import summary
from npss_mpi.io.result import RunResult
from npss_mpi.search import saddle_search
from npss_mpi.search.starts import Starts
from npss_mpi.solvers.search import Loss, SearchLost

SPOT = {"potential__shape": "spot", "model__ensemble": "open"}


def saved(folder, u):
    np.save(folder / "u.npy", u)
    return str(folder / "u.npy")


def warm(**settings):
    return lb("dis", "hex", 0.03, 0.6, [12, "7*sqrt(3)"], 100, **SPOT | settings)


@pytest.mark.slow
def test_a_name_is_borne_out_by_the_energy(tmp_path):
    model = {"name": "lp", "epsilon": -0.001, "alpha": 0.5}
    case = load_case(lb("hex", "lq", 0, 1, 30, 270).tables() | {"model": model})
    product = run(case, tmp_path).summary["product"]
    assert (product["name"], product["energy"]) == ("lq", pytest.approx(-1.6690e-4, 1e-3))


def test_a_defect_that_heals_is_mentioned(tmp_path):
    u = fields.dislocation_pair(12, 96, 1.2, apart=0.8)
    case = lb(saved(tmp_path, u), "hex", -0.2, 0.28, [12, "7*sqrt(3)"], 96, run__until="parent")
    assert "its defects are gone" in warnings_of(run(case, tmp_path / "run"))["parent_changed"]


def test_a_target_from_a_file_is_missed_as_one_by_name_is(tmp_path):
    x, y, z = np.ix_(*[np.arange(24) * 4 * np.pi / 24] * 3)
    u = np.cos(x - y) + np.cos(y - z) + np.cos(z - x)
    case = lb("dis", saved(tmp_path, u), 0.02, 0.8, "2*sqrt(2)", 24, 3, transition__via=[])
    result = run(case, tmp_path / "run")
    assert result.summary["product"]["name"] == "bcc"
    assert ", not into hex" in warnings_of(result)["other_product"]


@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_a_path_that_ends_above_the_parent_is_no_transition(ranks, tmp_path):
    found = run_on(ranks, lb("dis", None, 0.29, 1.4, [8, "4*sqrt(3)"], 72), tmp_path)
    assert found["product"]["energy"] > found["parent"]["energy"]
    assert "nothing grows" in warnings_of(load_run(tmp_path))["no_growth"]


def test_a_chain_with_no_box_gives_its_limit(tmp_path):
    case = melt(domain__L=None, domain__N=None, transition__to=["hex", "lam"])
    result = run(case, tmp_path, callback=lambda _: (tmp_path / "step-2").exists())
    limit = result.summary["steps"][0]["limit"]
    assert result.barrier == limit["barrier"] != limit["boxes"][-1]["barrier"]


def test_boxes_that_are_too_small_give_no_value_yet(tmp_path):
    case = lb("dis", "hex", 0.002, 0.6)
    result = run(case, tmp_path, callback=lambda _: (tmp_path / "box-2").exists())
    assert [box["used"] for box in result.summary["limit"]["boxes"]] == [False]
    assert (result.barrier, "So far" in result.summary["message"]) == (None, False)


def test_a_sweep_finds_the_nucleus_on_a_spot_as_single_runs_do(tmp_path):
    case = warm(potential__size=4, potential__m=0, run__until="certificate")
    points = sweep(case, tmp_path, {"potential.m": [0, -0.002, -0.008]})["points"]
    assert_allclose([p["barrier"] for p in points[1:]], [0.298955, 0.262322], rtol=1e-5)


def test_a_site_that_was_not_settled_is_a_warning(tmp_path, monkeypatch):
    climb = saddle_search.SaddleSearch._climb

    def stalls_on_the_spot(search, *arguments):
        if not search._progress.candidate:
            raise SearchLost(Loss.STALLED)
        climb(search, *arguments)

    monkeypatch.setattr(saddle_search.SaddleSearch, "_climb", stalls_on_the_spot)
    result = run(warm(potential__h=-0.03, run__until="saddle", search__attempts=1), tmp_path)
    assert "at the site [0.5, 0.5]" in warnings_of(result)["unsettled"]


def test_no_barrier_is_reported_above_a_path_that_was_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(saddle_search.SaddleSearch, "run", with_a_dropped_way(0.1))
    result = run(melt(run__until="saddle"), tmp_path)
    assert (result.status, result.barrier) == ("not_converged", None)
    assert result.summary["pathway"]["bound"] == 0.1


def test_a_saddle_above_its_own_string_is_not_taken(tmp_path, monkeypatch):
    take_top = Starts.take_top

    def after_a_lower_string(starts, attempt):
        take_top(starts, attempt)
        starts._progress.lowest_top *= 0.9 if attempt.rounds == 1 else 1

    monkeypatch.setattr(Starts, "take_top", after_a_lower_string)
    monkeypatch.setattr("npss_mpi.search.starts.MOST_CLIMBS", 1)
    result = run(small(search__method="string", search__attempts=1, run__until="saddle"), tmp_path)
    assert (result.status, result.barrier) == ("not_converged", None)
    assert result.summary["search"]["recoveries"][0] == Loss.ABOVE_PATH.value


def with_a_dropped_way(top, search=saddle_search.SaddleSearch.run):
    return lambda self: self._progress.dropped.append(top) or search(self)


@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_a_spot_that_the_grid_cannot_hold_gives_no_barrier(ranks, tmp_path):
    found = run_on(ranks, warm(potential__h=-0.4, potential__size=0.2), tmp_path, status=3)
    assert (found["status"], "saddle" in found) == ("unresolved", False)


def test_a_deep_bubble_of_a_bounded_quartic(tmp_path):
    settings = {"model__ensemble": "open", "model__mu": 0}
    case = polynomial([0, 1], [0, 0, 0.5, -0.5, 0.0375], "dis", "uniform", 3, 40, 3, **settings)
    result = run(case, tmp_path)
    assert result.status == "converged"
    assert_allclose(result.barrier, 26.4237, rtol=2e-3)


def test_a_boundary_steps_off_the_saddle_that_its_symmetry_holds(tmp_path):
    u = fields.chevron(12, 9, 120, 1.2)
    case = lb(saved(tmp_path, u), "hex", -0.2, 0.26, 15, 120, run__until="parent")
    result = run(case, tmp_path / "run")
    assert "stepped_off" in warnings_of(result)
    plain, parent = Plain.of_run(result.summary), result.array("/parent/u")
    shaken = plain.descend(parent + 1e-3 * np.random.default_rng(0).normal(size=u.shape), 1000)
    assert plain.energy(shaken) > plain.energy(parent) - 1e-6  # the saddle is 6e-4 higher


def test_a_files_parent_that_only_its_mean_holds_up_is_refused_in_an_open_box(tmp_path):
    x, y = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in (20, 24)), indexing="ij")
    hexagons = saved(tmp_path, 0.8 * (np.cos(2 * x) + 2 * np.cos(x) * np.cos(2 * y)))
    case = lb(hexagons, "dis", 0.13, 1.2, [2, 4 / 3**0.5], [20, 24], run__until="parent")
    closed = run(case, tmp_path / "closed")
    refused = run(load_case(case, {"model.ensemble": "open"}), tmp_path / "open")
    assert (closed.status, refused.status) == ("converged", "parent_unstable")
    assert "only while its mean is kept" in refused.summary["message"]
    plain = Plain.of(closed.summary["case"], closed.summary["parent"]["mu"])
    parent = closed.array("/parent/u")
    assert plain.energy(plain.descend(0.99 * parent, 1000)) < plain.energy(parent) - 1e-3


def test_a_pole_that_is_set_to_zero_is_still_a_pole(tmp_path):
    def copolymer(at_zero):
        return Model.from_polynomial(
            lambda k2: 0.3 * (k2 + np.where(k2 > 0, 1 / np.maximum(k2, 1e-300), at_zero)),
            [0, 0.38**3 - 0.38, (3 * 0.38**2 - 1) / 2, 0.38, 0.25],
        )

    case = scripted(lb("dis", "hex", 0, 1, run__until="saddle"))
    assert_allclose(run(case, tmp_path, model=copolymer(0)).barrier, 0.00221, rtol=5e-3)


def test_a_forgotten_wavenumber_is_named(tmp_path):
    model = Model.from_polynomial(lambda k2: (1 - k2 / 39.478) ** 2, [0, 0, 0.01, -0.1, 1 / 24])
    with pytest.raises(InputError, match=r"least at k = 6\.28"):
        run(scripted(melt()), tmp_path, model=model)


def test_a_file_in_a_box_that_is_too_small_is_to_be_repeated(tmp_path):
    case = lb(saved(tmp_path, np.zeros((8, 8))), "hex", 0.041, 0.6, [4, "2*sqrt(3)"], 32)
    result = run(case, tmp_path / "run")
    assert (result.status, "numpy.tile" in result.summary["message"]) == ("box_too_small", True)


@pytest.mark.parametrize("constant", [900, 1e10])
def test_a_constant_in_f_changes_nothing(constant, tmp_path):
    local = [constant, 0, -0.1, -0.28 / 6, 1 / 24]
    result = run(polynomial([1, -2, 1], local, "lam", "hex", [4, "2*sqrt(3)"], [36, 32]), tmp_path)
    assert (result.status, result.summary["product"]["name"]) == ("converged", "hex")
    assert_allclose(result.barrier, 0.43838, rtol=2e-5)


def wrong_height(found):
    found["saddle"]["barrier"] *= 1.001


def wrong_name(found):
    found["product"] |= {"phase": "lam", "name": "lam"}


def wrong_energy(found):
    found["product"]["energy"] *= 1.001


@pytest.mark.parametrize(
    ("falsify", "words"),
    [(wrong_height, "/saddle/u has"), (wrong_name, "is called lam"), (wrong_energy, "/product/u")],
)
def test_a_summary_that_its_fields_contradict_is_no_success(falsify, words, tmp_path, monkeypatch):
    def falsified(*arguments, summarise=summary.summarise):
        found = summarise(*arguments).view()
        if "product" in found:
            falsify(found)
        return RunResult(**found)

    monkeypatch.setattr(summary, "summarise", falsified)
    result = run(small(), tmp_path)
    assert (result.status, words in result.summary["message"]) == ("inconsistent", True)
