"""Whether a process is one rank of several."""

import pytest
from support import STEP

from npss_mpi.parallel import launcher

SHELL = STEP | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": "0"}


@pytest.mark.parametrize(
    ("variables", "parallel"),
    [
        (STEP, True),
        (SHELL, False),
        (SHELL | {"PMIX_RANK": "0"}, False),
        (SHELL | {"OMPI_COMM_WORLD_SIZE": "2"}, True),
        (STEP | {"SLURM_STEP_NUM_TASKS": "1"}, False),
    ],
)
def test_a_steps_shell_is_one_process_but_may_launch_more(variables, parallel, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launcher.started_in_parallel() == parallel
