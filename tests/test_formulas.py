"""Formulas: what they mean, what is refused, and that they are never run."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from support import formula, melt, npss, refusal, slow, warnings_of

from npss_mpi import InputError, Model, phase_diagram, run, sweep
from npss_mpi.case.building import build_model
from npss_mpi.energies.landau.formulas.calculus import Local
from npss_mpi.formula import evaluate, parse
from npss_mpi.physics.ensemble import Ensemble

LB = "tau*u^2/2 - gamma*u^3/6 + u^4/24"
RATE = {"rate__kT": 0.028, "rate__accuracy": 0.5, "transition__via": []}


def brazovskii(symbol="(1 - k2)^2", local=LB, lengths=8, points=60, **settings):
    return formula(
        symbol, local, "dis", "hex", lengths, points, **{"tau": 0.15, "gamma": 1.3} | settings
    )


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


def test_a_misspelt_parameter_is_refused_on_ranks(tmp_path):
    done = npss(
        "run", "two-rings", "--set=model.parameters.gg=1", "--out", tmp_path, ranks=2, status=2
    )
    assert 'Did you mean "g"' in refusal(done)


@pytest.mark.parametrize(
    ("symbol", "wavenumber"),
    [("(4 - k2)^2", 2), ("k2 + 81/k2", 3), ("(1e-12 - k2)^2", 1e-6), ("((4 - k2)*(9 - k2))^2", 2)],
)
def test_the_wavenumber_is_where_the_symbol_is_least(symbol, wavenumber):
    case = formula(symbol, "u^4", "dis", "hex")
    assert build_model(case).wavenumber == pytest.approx(wavenumber, 1e-7)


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


def flory_huggins(chi, mu):
    mixing = "(0.1 + u)*log(0.1 + u) + (0.9 - u)*log(0.9 - u) + chi*(0.1 + u)*(0.9 - u)"
    return formula("k2", mixing, "dis", "uniform", 6, 96, chi=chi, model__mu=mu)


def test_a_search_stays_where_a_logarithm_is_defined(tmp_path):
    result = run(flory_huggins(2.6, 0.15), tmp_path)
    phi, k = 0.1 + result.array("/saddle/u"), np.fft.fftfreq(96, 6 / 96)
    bending = np.fft.ifft2((k[:, None] ** 2 + k**2) * np.fft.fft2(phi)).real
    assert (result.index, result.summary["product"]["name"]) == (1, "uniform")
    assert np.abs(bending + np.log(phi / (1 - phi)) + 2.6 * (1 - 2 * phi) - 0.15).max() < 1e-5


def test_a_uniform_phase_lies_inside_the_formula_however_dilute():
    model = build_model(flory_huggins(12, -1))
    states = model.uniform_states(Ensemble.at(-1))
    phi = 0.1 + np.array([state.mean for state in states])
    assert np.minimum(phi, 1 - phi).max() < 2e-5
    assert_allclose(np.log(phi / (1 - phi)) + 12 * (1 - 2 * phi), [-1, -1], rtol=1e-7)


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


def test_a_kink_that_the_transition_crosses_is_named_and_another_is_harmless(tmp_path):
    case = formula("k2", "min(u^2/2, (u - 1)^2/2 - 0.1)", "dis", "uniform", 5, 64)
    result = run(case, tmp_path / "crossed")
    assert (result.status, "u = 0.4," in result.summary["message"]) == ("not_smooth", True)
    far = brazovskii(local=f"{LB} + max(u - 50, 0)", run__until="saddle")
    assert_allclose(run(far, tmp_path / "far").barrier, 0.366218, rtol=1e-5)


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
