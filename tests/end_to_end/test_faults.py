"""Bad launches, signals and faults, on two ranks and under a timeout."""

import os
import re
import signal
import subprocess
import sys
import time

import pytest
from numpy.testing import assert_allclose
from support import (
    ROOT,
    TESTS,
    TINY,
    environment,
    npss,
    python,
    refusal,
    slow,
    summary_of,
    tiny,
    wait_for,
)

from npss_mpi import run

FAULTY = TESTS / "ranks/faulty.py"


@pytest.mark.parametrize(
    ("options", "ranks", "words"),
    [
        slow(["--set=model.tua=1"], 2, "model.tua"),
        (["--frseh"], 2, "--frseh"),
        slow(["--walltime=soon"], 2, "duration"),
        (["--set=transition.from=absent.npy"], 2, "does not exist"),
        (["--set=run.process_grid=3"], 2, "needs 3 ranks"),
        (["--set=domain.L=[2,1.15]", "--set=domain.N=[12,5]"], 4, "at most 3"),
        (["--set=domain.N=500000"], 2, "GB of memory"),
        (["--out", TINY / "below-a-file"], 2, "Cannot write"),
    ],
    ids=str,
)
def test_a_bad_launch_gets_one_message_and_leaves_nothing(options, ranks, words, tmp_path):
    done = npss("run", TINY, "--out", tmp_path / "out", *options, ranks=ranks, status=2, timeout=90)
    assert words in refusal(done)
    assert not (tmp_path / "out").exists()


def test_copies_of_rank_zero_are_refused(tmp_path):
    command = [sys.executable, "-m", "npss_mpi", "run", TINY, "--out", tmp_path / "out"]
    copies = [
        subprocess.Popen(
            command, env=environment(PMI_SIZE="2", PMI_RANK=rank), stderr=subprocess.PIPE, text=True
        )
        for rank in "01"
    ]
    messages = [copy.communicate(timeout=90)[1] for copy in copies]
    assert [copy.returncode for copy in copies] == [2, 2]
    assert ["rank 0 of 1" in message for message in messages] == [True, False]


def test_one_process_in_an_allocation_needs_no_mpi_library(finished, tmp_path):
    bare = {"MPI4PY_LIBMPI": "libabsent.so", "SLURM_NTASKS": "8"}
    npss("run", TINY, "--out", tmp_path, "--set=run.until=saddle", **bare)
    assert summary_of(tmp_path)["fft"] == "scipy"
    assert_allclose(summary_of(tmp_path)["saddle"]["barrier"], finished.barrier, rtol=1e-6)


def test_several_ranks_without_mpi4py_fft(tmp_path):
    (tmp_path / "mpi4py_fft.py").write_text("raise ImportError")
    done = npss(
        "run",
        TINY,
        "--out",
        tmp_path / "out",
        ranks=2,
        status=2,
        timeout=90,
        PYTHONPATH=str(tmp_path),
    )
    assert "mpi4py-fft" in refusal(done)


def test_a_wrong_transform_is_caught_at_start_up(tmp_path):
    done = python(
        FAULTY, "wrong-fft", "run", TINY, "--out", tmp_path / "out", ranks=2, status=2, timeout=90
    )
    assert "transform came out wrong" in refusal(done)


@pytest.mark.parametrize(
    ("fault", "hdf5", "status", "words"),
    [
        ("exception", "auto", 1, "error on rank 1.*planted fault"),
        ("nan", "auto", 1, "NaN"),
        ("SIGKILL", "auto", 137, ""),
        ("full", "auto", 1, "No space left"),
        slow("quota", "auto", 1, "npss: error"),
        slow("quota", "turns", 1, "npss: error"),
        ("SIGUSR1", "auto", 75, "a signal"),
        slow("SIGTERM", "auto", 75, "a signal"),
        slow("SIGINT", "auto", 75, "a signal"),
    ],
)
def test_a_fault_on_one_rank_ends_the_job_and_spares_the_checkpoint(
    fault, hdf5, status, words, finished, tmp_path
):
    options = ["--out", tmp_path, "--set=run.checkpoint_every=0", f"--set=run.hdf5={hdf5}"]
    done = python(FAULTY, fault, "run", TINY, *options, ranks=2, status=status, timeout=90)
    assert re.search(words, done.stderr, re.DOTALL)
    expected = "interrupted" if status == 75 else "failed" if fault == "nan" else "running"
    assert summary_of(tmp_path)["status"] == expected
    events = []
    result = run(tiny(run__until="saddle"), tmp_path, callback=events.append)
    assert events[0].message.startswith(f"Resuming from {tmp_path}/checkpoint.h5; done: parent")
    assert_allclose(result.barrier, finished.barrier, rtol=1e-6)


@pytest.mark.parametrize("limit", [slow("walltime"), "slurm"])
def test_a_job_out_of_time_stops_with_a_checkpoint(limit, tmp_path):
    options = ["--walltime", "0:01"] if limit == "walltime" else []
    variables = {} if options else {"SLURM_JOB_END_TIME": str(int(time.time()) + 5)}
    done = npss(
        "run", "hex-bcc-small", "--out", tmp_path, *options, ranks=2, status=75, **variables
    )
    assert "wall time" in refusal(done)
    assert (tmp_path / "checkpoint.h5").exists()


@pytest.mark.slow
def test_ctrl_c_on_the_run_script_stops_with_a_checkpoint(tmp_path):
    command = [ROOT / "scripts/run", "-n", "2", "hex-bcc-small", "--out", tmp_path / "a b"]
    job = subprocess.Popen(
        command,
        env=environment(),
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for((tmp_path / "a b/history.csv").exists)
    os.killpg(job.pid, signal.SIGINT)
    assert job.wait(90) == 75
    assert summary_of(tmp_path / "a b")["status"] == "interrupted"


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing(tmp_path):
    done = python(ROOT / "scripts/drivers/faults.py", "--kills", 4, "--out", tmp_path)
    assert "4 kills" in done.stdout
