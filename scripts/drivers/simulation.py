"""The critical path of `npss run` on more ranks than there are cores: see virtual_clock.c.

As a program, it is `npss` with that clock in place of Python's.
"""

import ctypes
import json
import math
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from common import Json, read, settings

STAGES = ("parent", "saddle", "certificate", "path", "output")
REST = "start, rivals and report"
RESULT = "clock.json"


@dataclass(frozen=True)
class Network:
    """By default it is free, and the ranks share one node's memory."""

    latency: float = 0.0  # seconds per message
    bandwidth: float = math.inf  # bytes per second and rank
    disk: float = math.inf  # bytes per second for the whole job

    def in_words(self) -> str:
        def speed(value: float) -> str:
            return f"{value / 1e9:g} GB/s" if value < math.inf else "unlimited"

        return (
            f"latency {self.latency * 1e6:g} µs, bandwidth {speed(self.bandwidth)}, "
            f"disk {speed(self.disk)}"
        )


def simulate(case: str, values: Json, ranks: int, network: Network, out: Path) -> Json:
    """The seconds of each stage and of the `whole`, with the run's `summary`. It needs Open MPI."""
    library, folder = out.absolute() / "virtual_clock.so", out.absolute() / f"simulated-{ranks}"
    source = Path(__file__).with_name("virtual_clock.c")
    subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    shutil.rmtree(folder, ignore_errors=True)
    if network.bandwidth < math.inf:  # shared memory would bypass it
        values = {"run.exchange": "packed"} | values
    given = {f"CLOCK_{key.upper()}": value for key, value in vars(network).items()}
    command = ["mpirun", "-n", str(ranks), "--oversubscribe", "--bind-to", "none"]
    command += ["--mca", "mpi_yield_when_idle", "1"]
    for name, value in (given | {"LD_PRELOAD": library}).items():
        command += ["-x", f"{name}={value}"]
    command += [sys.executable, __file__, "run", case, *settings(values), "--out", str(folder)]
    with (out / f"simulated-{ranks}.log").open("w") as log:
        if subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log).returncode:
            sys.exit(f"The run on {ranks} ranks fell short: see {log.name}.")
    summary, result = read(folder / "summary.json"), read(folder / RESULT)
    shutil.rmtree(folder)
    seconds = {stage: cost["seconds"] for stage, cost in summary["cost"].items()}
    seconds = {stage: seconds.pop(stage) for stage in STAGES if stage in seconds} | seconds
    seconds[REST] = result["whole"] - sum(seconds.values())
    return result | {"ranks": ranks, "seconds": seconds, "summary": summary}


def _npss_by_the_clock() -> int:
    clock = ctypes.CDLL(None)
    clock.clock_seconds.restype, clock.clock_collectives.restype = ctypes.c_double, ctypes.c_long
    time.perf_counter = time.monotonic = clock.clock_seconds
    sys.path.insert(0, os.getcwd())  # as `python -m` does, so that any revision can be timed
    from npss_mpi.cli.main import main

    status = main()
    from mpi4py import MPI

    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0 and status == 0:
        result = {"whole": clock.clock_seconds(), "collectives": clock.clock_collectives()}
        Path(sys.argv[-1], RESULT).write_text(json.dumps(result))
    return status


if __name__ == "__main__":
    sys.exit(_npss_by_the_clock())
