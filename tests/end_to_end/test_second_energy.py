"""An inexact energy that is no `Model`, against the same physics as formulas in two fields."""

import pytest
from numpy.testing import assert_allclose
from second_energy import LOCAL, SYMBOLS, Solute
from support import TESTS, formula, lb, python, scripted, warnings_of

from npss_mpi import InputError, evolve, load_case, load_run, run
from npss_mpi.case.writing import to_toml

TAU, GAMMA = 0.15, 1.3
BOX = [4, "2*sqrt(3)"], [36, 32]
CASE = scripted(lb("dis", "any", 0, 1, *BOX, model__ensemble="open", model__mu=0))


@pytest.mark.ranks
def test_it_reaches_a_certified_saddle_and_a_whole_path_among_competing_phases(tmp_path):
    (tmp_path / "case.toml").write_text(to_toml(load_case(CASE, {"path.trace": True})))
    python(TESTS / "ranks" / "solute.py", tmp_path / "case.toml", tmp_path, TAU, GAMMA, ranks=2)
    ours = load_run(tmp_path)
    keys = {"fields": ["u", "c"], "tau": TAU, "gamma": GAMMA, "model__mu": [0, 0]}
    theirs = run(formula(SYMBOLS, LOCAL, "dis", "hex", *BOX, **keys), tmp_path / "formulas")

    assert (ours.status, ours.index, ours.summary["ranks"]) == ("converged", 1, 2)
    assert ours.summary["saddle"]["risk"] <= 1e-3
    assert_allclose(ours.barrier, theirs.barrier, rtol=1e-6)
    assert ours.summary["pathway"]["bound"] < 1.02 * ours.barrier
    assert ours.summary["product"]["name"] == "hex"
    assert_allclose(*(r.summary["product"]["energy"] for r in (ours, theirs)), rtol=1e-8)
    assert [(r["phase"], r["certified"]) for r in ours.summary["rivals"]] == [("hex", True)]
    assert {entry["phase"] for entry in ours.summary["route"]["tried"]} >= {"lam", "hex"}
    assert_allclose(ours.array("/saddle/u"), -ours.array("/saddle/fields/v") / 2, atol=1e-12)
    assert_allclose(*(r.array("/product/u").max() for r in (ours, theirs)), rtol=0.05)


def test_a_tolerance_under_its_accuracy_is_raised_with_a_warning(tmp_path):
    keys = {"search.tolerance": 1e-11, "transition.to": "hex", "run.until": "saddle"}
    result = run(load_case(CASE, keys), tmp_path, model=Solute(TAU, GAMMA))
    assert result.status == "converged"
    assert "search.tolerance = 5e-09" in warnings_of(result)["inexact"]
    assert result.summary["saddle"]["residual"] <= 5e-9


@pytest.mark.parametrize(
    ("keys", "lacking"),
    [
        ({"potential.shape": "spot", "potential.h": 0.1}, "external potentials"),
        ({"rate.kT": 0.01}, "rates"),
        ({"rate.kT": 0.01, "domain.L": None, "domain.N": None}, "rates"),
    ],
)
def test_what_it_lacks_is_refused_by_name(keys, lacking, tmp_path):
    with pytest.raises(InputError, match=f"does not support {lacking}"):
        run(load_case(CASE, keys | {"run.until": None}), tmp_path, model=Solute(TAU, GAMMA))


def test_it_has_no_dynamics(tmp_path):
    with pytest.raises(InputError, match="does not support time evolution"):
        evolve(CASE, tmp_path, 1.0, model=Solute(TAU, GAMMA))
