"""What the environment says of the launcher. It imports nothing slow, for the sake of --help."""

import os
import sys

#: The variables in which each launcher gives the job's size and this process's rank. A batch
#: script's SLURM_NTASKS is not among them: one process inside an allocation is legitimate.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def _in_slurm_shell() -> bool:
    """Return whether this was typed at the shell of `srun --pty`, and inherits its variables.

    What a launcher starts from that shell inherits them too, and is told apart by its own.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    if any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")):
        return False
    try:
        return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:
        return True


def launcher() -> tuple[str, int, int] | None:
    """Return the variable that shows a launcher, with the size and the rank that it gives."""
    if _in_slurm_shell():
        return None
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdecimal() and os.environ.get(rank, "0").isdecimal():
            return size, int(os.environ[size]), int(os.environ.get(rank, "0"))
    return None


def started_in_parallel() -> bool:
    found = launcher()
    if found:
        return found[1] > 1
    return not _in_slurm_shell() and any(
        name in os.environ for name in ("PMIX_RANK", "PALS_RANKID")
    )


def prepare_mpi() -> None:
    """Say how MPI is to start, unless it has: mpi4py-fft and a parallel h5py import mpi4py.MPI.

    Only the main thread calls it. Asked for more, Open MPI drops a UCX that was built without
    threads, and InfiniBand with it. For a lone process in a Slurm step it must not start at all,
    since it would look for the step's other tasks.
    """
    in_step = any(name in os.environ for name in ("SLURM_STEP_ID", "SLURM_STEP_NUM_TASKS"))
    offers_mpi = any(
        name in os.environ for name in ("PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_SIZE")
    )
    alone = _in_slurm_shell() or (in_step and not offers_mpi and not started_in_parallel())
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        if "thread_level" not in vars(mpi4py.rc):  # MPI4PY_RC_THREAD_LEVEL overrules this too
            mpi4py.rc.thread_level = "funneled"
        if alone:
            mpi4py.rc.initialize = False


def speaks() -> bool:
    """Return whether this is the process that prints: the only one, or the launcher's first."""
    found = launcher()
    rank = found[2] if found else int(os.environ.get("PMIX_RANK", "0"))
    return rank == 0 or _in_slurm_shell()
