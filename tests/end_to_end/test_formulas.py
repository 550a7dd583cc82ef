"""Runs of models that are written as formulas."""

import numpy as np
import pytest
from models import LB, brazovskii, flory_huggins
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from support import formula, melt, npss, refusal, slow, warnings_of

from npss_mpi import InputError, phase_diagram, run, sweep
from npss_mpi.case.building import build_model

RATE = {"rate__kT": 0.028, "rate__accuracy": 0.5, "transition__via": []}


def test_a_misspelt_parameter_is_refused_on_ranks(tmp_path):
    done = npss(
        "run", "two-rings", "--set=model.parameters.gg=1", "--out", tmp_path, ranks=2, status=2
    )
    assert 'Did you mean "g"' in refusal(done)


def test_landau_brazovskii_as_a_formula_is_the_same_work(tmp_path):
    ours, theirs = (run(case, tmp_path / case.model.name) for case in (brazovskii(), melt()))
    assert_allclose(ours.barrier, theirs.barrier, rtol=1e-9)
    work = [result.summary["cost"]["saddle"]["transforms"] for result in (ours, theirs)]
    assert_allclose(*work, rtol=0.1)
    assert build_model(brazovskii()).is_bounded


def test_parameters_are_swept_and_mapped(tmp_path):
    points = sweep(brazovskii(), tmp_path / "sweep", {"model.parameters.tau": [0.14, 0.15]})[
        "points"
    ]
    assert points[0]["barrier"] < points[1]["barrier"] == pytest.approx(0.366218, 1e-5)
    ours, theirs = (
        phase_diagram(case, tmp_path / key, {key: [0.1]}, phases=["hex"])["points"][0]["phases"][1]
        for case, key in ((brazovskii(), "model.parameters.tau"), (melt(), "model.tau"))
    )
    assert_allclose(ours["energy"], theirs["energy"], rtol=1e-9)
    with pytest.raises(InputError, match="different case"):
        run(brazovskii(gamma=1.31), tmp_path / "sweep/point-002")


def test_a_search_stays_where_a_logarithm_is_defined(tmp_path):
    result = run(flory_huggins(2.6, 0.15), tmp_path)
    phi, k = 0.1 + result.array("/saddle/u"), np.fft.fftfreq(96, 6 / 96)
    bending = np.fft.ifft2((k[:, None] ** 2 + k**2) * np.fft.fft2(phi)).real
    assert (result.index, result.summary["product"]["name"]) == (1, "uniform")
    assert np.abs(bending + np.log(phi / (1 - phi)) + 2.6 * (1 - 2 * phi) - 0.15).max() < 1e-5


@pytest.mark.slow
def test_a_nucleus_grows_into_a_very_dilute_phase(tmp_path):
    local = "(c + u)*log(c + u) + (1 - c - u)*log(1 - c - u) + 8*(c + u)*(1 - c - u)"
    result = run(formula("k2", local, "dis", "uniform", 1.029, 108, c=0.005), tmp_path)
    assert (result.status, result.barrier) == ("converged", pytest.approx(1.256, 1e-3))
    assert 0.995 - result.array("/product/u").mean() < 3e-5


def test_a_state_beyond_the_formula_is_not_reported(tmp_path):
    mixing = "(0.1 + u)*log(0.1 + u) + (0.9 - u)*log(0.9 - u) + 30*(0.1 + u)*(0.9 - u)"
    case = formula("k2", mixing, "dis", None, 0.1, 96, model__mu=-1, run__until="parent")
    assert run(case, tmp_path).status == "outside_domain"


@pytest.mark.slow
def test_a_stretched_model_has_the_stretched_barrier(tmp_path):
    sides, points = [8, 4 * 3**0.5], [60, 54]
    plain = run(brazovskii(lengths=sides, points=points), tmp_path / "plain")
    case = brazovskii("(1 - (1.3*kx)^2 - ky^2)^2", LB, [1.3 * 8, sides[1]], points)
    stretched = run(case, tmp_path / "stretched")
    assert_allclose(stretched.barrier, 1.3 * plain.barrier, rtol=1e-5)
    assert stretched.summary["product"]["name"] == "hex"


def test_stripes_turn_along_a_field(tmp_path):
    case = formula(
        "(1 - k2)^2 + 0.05*kx^2/k2", LB, "lam", None, 4, 32, tau=-0.2, gamma=0, run__until="parent"
    )
    result = run(case, tmp_path)
    assert result.array("/parent/u").std(axis=0).max() < 1e-8 < result.array("/parent/u").std()
    assert not warnings_of(result)


def test_hexagons_take_their_best_cell_in_a_field(tmp_path):
    """No orientation or strain of the three waves, tried by the test's own sums, is lower."""
    case = brazovskii("(1 - k2)^2 + 0.1*kx^2/k2", tau=0.05, gamma=1, model__ensemble="closed")
    found = phase_diagram(case, tmp_path, {}, phases=["hex"], quick=True)["points"][0]["phases"][1]
    m = np.array(np.meshgrid(*[np.fft.fftfreq(12, 1 / 12)] * 2, indexing="ij"))

    def energy(basis):
        k = np.tensordot(basis.reshape(2, 2).T, m, 1)
        k2 = np.maximum((k * k).sum(axis=0), 1e-12)
        symbol, (a, b) = (1 - k2) ** 2 + 0.1 * k[0] ** 2 / k2, np.indices((12, 12)) * np.pi / 6
        u = 0.7 * (np.cos(a) + np.cos(b) + np.cos(a - b))
        for _ in range(150):
            force = np.fft.fft2(0.05 * u - u**2 / 2 + u**3 / 6 - 1.5 * u) * (k2 > 1e-12)
            u = np.fft.ifft2(-force / (symbol + 1.5)).real
        local = np.mean(0.025 * u**2 - u**3 / 6 + u**4 / 24)
        return local + np.sum(symbol * np.abs(np.fft.fft2(u) / u.size) ** 2) / 2

    starts = [np.array([np.cos(t), np.sin(t)]).T.ravel() for t in np.radians([[0, 60], [30, 90]])]
    assert_allclose(
        found["energy"], min(minimize(energy, start).fun for start in starts), rtol=2e-4
    )


def test_a_kink_that_the_transition_crosses_is_named_and_another_is_harmless(tmp_path):
    case = formula("k2", "min(u^2/2, (u - 1)^2/2 - 0.1)", "dis", "uniform", 5, 64)
    result = run(case, tmp_path / "crossed")
    assert (result.status, "u = 0.4," in result.summary["message"]) == ("not_smooth", True)
    far = brazovskii(local=f"{LB} + max(u - 50, 0)", run__until="saddle")
    assert_allclose(run(far, tmp_path / "far").barrier, 0.366218, rtol=1e-5)


@pytest.fixture(scope="module")
def plain_rate(tmp_path_factory):
    return run(melt(**RATE), tmp_path_factory.mktemp("plain")).summary["rate"]["log_rate"]


def test_a_rate_does_not_depend_on_the_spelling(plain_rate, tmp_path):
    case = brazovskii(local=LB.replace("u^2", "abs(u)^2"), **RATE)
    assert_allclose(run(case, tmp_path).summary["rate"]["log_rate"], plain_rate, atol=1)


@pytest.mark.parametrize("size", [1e-10, slow(1e-16), slow(1e20)])
def test_a_field_of_any_size_has_the_same_barrier_and_rate(size, plain_rate, tmp_path):
    local, keys = LB.replace("u", "(u/size)"), {"rate__mobility": size**2} | RATE
    case = brazovskii("(1 - k2)^2/size^2", local.replace("ta(u/size)", "tau"), size=size, **keys)
    result = run(case, tmp_path)
    assert_allclose(result.barrier, 0.366218, rtol=1e-5)
    assert_allclose(result.summary["rate"]["log_rate"], plain_rate, atol=1)


def test_a_symbol_that_levels_off_gives_the_grids_rate(tmp_path):
    result = run(brazovskii("1 - 0.9*exp(-(k - 1)^2/0.18)", tau=0.05, **RATE), tmp_path)
    rate = result.summary["rate"]
    assert (rate["error"] < 0.6, "renormalised_log_rate" in rate) == (True, False)
    assert "too slowly" in warnings_of(result)["cutoff"]
