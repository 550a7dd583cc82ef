"""Runs that cannot give a barrier must say why, and their advice must help."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import TINY, lb, npss, run_on, summary_of, tiny

from npss_mpi import InputError, Model, load_case, run
from npss_mpi.energies.catalogue import landau_brazovskii

BOX = ([12, "6*sqrt(3)"], [100, 90])
PYTHON = {"model.name": "python", "model.tau": None, "model.gamma": None}


def outcome(case, folder, ranks=1):
    summary = run(case, folder).summary if ranks == 1 else run_on(ranks, case, folder, status=3)
    return summary["status"], summary["message"]


def test_a_faint_saddle_leads_to_the_true_product(tmp_path):
    summary = run(lb("dis", "hex", 2e-4, 0.6, *BOX), tmp_path).summary
    assert (summary["status"], summary["product"]["phase"]) == ("converged", "hex")
    assert summary["product"]["energy"] < 0.9 * summary["target"]["energy"] < 0


@pytest.mark.parametrize(("tau", "ranks"), [(0, 1), (0, 2), (-0.03, 1)])
def test_disorder_at_or_past_its_spinodal_hears_where_that_is(tau, ranks, tmp_path):
    status, message = outcome(lb("dis", "hex", tau, 0.6, *BOX), tmp_path, ranks)
    assert status == "parent_unstable"
    assert "spinodal is at model.tau = 0, and the parent is metastable just above" in message


def test_stripes_are_metastable_where_the_message_says(tmp_path):
    case = tiny(model__tau=-0.03, run__until="parent")
    edge = float(
        re.search(r"model.tau = (\S+), .* just below", run(case, tmp_path).summary["message"])[1]
    )
    for step, status in ((-0.004, "converged"), (0.004, "parent_unstable")):
        assert (
            run(load_case(case, {"model.tau": edge + step}), tmp_path, fresh=True).status == status
        )


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_coarse_grid_is_blamed_before_the_physics(ranks, tmp_path):
    case = lb("dis", "hex", 0.02, 0.6, [25.13, 21.77], [100, 90])
    status, message = outcome(case, tmp_path, ranks)
    assert (status, "2*pi*domain.L" in message) == ("unresolved", True)
    advised = [int(n) for n in re.search(r"domain.N = \[(\d+), (\d+)", message).groups()]
    better = run(
        load_case(case, {"domain.N": advised, "run.until": "parent"}), tmp_path, fresh=True
    )
    assert better.summary["target"]["energy"] < 0
    assert "unresolved" not in str(better.summary["warnings"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda u: u, "same state"),
        (lambda u: np.roll(u, 3, axis=0), "shifted copies"),
        (np.transpose, "equal grand potentials"),
    ],
)
def test_two_ends_with_nothing_between_them_are_not_told_to_swap(change, words, tmp_path):
    u = np.cos(np.arange(36) * 2 * np.pi / 9)[:, None] * np.ones(36)
    np.save(tmp_path / "a.npy", u)
    np.save(tmp_path / "b.npy", change(u))
    case = lb(str(tmp_path / "a.npy"), str(tmp_path / "b.npy"), -0.2, 0.28, 4, 36)
    status, message = outcome(case, tmp_path / "run")
    assert (status, words in message, "Swap" in message) == ("target_above_parent", True, False)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_saddle_is_no_parent(ranks, finished, tmp_path):
    case = tiny(transition__from=f"{finished.folder}/states.h5:/saddle/u")
    status, message = outcome(case, tmp_path, ranks)
    assert (status, "holds a saddle" in message) == ("parent_unstable", True)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        ({"f": lambda u: -0.1 * u**2 - 0.28 * u**3 / 6 + u**4 / 4}, "model's f does not fit"),
        ({"df": lambda u: -0.2 * u + 0.14 * u**2 + u**3 / 6}, "model's df is not"),
        ({"d2f": lambda u: -0.2 - 0.28 * u + 0.501 * u**2}, "model's d2f is not"),
        ({"d2f": lambda u: 1.0}, "d2f must return"),
        ({"f": float}, "f fails on a NumPy array"),
    ],
)
def test_a_slip_in_a_python_model_is_named(slip, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run(load_case(TINY, PYTHON), tmp_path, model=replace(landau_brazovskii(-0.2, 0.28), **slip))


@pytest.mark.parametrize("parent", ["dis", "lam"])
def test_an_energy_that_runs_away_is_said_to(parent, tmp_path):
    model = Model.from_polynomial(lambda k2: (1 - k2) ** 2, [0, 0, 0.05, -0.1, -1 / 24])
    result = run(load_case(TINY, PYTHON | {"transition.from": parent}), tmp_path, model=model)
    assert result.status in ("unbounded", "phase_missing" if parent == "lam" else "")


def test_a_lower_budget_keeps_a_landscape(tmp_path):
    options = [TINY, '--set=domain.L=[4,"2*sqrt(3)"]', "--set=domain.N=[36,32]", "--out", tmp_path]
    npss("landscape", *options, "--budget=2")
    before = summary_of(tmp_path, "landscape")
    npss("landscape", *options, "--budget=1")
    assert summary_of(tmp_path, "landscape") == before


def test_a_sweep_rebuilds_its_damaged_points(tmp_path):
    options = [
        TINY,
        "--over=model.tau=-0.2:-0.19:3",
        "--set=run.until=certificate",
        "--out",
        tmp_path,
    ]
    npss("sweep", *options)
    before = [point["barrier"] for point in summary_of(tmp_path, "sweep")["points"]]
    for pattern in ("*1/states.h5", "*2/summary.json", "*3/*.h5"):
        for path in tmp_path.glob(pattern):
            path.write_bytes(path.read_bytes()[:500])
    npss("sweep", *options)
    assert_allclose(
        [p["barrier"] for p in summary_of(tmp_path, "sweep")["points"]], before, rtol=1e-6
    )
    assert all(path.stat().st_size > 500 for path in tmp_path.glob("point-*/states.h5"))
