"""`npss evolve`: its order, its noise, its files, and that ranks and stops change nothing."""

import shutil
import tarfile
from itertools import count

import h5py
import numpy as np
import pytest
from independent import Plain
from numpy.testing import assert_allclose
from scipy import fft
from scipy.integrate import solve_ivp
from support import TESTS, contents, lb, melt, npss, refusal, slow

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
    assert_allclose(falls[0] / (saddle - result.summary["parent"]["energy"]), 0.002, rtol=0.1)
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


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return evolve(melt(rate__kT=0.03), tmp_path_factory.mktemp("noisy"), 2, frames=2).folder


def test_another_source_of_the_same_name_is_refused(noisy, tmp_path):
    first = evolve(noisy / "frames/0001.h5", tmp_path, 1, frames=0)
    assert evolve(noisy / "frames/0001.h5", tmp_path, 1, frames=0)["energy"] == first["energy"]
    with pytest.raises(InputError, match=r"another (source|reservoir)"):
        evolve(noisy / "frames/0002.h5", tmp_path, 1, frames=0)


def test_a_killed_evolution_that_is_past_the_time_is_refused(tmp_path):
    steps = count()

    def kill(_):
        if next(steps) == 30:
            raise KeyboardInterrupt

    case = melt(rate__kT=0.03, run__checkpoint_every=1e-9)
    with pytest.raises(KeyboardInterrupt):
        evolve(case, tmp_path, 1000, dt=0.1, callback=kill)
    with pytest.raises(InputError, match="already reached"):
        evolve(case, tmp_path, 1, dt=0.1)


def test_an_evolution_from_another_has_new_noise(tmp_path):
    source, ends = lb("dis", None, 0.5, 0.3, 3, 24, rate__kT=1e-4, rate__dynamics="relaxing"), []
    for name in "abc":
        evolve(source, tmp_path / name, 30, frames=0)
        ends.append(state_of(tmp_path / name).ravel())
        source = tmp_path / name / "states.h5"
    assert np.abs(np.corrcoef(ends) - np.eye(3)).max() < 0.5


@pytest.mark.parametrize(("dt", "steps", "stored"), [(0.4, 5, 6), (0.2, 10, 11), (0.03, 67, 21)])
def test_a_given_step_is_taken(dt, steps, stored, tmp_path):
    found = evolve(melt(), tmp_path, 2, dt=dt)
    assert (found["dt"], found["steps"], len(found["frames"])) == (dt, steps, stored)
    with h5py.File(tmp_path / found["frames"][-1]) as file:
        assert file["time"][()] == pytest.approx(2)


def test_frames_are_those_that_are_asked_for_or_refused(tmp_path):
    evolve(melt(), tmp_path, 0.1, frames=4)
    with pytest.raises(InputError, match="--frames 4, not 40"):
        evolve(melt(), tmp_path, 0.1, frames=40)
    with pytest.raises(InputError, match="40,001 frames"):
        evolve(melt(), tmp_path, 1000)
    assert len(evolve(melt(), tmp_path, 0.2)["frames"]) == 9
    later = evolve(melt(), tmp_path, 20, frames=3)
    assert (len(later["frames"]), later["steps"] < 200) == (12, True)


def test_it_goes_on_after_frames_were_deleted(noisy, tmp_path):
    folder = shutil.copytree(noisy, tmp_path / "copy")
    (folder / "frames/0001.h5").unlink()
    found = evolve(melt(rate__kT=0.03), folder, 4)
    assert (found["status"], found["time"], len(found["frames"])) == (
        "converged",
        pytest.approx(4),
        4,
    )


def test_a_fresh_start_does_not_move_its_own_input_away(noisy, tmp_path):
    folder = shutil.copytree(noisy, tmp_path / "copy")
    before = contents(folder)
    with pytest.raises(InputError, match="would move away"):
        evolve(folder / "frames/0001.h5", folder, 1, fresh=True)
    with pytest.raises(InputError, match="would move away"):
        run(melt(transition__from=f"{folder}/states.h5:/state/u"), folder, fresh=True)
    with pytest.raises(InputError, match="holds an evolution"):
        run(melt(), folder)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("time", "dt"), [(1e308, None), (1e-320, None), (1, 1e308), (1, 1e-320), (1e30, None), (1, 2)]
)
def test_times_off_the_models_scale_are_refused(time, dt, tmp_path):
    with pytest.raises(InputError, match=r"--time|--dt"):
        evolve(melt(), tmp_path, time, dt=dt)


@pytest.mark.parametrize("name", ["stopped", "finished"])
def test_an_evolution_of_checkpoint_version_3_goes_on_as_it_would_have(name, tmp_path):
    with tarfile.open(TESTS / "data/version-3/evolutions.tar.xz") as file:
        file.extractall(tmp_path, filter="data")
    case = lb("dis", None, 0.5, 0.3, 3, 16, rate__kT=1e-3)
    evolve(case, tmp_path / name, 4, frames=2)
    assert len(evolve(case, tmp_path / name, 8, frames=2)["frames"]) == 5
    assert_allclose(state_of(tmp_path / name), state_of(tmp_path / "later"), atol=1e-12)


@pytest.mark.parametrize(("ensemble", "dynamics"), [("closed", "conserved"), ("open", None)])
def test_an_infinite_system_evolves_by_its_own_dynamics_in_its_open_box(
    ensemble, dynamics, tmp_path
):
    keys = {"model__ensemble": ensemble, "run__until": "saddle", "domain__accuracy": 0.1}
    run(melt(domain__L=None, domain__N=None, **keys), tmp_path / "run")
    case = evolve(tmp_path / "run", tmp_path / "out", 0.1, frames=1)["case"]
    assert (case["model"]["ensemble"], case["rate"]["dynamics"]) == ("open", dynamics)
