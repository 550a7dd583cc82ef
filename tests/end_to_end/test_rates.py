"""The stage "rate": against dense matrices, published bubbles, and its own invariances."""

import shutil

import numpy as np
import pytest
from independent import Plain
from models import brazovskii
from numpy.testing import assert_allclose
from scipy import fft
from support import lb, log_of, melt, npss, polynomial, run_on, slow, small, warnings_of

from npss_mpi import InputError, load_case, run, sweep

OPEN = {"model__ensemble": "open", "transition__via": []}


def kinds_of(result):
    return sorted(mode["kind"] for mode in result.summary["rate"]["zero_modes"])


def assert_agree(*rates, key="log_rate", beside=0.0):
    first, second = rates
    assert abs(first[key] - second[key]) < 3 * np.hypot(first["error"], second["error"]) + beside


def dense_ratio(result):
    """With as many of the smallest eigenvalues left out as the run says."""
    plain, modes = Plain.of_run(result.summary), result.summary["rate"]["zero_modes"]
    counts = {"parent": sum(mode["shared"] for mode in modes), "saddle": len(modes)}
    parent, saddle = (
        np.log(np.sort(np.abs(plain.eigenvalues(result.array(f"/{name}/u"))))[count:]).sum()
        for name, count in counts.items()
    )
    return parent - saddle


@pytest.fixture(scope="module")
def round_one(tmp_path_factory):
    return run(melt(rate__kT=0.028, rate__accuracy=0.05), tmp_path_factory.mktemp("round"))


def test_the_round_nucleus_of_the_reference(round_one):
    rate = round_one.summary["rate"]
    assert abs(rate["log_det_ratio"] + 3.3514) < 3 * rate["log_det_error"]
    assert_allclose(rate["growth_rate"], 0.211596, rtol=1e-4)
    assert_allclose(np.exp(rate["log_rate"]), 3.360e-7, rtol=0.15)
    assert_allclose([mode["volume"] ** 2 for mode in rate["zero_modes"]], [4.49029] * 2, rtol=1e-4)
    assert (rate["per"], rate["error"] <= 0.05) == ("volume", True)
    assert rate["log_rate"] == pytest.approx(sum(rate["parts"].values()))
    assert round_one.summary["route"]["legs"][0]["log_rate"] == rate["log_rate"]
    assert round_one.summary["rivals"][0]["rate_rank"] == 1


def test_a_new_temperature_or_mobility_repeats_no_work(round_one, tmp_path):
    folder, before = shutil.copytree(round_one.folder, tmp_path / "run"), round_one.summary
    after = run(load_case(before["case"], {"rate.kT": 0.0245, "rate.mobility": 3}), folder).summary
    assert_allclose(np.exp(after["rate"]["log_rate"]), 3 * 5.927e-8, rtol=0.15)
    for stage in ("saddle", "rate"):
        assert after["cost"][stage]["transforms"] == before["cost"][stage]["transforms"]
    hot = run(load_case(before["case"], {"rate.kT": 0.2}), folder)
    assert {"low_barrier", "fluctuations"} <= warnings_of(hot).keys() - warnings_of(
        round_one
    ).keys()
    assert "rate" not in run(load_case(before["case"], {"rate.kT": None}), folder).summary


@pytest.mark.slow
def test_a_nucleus_that_slides_in_a_box_that_pins_its_rotation(tmp_path):
    result = run(lb("dis", "hex", 0.02, 0.6, 10, 64, rate__kT=0.006, **OPEN), tmp_path)
    rate = result.summary["rate"]
    assert kinds_of(result) == ["slide", "slide", "translation", "translation"]
    assert abs(rate["log_det_ratio"] + 10.5041) < 3 * rate["log_det_error"]
    assert_allclose(rate["growth_rate"], 0.020748, rtol=1e-3)


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_an_ordered_parent_against_dense_matrices(dim, tmp_path):
    case = small(rate__kT=0.05, model__ensemble="open")
    if dim == 3:
        case = lb("hex", "bcc", -0.008, 0.7, "2*sqrt(2)", 18, 3, rate__kT=0.05, **OPEN)
    result = run(case, tmp_path)
    rate = result.summary["rate"]
    assert abs(rate["log_det_ratio"] - dense_ratio(result)) < 3 * rate["log_det_error"]
    assert sum(mode["shared"] for mode in rate["zero_modes"]) == dim - 1


@pytest.mark.parametrize("seeds", [8, slow(20)])
def test_the_stated_error_is_honest(seeds, tmp_path):
    case, scores = small(rate__kT=0.05, rate__accuracy=0.6, **OPEN), []
    for seed in range(seeds):
        result = run(load_case(case, {"search.seed": seed}), tmp_path / str(seed))
        rate, exact = result.summary["rate"], scores[0][1] if scores else dense_ratio(result)
        scores.append(((rate["log_det_ratio"] - exact) / rate["log_det_error"], exact))
    assert 0.5 < np.sqrt(np.mean(np.square(scores)[:, 0])) < 1.6


@pytest.mark.slow
def test_conserved_dynamics_against_a_dense_matrix(tmp_path):
    result = run(lb("dis", "hex", 0.1, 1.3, [4, 8 / 3**0.5], [30, 32], rate__kT=0.02), tmp_path)
    plain, u = Plain.of_run(result.summary), result.array("/saddle/u")
    k = np.hypot(fft.fftfreq(30, 4 / 30)[:, None], fft.rfftfreq(32, 8 / 3**0.5 / 32))
    columns = [plain.filter(k, e.reshape(u.shape)) for e in np.eye(u.size)]
    images = [plain.filter(plain.symbol, v) + plain.curvature(u) * v for v in columns]
    lowest = np.linalg.eigvalsh([plain.filter(k, image).ravel() for image in images])[0]
    rate = result.summary["rate"]
    assert_allclose(rate["growth_rate"], -lowest, rtol=1e-3)
    assert abs(rate["log_det_ratio"] - dense_ratio(result)) < 3 * rate["log_det_error"]


@pytest.mark.parametrize(
    ("dim", "alpha", "growth", "action"),
    [(2, 0.5, 1.001890, -0.109), (2, 0.8, 0.317805, -1.764), slow(3, 0.3, 1.495185, 7.464)],
)
def test_the_bubbles_of_bubbledet(dim, alpha, growth, action, tmp_path):
    box, local = (4, 64) if dim == 2 else (3, 54), [0, 0, 1 / 2, -1 / 2, alpha / 8]
    case = polynomial([0, 1], local, "dis", "uniform", *box, dim, model__mu=0, rate__kT=0.7, **OPEN)
    result = run(case, tmp_path)
    rate = result.summary["rate"]
    theirs = np.log(growth / (2 * np.pi) * 0.7 ** (-dim / 2)) - result.barrier / 0.7 - action
    assert abs(rate["renormalised_log_rate"] - theirs) < 2.5 * rate["error"]
    assert_allclose(rate["growth_rate"], growth, rtol=1e-3)
    assert "cutoff" in warnings_of(result)


@pytest.mark.slow
def test_the_rate_depends_on_neither_box_nor_grid(tmp_path):
    boxed, unboxed = (
        run(lb("dis", "hex", 0.02, 0.6, *box, rate__kT=0.005, **OPEN), tmp_path / str(len(box)))
        for box in ((20, 150), ())
    )
    assert (
        kinds_of(boxed) == kinds_of(unboxed) == ["rotation", *["slide"] * 2, *["translation"] * 2]
    )
    assert_agree(boxed.summary["rate"], unboxed.summary["rate"])
    assert unboxed.summary["rate"]["parts"]["barrier"] == -unboxed.barrier / 0.005


@pytest.mark.slow
def test_the_short_waves_make_up_for_the_grid_in_3d(tmp_path):
    rough, fine = (
        run(
            lb("dis", "bcc", 0.1, 1, "4*sqrt(2)", n, 3, rate__kT=0.04, **OPEN), tmp_path / str(n)
        ).summary["rate"]
        for n in (40, 64)
    )
    assert_agree(rough, fine)
    assert abs(rough["parts"]["short_waves"]) > 1.4 * abs(fine["parts"]["short_waves"])


def test_the_rate_depends_on_no_units(round_one, tmp_path):
    """Lengths are doubled, the field is tripled, and energies are five times as large."""
    density = 5 / 2**2
    symbol = density / 9 * np.array([1, -2 * 4, 16])
    local = density * np.array([0, 0, 0.15 / 2 / 9, -1.3 / 6 / 27, 1 / 24 / 81])
    keys = {"rate__kT": 5 * 0.028, "rate__mobility": 9 / density, "rate__accuracy": 0.05}
    result = run(polynomial(symbol, local, "dis", "hex", 16, 60, **keys, **OPEN), tmp_path)
    rate = result.summary["rate"]
    assert_agree(round_one.summary["rate"], rate | {"log_rate": rate["log_rate"] + np.log(2**2)})


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [2, slow(4)])
def test_the_rate_is_the_same_on_ranks_and_their_groups(ranks, tmp_path):
    case = melt(rate__kT=0.028, transition__via=[])
    one, several = (
        run(case, tmp_path / "one").summary["rate"],
        run_on(ranks, case, tmp_path)["rate"],
    )
    assert several["probes"] == one["probes"]
    assert_allclose(several["log_rate"], one["log_rate"], atol=0.02)


def test_a_rate_resumes_among_its_probes(tmp_path):
    case = melt(rate__kT=0.028, transition__via=[])
    for _ in range(3):
        stopped = run(case, tmp_path, callback=lambda event: event.task == "determinants")
        assert (stopped.status, "rate" in stopped.summary) == ("interrupted", False)
    result, log = log_of(case, tmp_path)
    assert "Resuming" in log
    assert_allclose(
        result.summary["rate"]["log_rate"],
        run(case, tmp_path / "whole").summary["rate"]["log_rate"],
        atol=0.3,
    )


def test_on_an_impurity_and_on_a_wall(tmp_path):
    spot = {"potential__shape": "spot", "potential__h": -0.03, "potential__size": 1.5}
    result = run(melt(domain__L=5, domain__N=40, rate__kT=0.02, **spot), tmp_path / "spot")
    rate = result.summary["rate"]
    assert (rate["per"], rate["zero_modes"], rate["copies"]) == ("impurity", [], 1)
    plain = Plain.of_run(result.summary)
    plain.h = result.array("/potential/linear")
    parent, saddle = (
        np.log(np.abs(plain.eigenvalues(result.array(f"/{s}/u")))).sum()
        for s in ("parent", "saddle")
    )
    assert abs(rate["log_det_ratio"] - (parent - saddle)) < 3 * rate["log_det_error"]
    wall = {"potential__shape": "wall", "potential__h": -0.03, "potential__size": 3}
    result = run(melt(rate__kT=0.02, **wall), tmp_path / "wall")
    assert (result.summary["rate"]["per"], kinds_of(result)) == ("area", ["translation"])


def test_a_sweep_has_a_column_and_a_panel_of_rates(tmp_path):
    case = melt(rate__kT=0.028, rate__accuracy=0.5)
    colder, warmer = sweep(case, tmp_path, {"model.tau": [0.12, 0.15]})["points"]
    assert colder["log_rate"] > warmer["log_rate"] == pytest.approx(-14.9, abs=1.5)
    assert "log_rate" in (tmp_path / "sweep.csv").read_text().splitlines()[0]
    assert "sweep.png" in npss("plot", tmp_path).stdout


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rate.kT": 0}, "greater than 0"),
        ({"run.until": "rate"}, "needs rate.kT"),
        ({"rate.dynamics": "diffusive"}, "'relaxing' or 'conserved'"),
        ({"rate.mobility": [1, 2]}, "needs 1 here"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        load_case(melt(), settings)


def test_with_no_box_the_rate_is_that_of_a_large_box(tmp_path):
    case = melt(domain__L=None, domain__N=None, rate__kT=0.1, rate__accuracy=1, transition__via=[])
    rough = run(case, tmp_path)
    rate, boxes = rough.summary["rate"], rough.summary["limit"]["boxes"]
    assert rate["box"] == boxes[1]["folder"]
    assert rate["errors"]["box"] < 0.5
    assert "low_barrier" in warnings_of(rough)
    assert rough.summary["stages"][-1] == "rate"
    largest = {"domain.L": boxes[-1]["L"], "domain.N": boxes[-1]["N"]}
    direct = run(load_case(case, largest), tmp_path / "direct").summary["rate"]
    assert abs(rate["log_rate"] - direct["log_rate"]) < 3 * np.hypot(rate["error"], direct["error"])
    assert run(case, tmp_path).summary["rate"] == rate


def test_soft_waves_beyond_the_grid_are_named_and_not_taken_for_stiff(tmp_path):
    symbol = "((1 - k2)*(144 - k2)/143)^2"
    case = brazovskii(symbol, rate__kT=0.03, rate__accuracy=1, transition__via=[])
    result = run(case, tmp_path)
    assert "k = 12" in warnings_of(result)["missing_ring"]
    assert result.summary["rate"]["parts"]["short_waves"] == 0
