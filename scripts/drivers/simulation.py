"""The critical path of `npss run` on more ranks than there are cores: see virtual_clock.c.

As a program, it is `npss` with that clock in place of Python's.
"""

import ctypes
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from common import Json, read, settings

STAGES = ("parent", "saddle", "certificate", "path", "output")
REST = "start, rivals and report"
RESULT = "clock.json"
#: A step is timed this often. The first time is left out: it pays for fresh memory, which a run
#: does only once.
REPEATS = 4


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


def _launch(arguments: list[str], ranks: int, network: Network, out: Path) -> Path:
    """Run this file under the virtual clock. Return the folder that is its last argument."""
    library, folder = out.absolute() / "virtual_clock.so", out.absolute() / f"simulated-{ranks}"
    source = Path(__file__).with_name("virtual_clock.c")
    subprocess.run(["mpicc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    shutil.rmtree(folder, ignore_errors=True)
    given = {f"CLOCK_{key.upper()}": value for key, value in vars(network).items()}
    command = ["mpirun", "-n", str(ranks), "--oversubscribe", "--bind-to", "none"]
    command += ["--mca", "mpi_yield_when_idle", "1"]
    for name, value in (given | {"LD_PRELOAD": library}).items():
        command += ["-x", f"{name}={value}"]
    command += [sys.executable, __file__, *arguments, str(folder)]
    with (out / f"simulated-{ranks}.log").open("w") as log:
        if subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log).returncode:
            sys.exit(f"The run on {ranks} ranks fell short: see {log.name}.")
    return folder


def simulate_step(case: str, values: Json, ranks: int, out: Path) -> float:
    """The seconds of a new gradient and a Hessian product, with a free network."""
    folder = _launch(["step", case, json.dumps(values)], ranks, Network(), out)
    return float(read(folder / RESULT)["seconds"])


def simulate(case: str, values: Json, ranks: int, network: Network, out: Path) -> Json:
    """The seconds of each stage and of the `whole`, with the run's `summary`. It needs Open MPI."""
    if network.bandwidth < math.inf:  # shared memory would bypass it
        values = {"run.exchange": "packed"} | values
    folder = _launch(["run", case, *settings(values), "--out"], ranks, network, out)
    summary, result = read(folder / "summary.json"), read(folder / RESULT)
    shutil.rmtree(folder)
    seconds = {stage: cost["seconds"] for stage, cost in summary["cost"].items()}
    seconds = {stage: seconds.pop(stage) for stage in STAGES if stage in seconds} | seconds
    seconds[REST] = result["whole"] - sum(seconds.values())
    return result | {"ranks": ranks, "seconds": seconds, "summary": summary}


def _time_step(now: Callable[[], float], name: str, values: str, folder: str) -> int:
    from mpi4py import MPI

    from npss_mpi.case.building import build_box, build_model
    from npss_mpi.case.loading import load_case
    from npss_mpi.cli.main import reuse_memory
    from npss_mpi.parallel.communicator import Communicator
    from npss_mpi.spectral.space import Space

    reuse_memory()  # as the command does
    case, comm = load_case(name, json.loads(values)), Communicator(MPI.COMM_WORLD)
    system = build_model(case).system(Space(build_box(case.domain), comm))
    x, image, times = system.soft_noise(0), system.space.zeros(), []
    x *= 0.3 * system.scales.amplitude / system.space.norm(x)
    for _ in range(REPEATS):
        system = build_model(case).system(system.space)  # which knows no earlier solution
        system.allow_error(0.01 * system.scales.gradient)
        system.at(x)  # untimed, since it sets up the buffers
        start = comm.max(now())
        system.hessian(system.at(x).x)(x, image)
        times.append(float(comm.max(now()) - start))
    seconds = statistics.median(times[1:])
    if comm.rank == 0:
        Path(folder).mkdir()
        Path(folder, RESULT).write_text(json.dumps({"seconds": seconds}))
    return 0


def _npss_by_the_clock() -> int:
    clock = ctypes.CDLL(None)
    clock.clock_seconds.restype, clock.clock_collectives.restype = ctypes.c_double, ctypes.c_long
    sys.path.insert(0, os.getcwd())  # as `python -m` does, so that any revision can be timed
    if sys.argv[1] == "step":
        return _time_step(clock.clock_seconds, *sys.argv[2:])
    time.perf_counter = time.monotonic = clock.clock_seconds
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
