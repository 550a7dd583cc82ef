"""Kernel timings and a fixed amount of solver work, for scaling studies."""

import platform
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import aligned_zeros
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.monitor import Control
from npss_mpi.driver.summary import describe_setup
from npss_mpi.driver.transition import run_single
from npss_mpi.errors import InputError
from npss_mpi.io.fields import Field, write_fields
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.meter import peak_memory
from npss_mpi.solvers.lbfgs import Lbfgs
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.spectral import engines
from npss_mpi.spectral.process_grid import half_shape
from npss_mpi.stages.parent import first_guess

REPEATS = 7
MEMORY = 5  # of L-BFGS
#: An iteration is one L-BFGS step; every this many bring one eigensolver step, as in a search.
STEPS_PER_UPDATE = 4


def _best(comm: Communicator, task: Callable[[], object]) -> float:
    times = []
    for _ in range(REPEATS):
        comm.barrier()
        mark = comm.meter.reading()
        task()
        times.append(comm.meter.since(mark)["seconds"])
    return float(comm.max(times).min())


def round_trip(shape: tuple[int, ...]) -> float:
    """Return the seconds for a planned real transform of a whole grid and back, on one core."""
    values, spectrum = aligned_zeros(shape, float), aligned_zeros(half_shape(shape), complex)
    engine = engines.default_engine()
    axes = tuple(range(len(shape)))
    forward = engines.plan(engine, "rfftn", values, spectrum, axes)
    backward = engines.plan(engine, "irfftn", spectrum, values, axes)
    values[...] = 1.0
    return _best(Communicator(), lambda: (forward(), backward()))


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.machine())


def _scratch(folder: Path) -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix="npss-bench-", dir=folder))
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None


def run_bench(
    case: Case, comm: Communicator, iterations: int, folder: Path, whole: bool = False
) -> dict[str, Any]:
    """Return timings on the user's grid, from the parent plus noise.

    One field is written in `folder`. With `whole`, the case's direct search is run there too, and
    removed again.
    """
    scratch = comm.decide(lambda: _scratch(folder))
    try:
        result = _measure(load_case(case, {"run.until": "saddle"}), comm, iterations, scratch)
        result |= {"whole": _whole(case, comm, scratch)} if whole else {}
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    if comm.size == 1:  # on more ranks no process may hold the whole grid
        result["round_trip_seconds"] = round_trip(tuple(case.domain.N))
    return result


def _whole(case: Case, comm: Communicator, scratch: Path) -> dict[str, Any]:
    summary = run_single(case, Job(scratch, comm, Control())).view()
    return {
        "status": summary["status"],
        "barrier": summary.get("saddle", {}).get("barrier"),
        "seconds": sum(cost["seconds"] for cost in summary["cost"].values()),
        "stages": summary["cost"],
    }


def _measure(case: Case, comm: Communicator, iterations: int, scratch: Path) -> dict[str, Any]:
    baseline = peak_memory()
    with open_problem(case, comm) as problem:
        system = problem.system
        space = problem.system.space
        meter = comm.meter
        space.transform.tune()
        mode = system.soft_noise(0)
        mode /= space.norm(mode)
        amplitude = system.scales.amplitude
        point = system.at(first_guess(problem) + 0.2 * amplitude * mode)
        hessian = system.hessian(point.x)
        out = np.empty(space.size)
        kernels = {
            "hessian_seconds": _best(comm, lambda: hessian(mode, out)),
            "gradient_seconds": _best(comm, lambda: system.evaluate(point.x, out)),
        }
        relaxer = Lbfgs(system, MEMORY)
        eigensolver = Lobpcg(system, hessian, [mode])
        relaxer.begin(point, mode[None])

        def work(count: int) -> None:
            for step in range(count):
                relaxer.step(0.01 * amplitude)
                if step % STEPS_PER_UPDATE == 0:
                    eigensolver.step()

        work(MEMORY)  # untimed: the first touch of the solvers' memory is slow
        comm.barrier()
        mark = meter.reading()
        work(iterations)
        solver = meter.since(mark)
        fields = {"u": Field.on(space, lambda: space.scalar.to_grid(space.first(point.x)))}
        write_fields(scratch / "field.h5", comm, fields, lambda *_: None, case.run.hdf5)
        total = meter.since(mark)
        parts = ("seconds", "fft", "exchange", "reductions", "arithmetic", "io")
        means = comm.sum([total[part] for part in parts]) / comm.size
        return {
            "processor": processor(),
            "shape": list(space.box.shape),
            **describe_setup(case, space, scratch),
            **kernels,
            "iterations": iterations,
            "seconds_per_iteration": float(comm.max(solver["seconds"])) / iterations,
            "time": dict(zip(parts, means.tolist(), strict=True)),
            "per_iteration": {
                key: solver[key] / iterations
                for key in (
                    "transforms",
                    "reduction_calls",
                    "exchange_calls",
                    "fft",
                    "exchange",
                    "arithmetic",
                )
            },
            "peak_memory": comm.gather(peak_memory()),
            "baseline_memory": comm.gather(baseline),
        }
