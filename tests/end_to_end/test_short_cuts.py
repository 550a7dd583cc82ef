"""Short cuts to the same answer: one repeat, the coarse level, long steps."""

import h5py
import numpy as np
from independent import Plain
from numpy.testing import assert_allclose
from support import lb, log_of, tiny

from npss_mpi import load_case, run
from npss_mpi.bulk import repeats
from npss_mpi.driver import transition
from npss_mpi.multilevel import correction
from npss_mpi.stages import certificate


def test_work_in_one_repeat_and_a_corrected_coarse_level_change_no_result(tmp_path, monkeypatch):
    case = lb("lam", "hex", -0.2, 0.28, [8, "4*sqrt(3)"], [112, 96], path__trace=True)
    plain = run(case, tmp_path / "plain").summary
    monkeypatch.setattr(repeats, "LEAST_POINTS", 0)
    monkeypatch.setattr(correction, "LEAST_POINTS", 0)
    quick = run(case, tmp_path / "quick").summary
    for state in ("parent", "target", "saddle", "product"):
        assert_allclose(quick[state]["energy"], plain[state]["energy"], atol=1e-11)
    assert (
        quick["cost"]["parent"]["transform_points"]
        < plain["cost"]["parent"]["transform_points"] / 3
    )
    assert quick["search"]["legs"][-1]["transforms"] < plain["search"]["legs"][-1]["transforms"]


def test_the_curve_is_that_of_plain_steepest_descent(finished):
    plain, arcs = Plain.of_run(finished.summary), finished.array("/path/arc_length")
    saddle, mode, parent = (
        finished.array(f"/{name}") for name in ("saddle/u", "saddle/mode", "parent/u")
    )
    u = saddle + mode * np.copysign(
        0.02 * np.std(saddle - parent), np.mean(mode * (saddle - parent))
    )
    arc, curve, errors = np.std(u - saddle), finished.array("/path/energy"), []
    for number in range(3000):  # short semi-implicit Euler steps
        step = plain.filter(1 / (2 + plain.symbol), plain.gradient(u))
        u, arc = u - step, arc + np.std(step)
        if number % 20 == 0:
            errors.append(plain.energy(u) - np.interp(arc, arcs, curve))
    assert plain.energy(u) < curve[-1] + 0.01 * np.ptp(curve)
    assert np.abs(errors).max() < 0.01 * np.ptp(curve)


def test_a_front_leaves_steepest_descent_unless_the_path_is_to_be_exact(tmp_path):
    case = lb("dis", "hex", 0.005, 0.5, [32, "16*sqrt(3)"], [256, 224], transition__via=[])
    quick, exact = (
        run(load_case(case, {"path.trace": True, "path.exact": flag}), tmp_path / str(flag))
        for flag in (False, True)
    )
    until, arcs = quick.summary["path"]["exact_until"], quick.array("/path/arc_length")
    energies, exact_arcs = quick.array("/path/energy"), exact.array("/path/arc_length")
    assert 0 < until < arcs[-1] / 2
    assert exact.summary["path"]["exact_until"] == exact_arcs[-1]
    expected = np.interp(arcs, exact_arcs, exact.array("/path/energy"))
    barrier = energies.max() - energies[0]
    assert_allclose(energies[arcs <= until], expected[arcs <= until], atol=0.02 * barrier)
    assert np.all(np.diff(energies[arcs >= 0]) <= 0)
    assert quick.summary["product"]["name"] == exact.summary["product"]["name"] == "hex"
    assert_allclose(energies[-1], exact.summary["product"]["energy"], rtol=1e-7)
    assert quick.summary["cost"]["path"]["transforms"] < exact.summary["cost"]["path"]["transforms"]


def test_a_large_grid_is_saved_at_its_end_or_when_it_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(transition, "CHEAP_TO_SAVE", 0)
    saved_before = []

    def stop_in_the_certificate(event):
        saved_before.append((tmp_path / "checkpoint.h5").exists())
        return event.stage == "certificate" and not event.message

    stopped = run(tiny(run__until="certificate"), tmp_path, callback=stop_in_the_certificate)
    assert stopped.status == "interrupted"
    assert not any(saved_before[:-1])
    assert "/saddle/u" in stopped.fields()
    result, log = log_of(tiny(run__until="certificate"), tmp_path)
    assert "done: parent, saddle" in log
    assert (result.index, result.barrier) == (1, stopped.barrier)


def test_long_tasks_say_how_far_they_are(tmp_path):
    events = []
    run(tiny(), tmp_path, callback=events.append)
    for task in ("probe", "trace forward"):
        told = [event for event in events if event.task == task and event.seconds_left is not None]
        assert told[0].share < 0.5 < 0.9 < told[-1].share <= 1
        assert told[-1].seconds_left < max(event.seconds_left for event in told)


def test_a_checkpoint_holds_coarse_vectors_at_their_own_size(solid):
    sizes = {path.name: path.stat().st_size for path in solid.folder.glob("*.h5")}
    assert sizes["checkpoint.h5"] < 12 * 8 * 30 * 40 * 21 + 100_000


def test_a_large_grid_keeps_few_soft_modes_and_a_small_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(certificate, "LARGE", 0)
    band, box = 0.008, {"domain__N": [48, 42]}
    case = tiny(certificate__zero_band=band, run__until="certificate", **box)
    assert run(case, tmp_path, callback=lambda event: event.task == "probe").status == "interrupted"
    with h5py.File(tmp_path / "checkpoint.h5") as file:
        modes = file["/fields/work/0/spectrum/modes"]
        assert [mode.dtype for mode in modes.values()] == [np.float32] * 4
        assert file["/fields/work/0/spectrum/probe/residual"].dtype == np.float32
    result = run(case, tmp_path)
    dense = Plain.of_run(result.summary).eigenvalues(result.array("/saddle/u"))
    assert result.index == np.count_nonzero(dense < -band) == 1
    assert len(result.summary["saddle"]["soft_modes"]) == 3 < np.count_nonzero(abs(dense) < band)
