"""Formulas: what they mean, what is refused, and that they are never run."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import LB, brazovskii, flory_huggins
from numpy.testing import assert_allclose
from support import formula

from npss_mpi import InputError, Model
from npss_mpi.case.building import build_model
from npss_mpi.energies.landau.formulas.calculus import Local
from npss_mpi.formula import evaluate, parse
from npss_mpi.physics.ensemble import Ensemble


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-u^2", -9),
        ("2^3^2 + u", 515),
        ("u**-1/2", 1 / 6),
        ("1 - u - 2", -4),
        ("12/u/2", 2),
        ("1.5d-1*u", 0.45),
        ("1.5e1*.2 \N{MINUS SIGN} a\N{MULTIPLICATION SIGN}u", -3),
        ("min(u, a, 7) + max(u, 4)*abs(-u)", 14),
        ("exp(log(u))*sqrt(u^2)\n + tanh(0)*pi", 9),
    ],
)
def test_what_a_formula_means(text, value):
    assert evaluate(parse(text, "key", ["u"], {"a": 2}), {"u": 3.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("tau*u^2 - gama*u^3", 11, 'Did you mean "gamma"'),
        ("2 u", 3, "Write every product"),
        ("u*(1 + u", 3, "never closed"),
        ("u^2)", 4, "never opened"),
        ("0,5*u", 2, "with a point"),
        ("u^2 +", 6, "is missing"),
        ("sinh(u)", 1, "unknown function"),
        ("u + log(-1)", 5, "no finite value"),
        ("u/(tau - tau)", 2, "no finite value"),
        ("u^9^9", 2, "64 at most"),
        ("k2*u^2", 1, "unknown name"),
        ("min(u)", 1, "from 2 to 8"),
        ("(" * 30 + "u" + ")" * 30, 22, "20 levels"),
        ("__import__('os').system('touch x')", 1, "unknown function"),
    ],
)
def test_a_mistake_is_pointed_at(text, place, words):
    with pytest.raises(InputError, match=f"model.local, at character {place},.*{words}"):
        brazovskii(local=text)


PIECES = [*"uca10+-*/^()(),.é'[\n ", "2.5", "1e400", "**", "exp", "log", "sqrt", "min", "lambda"]


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        tree = parse(text, "key", ["u", "c"], {"a": 2})
        assert np.ndim(evaluate(tree, {"u": np.float64(0.3), "c": np.float64(0.2)})) == 0


def _joined(parts):
    forms = ["({})+({})", "({})*({})", "({})-({})^2", "({})/(2+({})^2)", "max({}, {})"]
    forms += ["tanh({})*exp(-({})^2)", "log(3+({})^2)*abs({})^3", "sqrt(1+({})^2)-min(0.9, {})"]
    return st.builds(str.format, st.sampled_from(forms), parts, parts)


FORMULAS = st.recursive(st.sampled_from(["u", "c", "0.7", "(u-c)", "1.3*c"]), _joined, max_leaves=5)


@given(FORMULAS)
def test_derivatives_are_those_of_the_formula(text):
    tree, u = parse(text, "key", ["u", "c"], {}), np.random.default_rng(0).normal(size=(2, 20)) / 2
    local, steps = Local(tree, ["u", "c"]), 1e-6 * np.eye(2)[:, :, None]
    assert_allclose(local.f(u), evaluate(tree, {"u": u[0], "c": u[1]}) + 0 * u[0], atol=1e-12)
    for function, slope in ((local.f, local.df), (local.df, local.d2f)):
        differences = [(function(u + h) - function(u - h)) / 2e-6 for h in steps]
        assert_allclose(slope(u), differences, rtol=1e-5, atol=1e-7)


@settings(max_examples=20)
@given(FORMULAS, st.sampled_from(["k2", "(1-k2)^2", "1/k2", "abs(k-1)", "kx^2", "-k2", "0"]))
def test_any_model_is_built_or_refused(text, symbol):
    with contextlib.suppress(InputError):
        model = build_model(formula([symbol, "k2"], text, "dis", None, fields=["u", "c"]))
        assert 0 < model.wavenumber < math.inf


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"local": "u^2 - u^4"}, "no lower bound"),
        ({"local": "u^2 - exp(u)"}, "no lower bound"),
        ({"symbol": "(1 - k2)^2 - k2^3/1000"}, "no lower bound"),
        (
            {
                "symbol": ["(1 - k2)^2", "k2"],
                "fields": ["u", "c"],
                "local": "u^4 + c^2 - 2.1*c*u^2",
            },
            "no lower bound",
        ),
        ({"symbol": [["k2", "1"], ["2", "k2"]], "fields": ["u", "c"]}, "not symmetric"),
        ({"symbol": ["k2"] * 3, "fields": ["u", "c"]}, "for each of the 2"),
        ({"symbol": "(1 - k2)^2 + kx"}, "same at k and -k"),
        ({"symbol": "(1 - k2)^2 + kz^2"}, "'kz' is an unknown name"),
        ({"symbol": "sqrt(1 - k2)"}, "no value at k"),
        ({"local": "u*log(u)"}, "around the mean"),
        ({"fields": ["tau"]}, "already the name of a field"),
        ({"fields": ["a b"]}, "cannot be a name"),
        ({"local": [0, 0, 1]}, "one formula"),
        ({"model__ensemble": ["open", "closed"]}, "needs 1 here"),
    ],
    ids=str,
)
def test_a_model_that_cannot_be_is_refused_by_its_cause(keys, words):
    with pytest.raises(InputError, match=words):
        brazovskii(**keys)


@pytest.mark.parametrize(
    ("symbol", "wavenumber"),
    [("(4 - k2)^2", 2), ("k2 + 81/k2", 3), ("(1e-12 - k2)^2", 1e-6), ("((4 - k2)*(9 - k2))^2", 2)],
)
def test_the_wavenumber_is_where_the_symbol_is_least(symbol, wavenumber):
    case = formula(symbol, "u^4", "dis", "hex")
    assert build_model(case).wavenumber == pytest.approx(wavenumber, 1e-7)


def test_a_uniform_phase_lies_inside_the_formula_however_dilute():
    model = build_model(flory_huggins(12, -1))
    states = model.uniform_states(Ensemble.at(-1))
    phi = 0.1 + np.array([state.mean for state in states])
    assert np.minimum(phi, 1 - phi).max() < 2e-5
    assert_allclose(np.log(phi / (1 - phi)) + 12 * (1 - 2 * phi), [-1, -1], rtol=1e-7)


def test_a_polynomial_model_takes_the_lists_of_a_case_file():
    model = Model.from_polynomial([16, -8, 1], [0, 0, 0.1, -0.2, 0.3])
    assert (model.wavenumber, model.symbol(np.array([3.0]))[0]) == (pytest.approx(2), 1)


def test_a_name_may_be_spelt_with_a_letters_twin():
    tree = parse("\N{MICRO SIGN}*u", "key", ["u"], {"\N{GREEK SMALL LETTER MU}": 2})
    assert evaluate(tree, {"u": 3.0}) == 6


@pytest.mark.parametrize(
    ("text", "curvature"),
    [
        ("abs(u)^2 + c^2", [2, 2]),
        ("max(u, 0)^2 + min(u, 0)^2", [2, 0]),
        ("abs(exp(u) - 1)^2 + max(c, c)^2", [2, 2]),
        ("u^2 + (u^2 + c^2)^1.5", [2, 0]),
        ("sqrt(u^4) + c^4/c^2", [2, 2]),
    ],
)
def test_a_curvature_at_a_tie_or_a_removable_singularity_is_its_limit(text, curvature):
    local = Local(parse(text, "key", ["u", "c"], {}), ["u", "c"])
    local.require_regular_at_zero()
    assert_allclose(local.d2f(np.zeros((2, 1)))[..., 0], np.diag(curvature), atol=1e-9)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("abs(u)^1.5", "not smooth enough"),
        ("u^2*log(u^2)", "not smooth enough"),
        ("(exp(u) - 1 - u)/u", "cancellation"),
        ("1e99*u^4", "would be of size"),
    ],
)
def test_what_has_no_hessian_or_no_scale_is_refused_by_name(term, words):
    with pytest.raises(InputError, match=words):
        brazovskii(local=f"{LB} + {term}")


@pytest.mark.parametrize("share", [0.4, 0.3, 0.1])
def test_leiblers_structure_factor_is_right_down_to_k_zero(share):
    def debye(f):
        return f"(2*({f}*k2 + exp(-{f}*k2) - 1)/k2^2)"

    a, b, whole = debye("f"), debye("(1 - f)"), debye(1)
    symbol = f"{whole}/({a}*{b} - ({whole} - {a} - {b})^2/4)"
    model = build_model(formula(symbol, "u^4 - 5*u^2", "dis", "hex", f=share))
    squares = np.array([1e-30, 1e-12, 1e-7])
    assert_allclose(model.symbol(squares) * squares, 1.5 / (share * (1 - share)) ** 2, rtol=1e-6)
    assert (model.always_conserved, 1.9 < model.wavenumber < 2.5) == ([True], True)


def test_a_symbol_has_its_limit_at_a_removable_singularity():
    model = build_model(brazovskii("(1 - k2)^3/(1 - k2) + (1 - exp(-k2))/k2"))
    assert_allclose(model.symbol(np.array([0.0, 1.0])), [2, 1 - np.exp(-1)], rtol=1e-12)


def test_deep_nesting_costs_no_more_than_its_length():
    tree = parse("log(2 + " * 18 + "u" + ")" * 18, "key", ["u"], {})
    local, u = Local(tree, ["u"]), np.array([0.3])
    assert_allclose(local.d2f(u), (local.df(u + 1e-4) - local.df(u - 1e-4)) / 2e-4, rtol=1e-6)


def test_a_formula_with_too_many_operations_is_refused():
    names = [f"c{i}" for i in range(12)]
    factors = (f"tanh({n}+{'*'.join(names[n % 12 :] + names[: n % 12])})" for n in range(70))
    with pytest.raises(InputError, match="operations at each point"):
        Local(parse("*".join(factors), "key", names, {}), names)
