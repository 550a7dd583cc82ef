"""Input that is too large or out of range, jobs that must stop, and file systems that fail."""

import errno
import resource
import signal

import h5py
import numpy as np
import pytest
from support import (
    TINY,
    finish,
    melt,
    npss,
    python,
    refusal,
    slow,
    start,
    summary_of,
    tiny,
    wait_for,
)

from npss_mpi import InputError, phase_diagram, run, sweep
from npss_mpi.cli.main import main
from npss_mpi.io import checkpoint, reader

SPOT = "--set=potential.shape=spot"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("sweep --over model.tau=0,1 --over model.gamma=0,1", "one parameter, not 2"),
        ("phases --over model.tau=0,1 --over MODEL.TAU=2,3", "two ranges"),
        ("phases --cell-points 2", "--cell-points 2"),
        ("phases --cell-points 4", "--cell-points 4"),
        ("phases --cell-points 100000", "--cell-points 100000"),
        (f"run {SPOT} --set=potential.h=1e30", "potential.h"),
        (f"run {SPOT} --set=potential.h=1 --set=potential.size=1e-200", "potential.size"),
        ("sweep --over model.tau=0:1:1000000", "The limit is 10,000"),
        ("phases --over model.tau=0:1:10000 --over model.gamma=0:1:10000", "limit is 1,000,000"),
        ("run --set=phases.my!dots.cell=1", "starts with a letter"),
    ],
)
def test_what_is_out_of_range_is_refused_by_its_key(
    arguments, words, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    command, *options = arguments.split()
    assert main([command, str(TINY), "--out", str(tmp_path / "out"), *options]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_too_many_eigenvalues_are_refused(finished):
    done = npss("spectrum", finished.folder, "--count", 1_000_000, status=2)
    assert "between 1 and 500" in refusal(done)


def test_a_long_study_stops_after_its_first_step_if_time_is_up(tmp_path):
    taus = {"model.tau": np.linspace(0.1, 0.15, 10_000)}
    found = sweep(melt(), tmp_path / "a", taus, walltime=0)
    assert (found["status"], len(list(tmp_path.glob("a/point-*")))) == ("interrupted", 1)
    grid = dict.fromkeys(("model.tau", "model.gamma"), np.linspace(0.1, 1, 1000))
    found = phase_diagram(melt(), tmp_path / "b", grid, walltime=0)
    assert (found["status"], len(found["points"])) == ("interrupted", 1)


@pytest.mark.parametrize("command", ["sweep", slow("phases"), slow("landscape")])
def test_a_long_study_heeds_sigterm(command, tmp_path):
    size = ["--budget=10000"] if command == "landscape" else ["--over=model.tau=-0.2:-0.1:10000"]
    job = start("-m", "npss_mpi", command, TINY, "--out", tmp_path, *size)
    wait_for((tmp_path / f"{command}.json").exists)
    job.terminate()
    assert (finish(job, 60).returncode, summary_of(tmp_path, command)["status"]) == (
        75,
        "interrupted",
    )


def test_a_read_error_that_hdf5_takes_for_damage_condemns_nothing(copy_of_finished, monkeypatch):
    class Failing(type(copy_of_finished)):
        def open(self, *_, **__):
            raise OSError(errno.EIO, "planted")

    def garbled(path):
        raise KeyError("bad object header version number")

    monkeypatch.setattr(reader, "open_file", garbled)
    monkeypatch.setattr(checkpoint, "Reader", lambda path: reader.Reader(Failing(path)))
    with pytest.raises(InputError, match="cannot be read: Input/output error"):
        run(tiny(), copy_of_finished)
    assert not list(copy_of_finished.glob("*.damaged"))


def test_a_disk_that_fills_in_a_write_gets_one_message_and_leaves_no_draft(tmp_path):
    limit = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (150_000,) * 2)"
    script = f"{limit}; import sys, npss_mpi.cli.main as m; sys.exit(m.main(sys.argv[1:]))"
    done = python("-c", script, "run", TINY, "--out", tmp_path, status=1)
    assert "File too large" in refusal(done)
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["run-14:09", slow("x" * 200)], ids=["colon", "long"])
def test_a_path_that_mpi_io_cannot_take_is_written_in_turns(name, tmp_path):
    npss("run", TINY, "--out", tmp_path / name, "--set=run.until=parent", ranks=2)
    assert summary_of(tmp_path / name)["hdf5"] == "turns"


def test_a_file_that_the_user_has_open_is_still_read(finished):
    with h5py.File(finished.folder / "states.h5") as file:
        assert np.array_equal(finished.array("/saddle/u"), file["/saddle/u"])


@pytest.mark.ranks
def test_mpi_is_asked_for_no_more_threads_than_are_used():
    script = "from npss_mpi import run; from mpi4py import MPI; print(MPI.Query_thread() <= 1)"
    assert python("-c", script, ranks=2).stdout.count("True") == 2
