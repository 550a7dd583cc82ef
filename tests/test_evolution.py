"""`npss evolve`: its order, its noise, its files, and that ranks and stops change nothing."""

from itertools import count

import h5py
import numpy as np
import pytest
from independent import Plain
from numpy.testing import assert_allclose
from scipy import fft
from scipy.integrate import solve_ivp
from support import lb, melt, npss, refusal, slow

from npss_mpi import InputError, evolve, run
from npss_mpi.case.writing import to_toml


def state_of(folder, name="states.h5"):
    with h5py.File(folder / name) as file:
        return file["/state/u"][()]


def series_of(folder):
    return np.genfromtxt(folder / "series.csv", delimiter=",", names=True)


@pytest.mark.parametrize("ensemble", ["open", "closed"])
def test_steps_are_of_second_order_toward_scipys_solution(ensemble, tmp_path):
    x, y = np.meshgrid(*[np.arange(12) * np.pi / 6] * 2, indexing="ij")
    np.save(tmp_path / "u.npy", start := np.cos(2 * x) + 0.7 * np.sin(x + 2 * y) + 0.3 * np.cos(y))
    keys = {
        "model__ensemble": ensemble,
        "rate__mobility": 0.7,
        "model__mu": 0.1 if ensemble == "open" else None,
    }
    case = lb(str(tmp_path / "u.npy"), None, -0.2, 0.5, 2, 12, **keys)
    plain, k2 = (
        Plain.of(case.tables(), case.model.mu),
        fft.fftfreq(12, 1 / 6)[:, None] ** 2 + fft.rfftfreq(12, 1 / 6) ** 2,
    )
    mobility = 0.7 * (k2 if ensemble == "closed" else 1)

    def velocity(_, u):
        return -plain.filter(mobility, plain.gradient(u.reshape(12, 12))).ravel()

    exact, errors = (
        solve_ivp(velocity, (0, 2), start.ravel(), "LSODA", rtol=1e-9, atol=1e-10).y[:, -1],
        [],
    )
    for dt in (0.01, 0.005, 0.0025):
        evolve(case, tmp_path / str(dt), 2, dt=dt, frames=0)
        errors.append(np.std(state_of(tmp_path / str(dt)).ravel() - exact))
    assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 2, atol=0.25)


@pytest.mark.parametrize("dynamics", ["relaxing", "conserved"])
def test_weak_noise_gives_every_wave_half_of_kt(dynamics, tmp_path):
    case = lb("dis", None, 0.5, 0.3, 3, 24, rate__kT=1e-4, rate__dynamics=dynamics)
    evolve(case, tmp_path, 400, frames=0)
    energies = series_of(tmp_path)["energy"][100:] * (6 * np.pi) ** 2
    assert_allclose(energies.mean(), (24**2 - 1) * 1e-4 / 2, rtol=0.02)


def test_a_nucleus_leaves_its_saddle_at_the_growth_rate_and_grows(tmp_path):
    result = run(melt(rate__kT=0.02, rate__accuracy=1), tmp_path / "run")
    npss(
        "evolve",
        result.folder,
        "--time=80",
        "--frames=8",
        "--set=rate.kT=1e-12",
        "--out",
        tmp_path / "on",
    )
    series, saddle = series_of(tmp_path / "on"), result.summary["saddle"]["energy"]
    falls = saddle - np.interp([0, 3], series["time"], series["energy"])
    assert_allclose(
        np.log(falls[1] / falls[0]) / 6, result.summary["rate"]["growth_rate"], rtol=0.1
    )
    assert series["energy"][-1] < -5 * saddle
    with h5py.File(tmp_path / "on/evolution.vtkhdf") as file:
        assert_allclose(file["VTKHDF/Steps/Values"], np.arange(9) * 10)
        assert np.array_equal(file["VTKHDF/PointData/u"][-1].T, state_of(tmp_path / "on"))
    again = evolve(tmp_path / "on/frames/0004.h5", tmp_path / "again", 40, frames=0)
    assert_allclose(again["energy"], series["energy"][-1], rtol=1e-3)
    assert "evolve.png" in npss("plot", tmp_path / "on").stdout


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [3, slow(4)])
def test_a_noisy_trajectory_is_the_same_on_ranks_and_after_stops(ranks, tmp_path):
    case, steps = melt(rate__kT=0.03), count(1)
    evolve(case, tmp_path / "whole", 30, frames=3)
    (tmp_path / "case.toml").write_text(to_toml(case))
    for _ in range(2):
        stopped = evolve(
            case, tmp_path / "parts", 30, frames=3, callback=lambda _: next(steps) % 17 == 0
        )
        assert stopped["status"] == "interrupted"
    done = npss(
        "evolve",
        tmp_path / "case.toml",
        "--time=30",
        "--frames=3",
        "--out",
        tmp_path / "parts",
        ranks=ranks,
    )
    assert "Resuming" in done.stdout
    for name in ("states.h5", "frames/0002.h5"):
        assert_allclose(
            *(state_of(tmp_path / part, name) for part in ("whole", "parts")), atol=1e-10
        )
    assert_allclose(
        *(series_of(tmp_path / part)["energy"] for part in ("whole", "parts")), atol=1e-12
    )


def test_a_later_time_carries_on_and_another_question_is_refused(tmp_path):
    evolve(melt(rate__kT=0.03), tmp_path, 4, frames=2)
    assert len(evolve(melt(rate__kT=0.03), tmp_path, 8, frames=2)["frames"]) == 5
    with pytest.raises(InputError, match="already reached"):
        evolve(melt(rate__kT=0.03), tmp_path, 2)
    with pytest.raises(InputError, match="different case"):
        evolve(melt(rate__kT=0.04), tmp_path, 9)


def test_a_step_that_is_too_long_is_halved_or_named(tmp_path):
    case, events = lb("dis", None, -3, 0, 3, 24, rate__kT=1e-3, model__ensemble="open"), []
    found = evolve(case, tmp_path / "free", 20, frames=1, callback=events.append)
    assert (found["status"], found["energy"] < -5) == ("converged", True)
    assert any("is halved" in (event.message or "") for event in events)
    assert "smaller --dt" in evolve(case, tmp_path / "fixed", 20, dt=2)["message"]


def test_bad_input_gets_one_message(tmp_path):
    assert "positive" in refusal(
        npss("evolve", "lam-hex-small", "--time=-1", "--out", tmp_path, status=2)
    )
    with pytest.raises(InputError, match="needs a box"):
        evolve(lb("dis", "hex", 0.1, 1), tmp_path, 1)
