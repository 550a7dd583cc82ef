"""Starting `npss` from a driver, and printing tables."""

import json
import os
import subprocess
import sys
from pathlib import Path

CORES = len(os.sched_getaffinity(0))


def launch(ranks):
    """The command and environment that start `ranks` copies of what follows."""
    environment = dict(os.environ, OMPI_MCA_orte_execute_quiet="1")
    if ranks > CORES:
        environment.update(
            OMPI_MCA_rmaps_base_oversubscribe="1",
            OMPI_MCA_mpi_yield_when_idle="1",
            PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
        )
    return ([] if ranks == 1 else ["mpirun", "-n", str(ranks)]), environment


def settings(values):
    return [f"--set={key}={json.dumps(value)}" for key, value in values.items()]


def npss(*arguments, ranks=1, log=None, timeout=None):
    """Run the program to its end, and return its exit status: 0, 3 or 75."""
    prefix, environment = launch(ranks)
    command = [*prefix, sys.executable, "-m", "npss_mpi", *map(str, arguments)]
    done = subprocess.run(
        command,
        env=environment,
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )
    if log is not None:
        Path(log).parent.mkdir(parents=True, exist_ok=True)
        with open(log, "a") as file:
            file.write(done.stdout + done.stderr)
    if done.returncode not in (0, 3, 75):
        raise RuntimeError(f"{' '.join(command)} ended with {done.returncode}:\n{done.stderr}")
    return done.returncode


def read(path):
    return json.loads(Path(path).read_text())


def run(case, folder, values=None, ranks=1, *options):
    """Run or resume a case, and return its summary."""
    npss(
        "run",
        case,
        "--out",
        folder,
        *settings(values or {}),
        *options,
        ranks=ranks,
        log=f"{folder}.log",
    )
    return read(Path(folder, "summary.json"))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
