"""Runs that are stopped, damaged or changed, and then resumed."""

import json
import shutil
import tarfile

import h5py
import pytest
from numpy.testing import assert_allclose
from support import TESTS, TINY, contents, npss, python, summary_of, tiny

from npss_mpi import InputError, load_case, load_run, run
from npss_mpi.io import lock
from npss_mpi.io.paraview import export


def assert_same_answer(result, finished):
    assert (result.status, result.index) == ("converged", 1)
    assert_allclose(result.barrier, finished.barrier, rtol=1e-6)
    numbers = [row["iteration"] for row in result.history()]
    assert numbers == list(range(1, len(numbers) + 1))


@pytest.mark.parametrize("method", ["npss", "hisd"])
def test_a_run_stopped_in_every_task_goes_on_from_there(method, finished, tmp_path):
    seen = []

    def stop_at_each_new_task(event):
        if event.message or (event.stage, event.task) in seen:
            return False
        seen.append((event.stage, event.task))
        return True

    case = tiny(search__method=method)
    for _ in range(40):
        result = run(case, tmp_path, callback=stop_at_each_new_task)
        if result.status != "interrupted":
            break
    assert_same_answer(result, finished)
    assert {stage for stage, _ in seen} == {"parent", "saddle", "certificate", "path"}
    assert len(result.history()) < 1.3 * len(finished.history()) + 100


@pytest.mark.slow
@pytest.mark.ranks
def test_raising_until_repeats_no_stage_on_any_rank_count(finished, tmp_path):
    costs = {}
    for until, ranks in (("parent", 2), ("saddle", 3), ("certificate", 1), ("path", 2)):
        npss("run", TINY, "--out", tmp_path, f"--set=run.until={until}", ranks=ranks)
        summary = summary_of(tmp_path)
        assert summary["stages"][-1] == until
        assert {stage: summary["cost"][stage]["reduction_calls"] for stage in costs} == costs
        costs[until] = summary["cost"][until]["reduction_calls"]
    assert_same_answer(load_run(tmp_path), finished)


@pytest.mark.parametrize("table", ["search", "certificate", "path"])
def test_raising_a_budget_carries_on(table, finished, tmp_path):
    assert run(tiny(**{f"{table}__max_iterations": 3}), tmp_path).status != "converged"
    assert_same_answer(run(tiny(), tmp_path), finished)


@pytest.mark.parametrize("damage", ["truncated", "one bit", "missing"])
def test_a_damaged_checkpoint_falls_back_on_the_one_before(damage, copy_of_finished, finished):
    path = copy_of_finished / "checkpoint.h5"
    with h5py.File(path) as file:
        offset = file["/fields/saddle/x"].id.get_offset() + 800
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data[: len(data) // 2] if damage == "truncated" else data)
    if damage == "missing":
        path.unlink()
    events = []
    assert_same_answer(run(tiny(), copy_of_finished, callback=events.append), finished)
    log = " ".join(event.message or "" for event in events)
    assert "Resuming from" in log
    assert ("is damaged" in log) == (damage != "missing")
    assert {event.stage for event in events if not event.message} == {"path"}


def test_with_no_sound_checkpoint_nothing_is_overwritten(copy_of_finished):
    for path in copy_of_finished.glob("checkpoint*"):
        path.write_bytes(b"broken")
    before = contents(copy_of_finished)
    with pytest.raises(InputError, match=r"damaged.*--fresh"):
        run(tiny(), copy_of_finished)
    assert contents(copy_of_finished) == before


def test_another_case_is_refused_and_fresh_keeps_the_old_result(copy_of_finished):
    (copy_of_finished / "notes.txt").write_text("mine")
    before, other = contents(copy_of_finished), tiny(model__tau=-0.21, run__until="parent")
    with pytest.raises(InputError, match=r"model.tau is -0.2 there, but -0.21"):
        run(other, copy_of_finished)
    assert contents(copy_of_finished) == before
    assert run(other, copy_of_finished, fresh=True).barrier is None
    assert (copy_of_finished / "previous-1/states.h5").read_bytes() == before[
        copy_of_finished / "states.h5"
    ]
    assert (copy_of_finished / "notes.txt").read_text() == "mine"


def test_a_live_lock_blocks_and_a_dead_one_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.05)
    held = lock.Lock(tmp_path)
    assert "in use" in npss("run", TINY, "--out", tmp_path, ranks=2, status=2).stderr

    def unsupported(*_):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "another-node")
    with pytest.raises(InputError, match="in use"):
        lock.Lock(tmp_path)
    held.release()
    (tmp_path / ".lock").write_text("dead-node 4242\n")
    assert run(tiny(run__until="parent"), tmp_path).status == "converged"
    assert not (tmp_path / ".lock").exists()


@pytest.mark.parametrize("stage", ["saddle", "certificate", "path"])
def test_files_of_format_version_1_open_and_resume(stage, tmp_path):
    folder = shutil.copytree(TESTS / "data/version-1" / stage, tmp_path / "run")
    old = load_run(folder)
    assert (old.status, old.summary["format_version"]) == ("interrupted", 1)
    assert old.array("/parent/u").shape == (20, 20)
    assert export(folder, tmp_path / "paraview")
    rows = old.history()
    result = run(load_case(old.summary["case"]), folder)
    assert (result.status, result.index, result.summary["product"]["name"]) == (
        "converged",
        1,
        "hex",
    )
    assert result.history()[: len(rows)] == rows
    assert_allclose(result.barrier, run(old.summary["case"], tmp_path / "new").barrier, rtol=1e-7)


@pytest.fixture(scope="module")
def version_1(tmp_path_factory):
    """Runs that format version 1 left: finished, and stopped in each of its tasks."""
    folder = tmp_path_factory.mktemp("version-1")
    with tarfile.open(TESTS / "data/version-1/every-task.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_version_1_resumes_from_every_task_to_its_own_barrier(version_1):
    folders = sorted(set(version_1.iterdir()) - {version_1 / "other-units"})
    assert len(folders) == 18
    for folder in folders:
        old = load_run(folder)
        rows, new = old.history(), run(old.summary["case"], folder)
        assert (new.status, new.index, new.summary["product"]["name"]) == ("converged", 1, "hex"), (
            folder
        )
        small = folder.name.startswith(("hisd", "candidates"))
        assert_allclose(
            new.barrier, 0.1461272 if small else 0.4383847, rtol=1e-6, err_msg=folder.name
        )
        assert new.history()[: len(rows)] == rows
        assert {row["stage"] for row in new.history()[len(rows) :]}.isdisjoint(
            {*old.summary["stages"]} - {"path"}
        )
        assert new.summary["target"]["driving_force"] > 0
        assert small or new.summary["path"]["inflection"]["arc_length"] < 0


def test_version_1_in_other_units_is_certified_anew(version_1):
    folder = version_1 / "other-units"
    old = load_run(folder)
    new = run(
        load_case(
            old.summary["case"],
            {"search.tolerance": None, "search.renew_below": None, "certificate.zero_band": None},
        ),
        folder,
    )
    assert (old.summary["saddle"]["zero_band"], new.summary["saddle"]["zero_band"]) == (1e-5, 1e-8)
    assert_allclose(new.barrier, old.barrier, rtol=1e-6)


@pytest.mark.parametrize("name", ["checkpoint.h5", "states.h5", "summary.json"])
def test_files_of_a_newer_version_are_refused(name, copy_of_finished):
    path = copy_of_finished / name
    if name.endswith(".h5"):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99
    else:
        path.write_text(json.dumps({"format_version": 99}))
    action = {"checkpoint.h5": lambda: run(tiny(), copy_of_finished)}.get(
        name, lambda: load_run(copy_of_finished).fields()
    )
    with pytest.raises(InputError, match="version 99, from a newer"):
        action()


@pytest.mark.ranks
@pytest.mark.parametrize("way", ["write", "turns"])
def test_split_transfers_with_ranks_that_run_out_first(way, tmp_path):
    arguments = (TESTS / "ranks/transfers.py", tmp_path / "u.h5", "7x5x4")
    python(*arguments, way, 160, ranks=3)  # a plane at a time: three turns, two and two
    assert "on 2 ranks" in python(*arguments, "read", 320, ranks=2).stdout
