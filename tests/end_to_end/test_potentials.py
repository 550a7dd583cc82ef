"""Impurities and walls, against reference values, dense Hessians and the classical law."""

import re

import numpy as np
import pytest
from independent import Plain, pathway_images, stored
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp
from support import lb, npss, refusal, run_on, slow, tiny, warnings_of

from npss_mpi import InputError, load_case, run, spectrum
from npss_mpi.case.writing import to_toml
from npss_mpi.plots.report import draw_all

OPEN = {"model__ensemble": "open"}
SMALL = "dis", "hex", 0.025, 0.6, [12, "7*sqrt(3)"], 96


def plain_with_potential(result):
    plain = Plain.of_run(result.summary)
    plain.h, plain.m = (result.array(f"/potential/{part}") for part in ("linear", "quadratic"))
    return plain


def test_the_impurity_of_the_reference_from_a_file(tmp_path):
    x, y = (2 * np.pi * length * np.fft.fftfreq(216) for length in (24, 14 * np.sqrt(3)))
    np.save(tmp_path / "h.npy", -0.03 * np.exp(-(x[:, None] ** 2 + y**2) / 2))
    box = [24, "14*sqrt(3)"], 216
    case = lb("dis", "hex", 0.035, 0.6, *box, potential__linear=tmp_path / "h.npy", **OPEN)
    result = run(case, tmp_path / "run")
    summary, barriers = result.summary, result.summary["search"]["candidates"]
    assert (result.status, result.index, summary["product"]["name"]) == ("converged", 1, "hex")
    assert_allclose([c["barrier"] for c in barriers], [0.439654, 0.57125], atol=3e-6)
    assert summary["saddle"]["site"] == "on the potential"
    assert_allclose(np.sin(np.pi * np.array(summary["saddle"]["nucleus"]["centre"])), 0, atol=0.01)


@pytest.mark.parametrize("ensemble", [slow("closed"), "open"])
def test_a_spot_in_stripes_is_the_same_on_four_ranks_and_by_independent_code(ensemble, tmp_path):
    spot = {"potential__shape": "spot", "potential__h": -0.02, "potential__m": -0.03}
    case = tiny(model__ensemble=ensemble, path__keep_images=True, path__trace=False, **spot)
    result = run(case, tmp_path / "1")
    plain, (saddle, mode) = (
        plain_with_potential(result),
        stored(tmp_path / "1", "/saddle/u", "/saddle/mode"),
    )
    assert np.sqrt(np.mean(plain.gradient(saddle) ** 2)) < 1e-7
    assert plain.has_index_one(saddle, mode, steps=400)
    assert_allclose(plain.walk(pathway_images(tmp_path / "1"))[0], result.barrier, rtol=0.02)
    assert result.summary["parent"]["nullity"] == 0
    if ensemble == "closed":
        four = run_on(4, load_case(case, {"run.until": "certificate"}), tmp_path / "4")
        assert_allclose(four["saddle"]["barrier"], result.barrier, rtol=1e-6)
        assert "potential.png" in [p.name for p in draw_all(result.folder, tmp_path, "png")]


def test_a_wall_keeps_one_translation_and_the_dense_hessians_spectrum(tmp_path):
    wall = {"potential__shape": "wall", "potential__m": 0.02, "potential__normal": "y"}
    result = run(
        tiny(domain__L=[4, 3.4641], domain__N=[35, 30], run__until="certificate", **wall), tmp_path
    )
    dense = plain_with_potential(result).eigenvalues(result.array("/saddle/u"))
    assert (result.index, len(result.summary["saddle"]["soft_modes"])) == (1, 1)
    assert_allclose(
        spectrum(tmp_path, "saddle", count=4)["eigenvalues"][:4], dense[:4], rtol=2e-3, atol=1e-7
    )


@pytest.mark.parametrize("m", [0, 0.01])
def test_a_potential_that_is_zero_or_uniform_changes_no_result(m, finished, tmp_path):
    np.save(tmp_path / "m.npy", np.full((81, 72), m))
    case = tiny(model__tau=-0.2 - m, potential__quadratic=tmp_path / "m.npy", run__until="saddle")
    result = run(case, tmp_path / "run")
    assert_allclose(result.barrier, finished.barrier, rtol=1e-7)
    assert result.summary["parent"]["nullity"] == finished.summary["parent"]["nullity"]


def wall_tension(bulk, h, m, half, edge):
    """Of one face of a wall in a uniform phase at coexistence, by SciPy's boundary-value solver."""

    def shape(x):
        return (np.tanh((x + half) / edge) - np.tanh((x - half) / edge)) / 2

    def slopes(x, y):
        return y[1], 2 * y[0] * (1 - y[0]) * (1 - 2 * y[0]) + shape(x) * (h + m * y[0])

    x = np.linspace(0, 14, 1500)
    start = np.array([bulk + shape(x) * (-h / m - bulk), 0 * x])
    u, slope = solve_bvp(slopes, lambda a, b: (a[1], b[1]), x, start, tol=1e-7).sol(x)
    return np.trapezoid(slope**2 / 2 + (u * (1 - u)) ** 2 + shape(x) * u * (h + m * u / 2), x)


@pytest.mark.parametrize("held", [slow(0.42), slow(0.5), 0.56])
def test_the_barrier_on_a_wall_follows_the_law_of_its_contact_angle(held, tmp_path):
    tension, radius, m = np.sqrt(2) / 6, 70, 6
    delta, h = tension / radius, -m * held
    settings = {
        "model.local": [0, 0, 1, -2 - 10 * delta, 1 + 15 * delta, -6 * delta],
        "domain.L": [16, 27],
        "domain.N": [180, 240],
        "search.site": [0.52, 0.5],  # on the wall's face
        "run.until": "certificate",
        "run.report": False,
    }
    wall = {"shape": "wall", "h": h, "m": m, "size": 4, "edge": 0.4}
    case = load_case("pfhub-8", settings | {f"potential.{k}": v for k, v in wall.items()})
    result = run(case, tmp_path)
    cosine = (wall_tension(0, h, m, 2, 0.4) - wall_tension(1, h, m, 2, 0.4)) / tension
    share = (np.arccos(cosine) - cosine * np.sqrt(1 - cosine**2)) / np.pi
    assert (result.index, result.summary["saddle"]["site"]) == (1, "on the potential")
    # What is left is the tension of the two contact points, about −0.6 at any radius.
    assert_allclose(result.barrier, share * np.pi * tension * radius, rtol=0.04)
    if held == 0.5:
        four = run_on(4, case, tmp_path / "4")["saddle"]
        assert (four["index"], four["site"]) == (1, "on the potential")
        assert_allclose(four["barrier"], result.barrier, rtol=1e-5)


def test_the_nucleus_shuns_a_spot_that_repels_it(tmp_path):
    spot = {"potential__shape": "spot", "potential__m": 0.05, "potential__size": 4}
    saddle = run(lb(*SMALL, run__until="certificate", **spot, **OPEN), tmp_path).summary["saddle"]
    assert (saddle["index"], saddle["site"]) == (1, "in the bulk")


@pytest.mark.parametrize(
    "settings",
    [
        {"potential__h": -0.5, **OPEN},
        {"potential__h": -0.5},
        {"potential__m": -0.2, "potential__size": 6},
    ],
    ids=str,
)
def test_a_potential_that_leaves_no_barrier_is_said_to(settings, tmp_path):
    assert run(lb(*SMALL, potential__shape="spot", **settings), tmp_path).status == "no_barrier"


@pytest.mark.parametrize(
    ("values", "words"),
    [(np.zeros((72, 81)), "has the shape"), (np.diag([np.nan] * 81)[:, :72], "NaN")],
    ids=["shape", "nan"],
)
def test_a_bad_file_gets_one_message(values, words, tmp_path):
    np.save(tmp_path / "h.npy", values)
    (tmp_path / "case.toml").write_text(to_toml(tiny(potential__linear=tmp_path / "h.npy")))
    done = npss("run", tmp_path / "case.toml", "--out", tmp_path / "out", ranks=2, status=2)
    assert "potential.linear" in refusal(done)
    assert words in refusal(done)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("key", ["potential__linear", "transition__from", "transition__to"])
def test_a_resumed_run_notices_that_a_file_has_changed(key, finished, tmp_path):
    file, u = (
        tmp_path / "u.npy",
        finished.array("/product/u" if key.endswith("to") else "/parent/u"),
    )
    np.save(file, u := u * (1e-4 if key.startswith("potential") else 1))
    case = tiny(run__until="parent", **{key: file})
    assert [run(case, tmp_path / "run").status for _ in range(2)] == ["converged"] * 2
    u[3, 4] *= 1.01
    np.save(file, u)
    with pytest.raises(InputError, match="has changed"):
        run(case, tmp_path / "run")


@pytest.mark.parametrize(("h", "barrier"), [(0, 0.292243), slow(0.1, 0.267223)])
def test_a_wall_that_repels_both_phases(h, barrier, tmp_path):
    model = {"name": "pfc", "r": -0.25, "mean": -0.333, "ensemble": "open"}
    case = lb("dis", "hex", 0, 0, ["10*sqrt(3)", 20], [144, 160]).tables() | {"model": model}
    result = run(case | {"potential": {"shape": "wall", "m": 1, "h": h}}, tmp_path)
    summary = result.summary
    assert (summary["product"]["name"], summary["warnings"]) == ("hex", [])
    # The nucleus is rough, and a change of 1e-9 in m decides whether the first climb gets lost.
    assert len(summary["search"]["recoveries"]) <= 1
    assert_allclose(result.barrier, barrier, rtol=1e-4)


@pytest.mark.parametrize("points", [[50, 48], [63, 60], [100, 96]])
def test_a_lattice_takes_its_lowest_place_on_a_wall_that_is_one_period_thick(points, tmp_path):
    """Rigid, it would cost the same anywhere. Its other minimum is at −0.0780."""
    wall = {"potential__shape": "wall", "potential__m": -0.0415, "run__until": "parent"}
    result = run(lb("hex", "lam", -0.2939, 0.2196, [6, "10/sqrt(3)"], points, **wall), tmp_path)
    assert_allclose(result.summary["parent"]["energy"], -0.078042, atol=5e-6)


@pytest.mark.parametrize(
    ("m", "tau", "gamma"), [(-0.0415, -0.2939, 0.2196), (-0.04095, -0.2915, 0.2143)]
)
def test_a_barrier_that_a_finer_grid_would_change_is_warned_of(m, tau, gamma, tmp_path):
    wall = {"potential__shape": "wall", "potential__m": m, "run__until": "saddle"}
    poor, fine = (
        run(lb("hex", "lam", tau, gamma, [6, "10/sqrt(3)"], n, **wall), tmp_path / str(n[0]))
        for n in ([50, 48], [100, 96])
    )
    assert poor.barrier > 1.005 * fine.barrier
    said = re.search("change the barrier by about (.*)%", warnings_of(poor)["grid_error"])[1]
    assert_allclose(float(said) / 100, fine.barrier / poor.barrier - 1, rtol=0.3)
    assert not warnings_of(fine).keys() & {"unresolved", "grid_error"}


def test_the_grid_is_doubted_too_if_any_phase_will_do(tmp_path):
    wall = {"potential__shape": "wall", "potential__m": -0.035574}
    result = run(lb("hex", "any", -0.3576, 0.2304, [6, "10/sqrt(3)"], [50, 48], **wall), tmp_path)
    assert "by about -2" in warnings_of(result)["grid_error"]


def test_a_closed_box_with_a_wall_that_can_feed_only_half_is_called_a_mixture(tmp_path):
    wall = {"potential__shape": "wall", "potential__m": 0.0358}
    result = run(lb("dis", "hex", 0.0927, 1.1225, [6, "10/sqrt(3)"], [50, 48], **wall), tmp_path)
    envelope = np.abs(result.array("/product/u")).max(axis=1)
    assert np.mean(envelope < envelope.max() / 3) > 0.3
    assert result.summary["product"]["name"] == "hex coexisting with dis"


def test_a_melt_that_is_left_far_from_an_attractive_patch_is_named(tmp_path):
    patch = "cos(x)*exp(4*(cos(sqrt(3)*y/10) + cos(x/6 - 1) - 2))"
    potential = {"potential__shape": "formula", "potential__formula": patch, "potential__h": 0.0115}
    case = lb("dis", "hex", 0.0783, 1.1359, [6, "10/sqrt(3)"], [50, 48], **potential)
    result = run(case, tmp_path)
    envelope = np.abs(result.array("/product/u")).max(axis=1)
    assert np.mean(envelope < envelope.max() / 3) > 0.2
    assert result.summary["product"]["name"] == "hex coexisting with dis"
