"""`npss doctor`: what the stack has, and what to fix."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from npss_mpi.compiler import compile_all
from npss_mpi.driver.preflight import TRANSFORM_TOLERANCE, transform_error
from npss_mpi.io.fields import hdf5_build
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.launch import mpi_library
from npss_mpi.parallel.launcher import launcher
from npss_mpi.parallel.memory import available_memory
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fftw
from npss_mpi.spectral.space import Space
from npss_mpi.version import __version__

Finding = tuple[str, str, str]  # "ok", "note" or "FAIL"; the part; what was found
TRIAL = "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"


def _try_launcher() -> Finding:
    program = shutil.which("mpirun") or shutil.which("mpiexec")
    if program is None:
        return "note", "launcher", "no mpirun on the PATH: load the MPI module, or use srun"
    environment = {k: v for k, v in os.environ.items() if k != "MPI4PY_RC_INITIALIZE"}
    environment |= {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    try:
        command = [program, "-n", "2", sys.executable, "-c", TRIAL]
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            timeout=30,
            env=environment,
            stdin=subprocess.DEVNULL,
        )
    except subprocess.TimeoutExpired:
        return "note", "launcher", f"{program} did not start two ranks in 30 s; try inside a job"
    sizes = "".join(done.stdout.split())
    if sizes == "22":
        return "ok", "launcher", f"{program} starts ranks that find each other"
    if sizes == "11":
        return (
            "FAIL",
            "launcher",
            f"{program} belongs to another MPI than mpi4py's: load the same module",
        )
    reason = next((line for line in done.stderr.splitlines() if line.strip("- ")), "no output")
    return "note", "launcher", f"{program} could not start two ranks here: {reason}"


def _findings(comm: Communicator) -> Iterator[Finding]:
    yield (
        "ok",
        "npss-mpi",
        f"{__version__}, Python {sys.version.split()[0]}, NumPy {np.__version__}",
    )
    library = mpi_library()
    yield (
        ("ok", "MPI", library)
        if library
        else ("note", "MPI", "no library found, so one process only")
    )
    found = launcher()
    if found:
        yield "ok", "launcher", f"{comm.size} ranks, as {found[0]} says"
    elif library and comm.size == 1:
        yield _try_launcher()
    planned = comm.all(fftw() is not None)
    if planned:
        yield "ok", "FFTW", "planned transforms and pencils through mpi4py-fft"
    else:
        advice = 'SciPy\'s FFT on one process. For more, install FFTW and `pip install ".[mpi]"`'
        yield "note" if comm.size == 1 else "FAIL", "FFTW", f"no mpi4py-fft: {advice}"
    if comm.all(compile_all()):
        yield "ok", "kernels", "compiled for this processor"
    else:
        yield "note", "kernels", "not compiled, so large grids are slower. They need cc, or CC set"
    if planned or comm.size == 1:
        side = max(12, 2 * int(np.sqrt(comm.size)) + 2, comm.size if comm.size < 200 else 0)
        space = Space(Box.from_edges(np.eye(3), (side, side + 1, side)), comm)
        error = transform_error(space)
        space.close()
        if error < TRANSFORM_TOLERANCE:
            yield "ok", "transform", f"a known one is right to {error:.0e}"
        else:
            yield (
                "FAIL",
                "transform",
                f"a known one is wrong by {error:.0e}: use a NumPy without MKL",
            )
    version, parallel = hdf5_build()
    if parallel:
        yield "ok", "HDF5", f"{version}, parallel: files are written through MPI-IO"
    else:
        yield (
            "note",
            "HDF5",
            f"{version} without MPI: ranks write in turn. scripts/setup builds a parallel h5py",
        )
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    yield "ok", "threads", f"BLAS has {threads}; runs hold it to 1 per rank"
    yield (
        "ok",
        "node",
        f"{psutil.cpu_count(logical=False)} cores, {available_memory() / 1e9:.1f} GB free",
    )


def doctor(comm: Communicator) -> int:
    failed = False
    for verdict, part, text in _findings(comm):
        failed |= verdict == "FAIL"
        if comm.rank == 0:
            print(f"{verdict:<5}{part:<10}{text}", flush=True)
    return 2 if failed else 0
