"""A model's scales, and the thresholds that follow them."""

from hypothesis import given
from hypothesis import strategies as st
from models import rescaled
from numpy.testing import assert_allclose
from support import tiny

from npss_mpi import Model, load_case
from npss_mpi.energies.catalogue import landau_brazovskii

powers = st.floats(-3, 3).map(lambda power: 10**power)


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
