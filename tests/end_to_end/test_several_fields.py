"""Models of several fields, in every stage and study, and the built-in cases of formulas."""

import re

import h5py
import independent_fields
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from independent_fields import Coupled
from numpy.testing import assert_allclose
from support import formula, log_of, npss, run_on, slow

from npss_mpi import evolve, load_case, load_run, phase_diagram, run, spectrum
from npss_mpi.io.paraview import export

SYMBOLS = ["(1 - k2)^2", "kappa*k2"]
LOCAL = "tau*u^2/2 - gamma*u^3/6 + u^4/24 + a*c^2/2 - g*c*u^2"
NUMBERS = {"tau": 0.15, "gamma": 1.3, "kappa": 2, "a": 0.5, "g": 0.05}
BUILT_IN = ("binary-pfc", "two-rings", "diblock-field", "two-mode-squares")
SIDES, POINTS = [4, 8 / 3**0.5], [30, 32]


def alloy(symbol=SYMBOLS, local=LOCAL, lengths=SIDES, points=POINTS, fields=("u", "c"), **settings):
    return formula(
        symbol, local, "dis", "hex", lengths, points, 2, list(fields), **NUMBERS | settings
    )


def assert_is_borne_out(folder, model=independent_fields.solute):
    """The saddle, its index and the way over it."""
    result = load_run(folder)
    plain = Coupled(result.summary, model)
    saddle, mode = (plain.load(folder, f"/saddle/{name}") for name in ("u", "mode"))
    assert np.std(plain.gradient(saddle)) < 2 * result.summary["case"]["search"]["tolerance"]
    assert plain.has_index_one(saddle, mode, result.summary["saddle"]["zero_band"], 250)
    top, end = plain.walk(plain.images(folder))
    assert 0.9999 * result.barrier < top < 1.02 * result.barrier
    assert end < -result.barrier / 4


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    case = alloy(path__keep_images=True, path__trace=True, rate__kT=0.03, rate__mobility=[1, 5])
    return run(case, tmp_path_factory.mktemp("alloy"))


def test_a_solute_against_dense_matrices(solved):
    assert_is_borne_out(solved.folder)
    plain, rate = Coupled(solved.summary), solved.summary["rate"]
    parent, saddle = (
        plain.matrix(plain.load(solved.folder, f"/{s}/u")) for s in ("parent", "saddle")
    )
    values = np.sort(np.abs(np.linalg.eigvalsh(saddle)))[len(rate["zero_modes"]) :]
    exact = np.linalg.slogdet(parent)[1] - np.log(values).sum()
    assert abs(rate["log_det_ratio"] - exact) < 3 * rate["log_det_error"]
    roots = np.repeat(np.sqrt([1, 5]), len(saddle) // 2)
    assert_allclose(
        -rate["growth_rate"], np.linalg.eigvalsh(roots * saddle * roots[:, None])[0], rtol=1e-3
    )


def test_every_field_is_stored_drawn_and_exported(solved, tmp_path):
    for name in ("parent/fields/u", "saddle/fields/c", "product/fields/c", "saddle/modes/c"):
        assert solved.array(f"/{name}").shape == tuple(POINTS)
    assert np.array_equal(solved.array("/saddle/modes/u"), solved.array("/saddle/mode"))
    assert solved.figure("field-c").get_axes()[-1].get_ylabel() == "c"
    npss("export", solved.folder, "--out", tmp_path)
    with h5py.File(tmp_path / "path.vtkhdf") as file:
        assert set(file["VTKHDF/PointData"]) == {"u", "c"}
    assert spectrum(solved.folder, "saddle", count=3)["index"] == 1


def mixed(matrix, **settings):
    """The same energy in the fields v and w, where (u, c) is the matrix times (v, w)."""
    forms = {
        name: "({!r}*v + {!r}*w)".format(*row)
        for name, row in zip("uc", matrix.tolist(), strict=True)
    }
    symbol = [
        [
            " + ".join(
                f"{float(row[i] * row[j])!r}*{d}" for row, d in zip(matrix, SYMBOLS, strict=True)
            )
            for j in (0, 1)
        ]
        for i in (0, 1)
    ]
    return alloy(symbol, re.sub(r"\b[uc]\b", lambda m: forms[m[0]], LOCAL), fields="vw", **settings)


def turned(angle, scales):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) * scales


@settings(max_examples=10)
@given(st.integers(0, 24), st.sampled_from([(1, 1), (1e3, 1), (1, 1e3), (1e-3, 1), (1, 1e-3)]))
@pytest.mark.slow
def test_mixing_or_scaling_the_fields_changes_no_barrier(solved, tmp_path_factory, turn, scales):
    matrix = turned(turn * np.pi / 12, scales)
    result = run(mixed(matrix, transition__via=[]), tmp_path_factory.mktemp("mixed"))
    assert_allclose(result.barrier, solved.barrier, rtol=1e-5)
    _, c = np.tensordot(matrix, [result.array(f"/product/fields/{name}") for name in "vw"], 1)
    assert_allclose(c.mean(), solved.array("/product/fields/c").mean(), rtol=1e-3)


@pytest.mark.slow
def test_mixed_fields_have_the_same_rate_reservoir_and_dynamics(tmp_path):
    found, mu = [], np.array([0.01, 0.02])
    for name, matrix in (("plain", np.eye(2)), ("mixed", turned(1, (1, 100)))):
        mobility = (np.linalg.norm(matrix, axis=0) ** -2).tolist()
        case = mixed(
            matrix, model__mu=(mu @ matrix).tolist(), rate__kT=0.03, rate__mobility=mobility
        )
        summary = run(case, tmp_path / name).summary
        assert_allclose(summary["parent"]["mu"], mu @ matrix)
        later = evolve(
            tmp_path / name, tmp_path / f"{name}-later", 30, settings={"rate.kT": None}, dt=0.1
        )
        found.append([summary["rate"]["log_rate"], summary["rate"]["growth_rate"], later["energy"]])
    assert abs(found[0][0] - found[1][0]) < 0.8
    assert_allclose(found[0][1], found[1][1], rtol=1e-3)
    assert_allclose(found[0][2], found[1][2], rtol=0.1)


@pytest.mark.parametrize("ensemble", [["open", "closed"], slow(["closed", "open"])], ids=str)
def test_each_field_is_conserved_or_not(ensemble, tmp_path):
    box = {"lengths": [8, "4*sqrt(3)"], "points": [60, 54], "path__keep_images": True}
    result = run(alloy(model__ensemble=ensemble, model__mu=0.001, **box), tmp_path)
    means = [abs(result.array(f"/product/fields/{name}").mean()) for name in "uc"]
    assert [mean < 1e-12 for mean in means] == [word == "closed" for word in ensemble]
    assert_is_borne_out(tmp_path)


def test_the_solute_of_the_reference(tmp_path):
    """The nucleus may sit on a site that is a little lower than the reference's."""
    case = alloy(lengths=[24, "14*sqrt(3)"], points=192, tau=0.035, gamma=0.6, g=0.08)
    result = run(load_case(case, {"run.until": "certificate"}), tmp_path)
    assert 0.467949 * 0.999 < result.barrier < 0.467949 * 1.00001
    assert result.index == 1


def test_a_potential_acts_on_the_first_field(tmp_path):
    spot = {"potential__shape": "spot", "potential__h": -0.05, "potential__size": 1.5}
    plain = run(alloy(**spot), tmp_path / "plain")
    scaled = run(mixed(np.diag([1, 1e3]), **spot), tmp_path / "scaled")
    assert plain.summary["saddle"]["site"] == "on the potential"
    assert_allclose(plain.barrier, scaled.barrier, rtol=1e-5)


def test_fields_are_read_by_their_names(solved, tmp_path):
    np.savez(
        tmp_path / "both.npz", **{name: solved.array(f"/product/fields/{name}") for name in "cu"}
    )
    np.save(tmp_path / "first.npy", solved.array("/product/u"))
    for name in ("both.npz", "first.npy"):
        keys = {"transition.from": tmp_path / name, "transition.to": None, "run.until": "parent"}
        result, log = log_of(load_case(alloy(model__mu=0), keys), tmp_path / name[:-4])
        assert_allclose(
            result.summary["parent"]["energy"], solved.summary["product"]["energy"], rtol=1e-3
        )
        assert ("c is not there" in log) == (name == "first.npy")


def test_an_own_phase_gives_each_field_its_waves_and_its_mean(tmp_path):
    """The second field would rather be zero, and has other minima at ±1."""
    local = "tau*u^2/2 + u^4/24 + c^2*(c^2 - 1)^2 + 0.01*c^2 + 0.01*u*c"
    phase = {"cell": [1, 1], "modes": [[1, 0]], "amplitudes": [[1], [-0.01]], "mean": [0, -1]}
    keys = {f"phases__wavy__{key}": value for key, value in phase.items()}
    keys |= {"transition__from": "wavy", "transition__to": None, "run__until": "parent"}
    result = run(alloy(local=local, lengths=2, points=20, tau=-0.2, model__mu=0, **keys), tmp_path)
    assert result.array("/parent/fields/c").mean() == pytest.approx(-1, abs=0.02)
    assert (result.status, result.array("/parent/u").std() > 0.5) == ("converged", True)


def test_a_diagram_of_two_fields_has_their_common_tangent(tmp_path):
    case = alloy(model__ensemble="closed", tau=0.08)
    (point,) = phase_diagram(case, tmp_path, {}, phases=["hex"])["points"]
    mixture = point["coexistence"]
    assert [row["state"] for row in point["phases"]] == ["metastable"] * 2
    assert_allclose(
        np.dot([*mixture["fractions"].values()], [*mixture["means"].values()]), 0, atol=1e-6
    )
    at_mu = load_case(case, {"model.ensemble": "open", "model.mu": mixture["mu"]})
    (point,) = phase_diagram(at_mu, tmp_path / "open", {}, phases=["hex"], quick=True)["points"]
    assert_allclose([row["energy"] for row in point["phases"]], mixture["energy"], atol=1e-8)


@pytest.mark.parametrize("parent", ["dis", "uniform"])
@pytest.mark.slow
def test_a_complex_field_has_the_zero_mode_of_its_phase(parent, tmp_path):
    """Its nucleus is that of a real field, in any one direction."""
    local, target = "s/2 - s^2/2 + w*s^3", "uniform" if parent == "dis" else "dis"
    keys = {
        "w": 0.1 if parent == "dis" else 0.14,
        "model__mu": 0,
        "rate__kT": 0.3,
        "rate__accuracy": 1,
    }
    real = run(
        formula("k2", local.replace("s", "(a^2)"), parent, target, 6, 64, fields=["a"], **keys),
        tmp_path / "real",
    )
    case = formula(
        ["k2", "k2"],
        local.replace("s", "(a^2 + b^2)"),
        parent,
        target,
        6,
        64,
        fields=["a", "b"],
        **keys,
    )
    result = run(case, tmp_path / "complex")
    assert_allclose(result.barrier, real.barrier, rtol=1e-5)
    assert result.summary["parent"]["nullity"] == (parent == "uniform")
    turn, *others = result.summary["rate"]["zero_modes"]
    assert (turn["kind"], turn["shared"], len(others)) == ("field rotation", parent == "uniform", 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numbers", "barrier"),
    [
        ("1.8 0.2 0.3", 20.836334),
        ("0.534808 0.77023 0.838912 0.00517238 0.258889", 55.875814),
        ("0.2434 0.5233 0.34234 0.4747 0.234808 0.57023 0.138912 0.51723 0.658889", 46.005582),
    ],
    ids=["2", "4", "8"],
)
def test_the_bounces_of_bubble_profiler(numbers, barrier, tmp_path):
    *weights, last = numbers.split()
    names = [f"u{i}" for i in range(len(weights))]
    wells = " + ".join(f"{c}*({u} - 1)^2" for c, u in zip(weights, names, strict=True))
    local = f"({wells} - {last})*({' + '.join(f'{u}^2' for u in names)})"
    limit = run_on(
        2, formula(["k2"] * len(names), local, "dis", "uniform", dim=3, fields=names), tmp_path
    )["limit"]
    assert abs(limit["barrier"] - barrier) < limit["error"]


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "ranks"), [("two-mode-squares", 2), *(slow(name, 4) for name in BUILT_IN)]
)
def test_the_built_in_formulas_by_independent_code_and_on_ranks(name, ranks, tmp_path):
    brief = {
        "path.keep_images": True,
        "path.trace": False,
        "transition.via": [],
        "run.report": False,
    }
    case = load_case(name, brief)
    several, one = run_on(ranks, case, tmp_path / "several"), run(case, tmp_path / "one")
    assert_allclose(several["saddle"]["barrier"], one.barrier, rtol=1e-5)
    assert several["product"]["phase"] == case.transition.to[0]
    assert_is_borne_out(tmp_path / "several", getattr(independent_fields, name.replace("-", "_")))


def test_a_second_field_that_is_called_u_is_exported_beside_the_first(tmp_path):
    local = "0.15*c^2/2 - 1.3*c^3/6 + c^4/24 + u^2/4 - 0.05*u*c^2"
    keys = {"fields": ["c", "u"], "path__trace": True, "transition__via": []}
    result = run(formula(["(1 - k2)^2", "2*k2"], local, "dis", "hex", 6, 40, **keys), tmp_path)
    with h5py.File(export(tmp_path, tmp_path)[1]) as file:
        for name in "cu":
            last = file[f"VTKHDF/PointData/{name}"][-1].T
            assert_allclose(last, result.array(f"/product/fields/{name}"), atol=1e-5)
