"""What the environment says of the launcher. It imports nothing slow, for the sake of --help."""

import os

#: The variables in which each launcher gives the job's size and this process's rank. A batch
#: script's SLURM_NTASKS is not among them: one process inside an allocation is legitimate.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launcher() -> tuple[str, int, int] | None:
    """The variable that shows a launcher, with the size and rank that it gives."""
    for size, rank in LAUNCHERS:
        if os.environ.get(size, "").isdecimal() and os.environ.get(rank, "0").isdecimal():
            return size, int(os.environ[size]), int(os.environ.get(rank, "0"))
    return None


def started_in_parallel() -> bool:
    found = launcher()
    return (
        found[1] > 1 if found else any(name in os.environ for name in ("PMIX_RANK", "PALS_RANKID"))
    )


def speaks() -> bool:
    """Whether this is the process that prints: the only one, or the launcher's first."""
    found = launcher()
    return (found[2] if found else int(os.environ.get("PMIX_RANK", "0"))) == 0
