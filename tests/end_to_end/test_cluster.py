"""Launchers, job scripts and file systems that are unlike a workstation's."""

import subprocess

import pytest
from support import ROOT, STEP, TESTS, TINY, environment, npss, python, summary_of


@pytest.mark.ranks
def test_a_topology_passing_read_errors_an_unseen_file_and_shared_memory(tmp_path):
    done = python("-m", "mpi4py", TESTS / "ranks/cluster.py", tmp_path, TINY, ranks=2, timeout=120)
    assert done.stdout.count("checked") == 2


def test_without_shared_windows_blocks_are_packed(tmp_path):
    npss("run", TINY, "--out", tmp_path, "--set=run.until=parent", ranks=2, OMPI_MCA_osc="pt2pt")
    assert summary_of(tmp_path)["exchanges"] == ["packed"]


def test_a_lone_script_in_a_step_starts_no_mpi(tmp_path):
    script = f"""
import npss_mpi
npss_mpi.run(npss_mpi.load_case({str(TINY)!r}, {{"run.until": "parent"}}), {str(tmp_path)!r})
from mpi4py import MPI
assert not MPI.Is_initialized()
"""
    python("-c", script, **STEP | {"SLURM_STEP_NUM_TASKS": "1"})
    assert summary_of(tmp_path)["status"] == "converged"


@pytest.mark.parametrize(
    ("walltime", "status", "job"), [("0.01", 75, "7"), ("0.01", 75, "7_3"), ("1h", 0, "7")]
)
def test_the_job_script_goes_by_the_runs_status_not_by_that_of_srun(
    walltime, status, job, tmp_path
):
    commands = {"srun": 'shift 2; "$@"; exit 143', "squeue": "", "scontrol": 'echo "asked to $*"'}
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    array = {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"} if "_" in job else {}
    variables = environment(SLURM_JOB_ID="7", **array)
    variables["PATH"] = f"{tmp_path}:{variables['PATH']}"
    options = [TINY, "--set=run.until=saddle", "--walltime", walltime]
    command = ["bash", ROOT / "slurm/hex-bcc.sbatch", *options]
    done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, f"asked to requeue {job}\n" in done.stdout) == (status, status == 75)
