"""The same physics in other units."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import tiny

from npss_mpi import Model, load_case, run
from npss_mpi.energies.catalogue import landau_brazovskii

powers = st.floats(-3, 3).map(lambda power: 10**power)


def rescaled(case, energy, field, length):
    """An LB case whose energy density, field and lengths are multiplied by these."""
    tau, gamma = case.model.tau, case.model.gamma
    symbol = energy / field**2 * np.array([1, -2 * length**2, length**4])
    local = energy * np.array([0, 0, tau / 2, -gamma / 6, 1 / 24]) / field ** np.arange(5)
    model = {
        "name": "polynomial",
        "symbol": symbol,
        "local": local,
        "ensemble": case.model.ensemble,
    }
    return load_case(
        case.tables() | {"model": model}, {"domain.L": length * np.array(case.domain.L)}
    )


def transforms(result):
    return sum(cost["transforms"] for cost in result.summary["cost"].values())


@settings(max_examples=8)
@given(energy=powers, field=powers, length=powers)
def test_units_change_neither_the_answer_nor_the_work(
    finished, tmp_path_factory, energy, field, length
):
    result = run(rescaled(tiny(), energy, field, length), tmp_path_factory.mktemp("units"))
    assert (result.status, result.index, result.summary["product"]["name"]) == (
        "converged",
        1,
        "hex",
    )
    assert_allclose(result.barrier, finished.barrier * energy * length**2, rtol=1e-6)
    assert 0.5 < transforms(result) / transforms(finished) < 2


@pytest.mark.parametrize(
    ("factors", "barrier"),
    [
        ((0.01, 1, 1), 0.00964621),
        ((1, 10, 1), 0.964621),
        ((1e-4, 1, 10), 0.00964621),
        ((1e-9, 1e3, 1e3), 0.000964621),
        ((1e9, 1e-3, 1e-3), 964.621),
    ],
)
def test_the_twin_is_left_in_any_units(factors, barrier, tmp_path):
    case = load_case("lam-hex-small", {"run.until": "certificate", "run.report": False})
    result = run(rescaled(case, *factors), tmp_path)
    assert (result.status, result.index) == ("converged", 1)
    assert_allclose(result.barrier, barrier, rtol=1.5e-6)


@pytest.mark.parametrize("factors", [(1e-6, 1, 1), (1, 1e3, 1e-3)])
def test_an_unstable_parent_is_seen_in_any_units(factors, tmp_path):
    result = run(rescaled(tiny(transition__from="dis"), *factors), tmp_path)
    assert result.status == "parent_unstable"
    assert_allclose(
        result.summary["parent"]["lowest_eigenvalue"],
        -0.2 * factors[0] / factors[1] ** 2,
        rtol=1e-3,
    )


@given(powers, powers, powers)
def test_the_scales_of_a_scripted_model_follow_its_units(energy, field, length):
    plain = landau_brazovskii(-0.2, 0.28)
    model = Model(
        lambda k2: energy / field**2 * plain.symbol(k2 * length**2),
        lambda u: energy * plain.f(u / field),
        lambda u: energy / field * plain.df(u / field),
        lambda u: energy / field**2 * plain.d2f(u / field),
        1 / length,
    )
    scales = model.scales
    assert_allclose([scales.curvature, scales.amplitude], [energy / field**2, field], rtol=1e-3)


def test_thresholds_are_the_released_ones_in_the_usual_units_and_a_users_own_are_absolute():
    for name in ("lam-hex", "dis-hex", "hex-bcc", "ddqc-lq", "hex-lq"):
        case = load_case(name)
        assert (case.search.tolerance, case.search.renew_below, case.certificate.zero_band) == (
            1e-7,
            1e-5,
            1e-5,
        )
    assert rescaled(tiny(), 0.01, 1, 1).certificate.zero_band == 1e-7
    assert rescaled(tiny(certificate__zero_band=1e-5), 0.01, 1, 1).certificate.zero_band == 1e-5
    assert (
        tiny(model__tau=-2e-4, model__gamma=0.01).certificate.zero_band == 4e-8
    )  # weak segregation
