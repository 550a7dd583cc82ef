"""The same physics in other units."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import rescaled
from numpy.testing import assert_allclose
from support import tiny

from npss_mpi import load_case, run

powers = st.floats(-3, 3).map(lambda power: 10**power)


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
