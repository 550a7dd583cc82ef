"""Counted escapes, and an evolution that waits for its nucleus."""

import math
from itertools import count

import numpy as np
import pytest
from independent import Plain
from numpy.testing import assert_allclose
from support import lb, melt, npss, summary_of

from npss_mpi import InputError, escapes, evolve, load_case, run
from npss_mpi.case.writing import to_toml
from npss_mpi.io.states import open_states

#: A box so small and hot that it lasts a few hundred steps.
HOT = lb("dis", "hex", 0.15, 1.3, 4, 30, model__ensemble="open", rate__kT=0.036)


def stopping_after(steps):
    seen = count()
    return lambda event: not event.message and next(seen) == steps


@pytest.mark.ranks
def test_the_count_is_the_same_on_any_ranks_and_after_a_stop(tmp_path):
    whole = escapes(HOT, tmp_path / "whole", 4)
    assert (whole["status"], whole["trials"], whole["escapes"]) == ("converged", 4, 4)
    assert (
        escapes(HOT, tmp_path / "parts", 3, callback=stopping_after(2))["status"] == "interrupted"
    )
    (tmp_path / "case.toml").write_text(to_toml(load_case(HOT, {"run.report": True})))
    done = npss(
        "escapes", tmp_path / "case.toml", "--trials=4", "--out", tmp_path / "parts", ranks=2
    )
    parts = summary_of(tmp_path / "parts", "escapes")
    assert "Resuming" in done.stdout
    assert (parts["groups"], parts["runs"]) == (2, whole["runs"])
    assert (tmp_path / "parts/escapes.png").exists()
    with pytest.raises(InputError, match=r"kT is 0\.036 there"):
        escapes(HOT, tmp_path / "whole", 4, settings={"rate.kT": 0.03})


def test_escapes_that_are_too_rare_are_not_waited_for(tmp_path):
    rate = run(melt(rate__kT=0.008, rate__accuracy=1), tmp_path / "run").summary["rate"]
    found = escapes(tmp_path / "run", tmp_path / "cold")
    assert (found["status"], found["log_rate"]) == ("too_rare", None)
    assert found["predicted_log_rate"] == rate["log_rate"] < found["log_rate_below"]
    assert "years on these ranks" in found["message"]
    other = escapes(tmp_path / "run", tmp_path / "other", settings={"rate.kT": 0.009}, time=10)
    assert "predicted_log_rate" not in other
    assert "would take at least" in other["message"]


def test_nothing_is_counted_without_noise(tmp_path):
    with pytest.raises(InputError, match=r"Give rate\.kT"):
        escapes(melt(), tmp_path)
    with pytest.raises(InputError, match=r"Give rate\.kT"):
        evolve(melt(), tmp_path, until="nucleation")


def test_the_frames_until_nucleation_are_those_of_the_plain_evolution(tmp_path):
    options = {"dt": 0.25, "frames": 4, "until": "nucleation"}
    assert evolve(HOT, tmp_path / "event", 5, **options)["status"] == "too_rare"
    found = evolve(HOT, tmp_path / "event", **options)
    times, fields = [], []
    for name in found["frames"]:
        with open_states(tmp_path / "event" / name) as file:
            times.append(file["time"][()])
            fields.append(file["/state/u"][()])
    event = found["nucleation"]
    assert times[0] == event["after"] < event["before"] <= times[-1] == found["time"]
    assert len(times) == 5
    plain = Plain.of_run({"case": HOT.record(), "parent": {"mu": 0.0}})
    assert plain.energy(fields[-1]) < plain.energy(fields[0]) - 0.366 / plain.volume
    evolve(HOT, tmp_path / "plain", found["time"], dt=0.25, frames=0)
    with open_states(tmp_path / "plain/states.h5") as file:
        assert_allclose(file["/state/u"][()], fields[-1], atol=1e-9)
    assert evolve(HOT, tmp_path / "event", **options)["nucleation"] == event


@pytest.mark.slow
def test_the_count_agrees_with_langers_rate(tmp_path):
    found = escapes(melt(rate__kT=0.028), tmp_path, 60)
    error = math.hypot(found["error"], 0.09 / 0.84)
    assert abs(found["log_rate"] - np.log(0.84 * 3.360e-7)) < 2 * error
