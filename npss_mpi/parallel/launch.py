"""Starting under a launcher, and ending the whole job when one rank fails."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from npss_mpi.errors import AGREED, InputError
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.launcher import launcher, started_in_parallel


def mpi_library() -> str | None:
    """Return the name and the version of the MPI that mpi4py loads, if it finds one."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return " ".join(MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\0").split())


def world(comm: Any = None) -> Communicator:
    """Return these ranks; by default all that the launcher started. One process needs no MPI."""
    if comm is None and started_in_parallel():
        variable, size, _ = launcher() or ("", 0, 0)
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"Several ranks were launched, but mpi4py finds no MPI library "
                f"({str(error).splitlines()[0]}). Load the MPI module, or run one process."
            ) from None
        comm = MPI.COMM_WORLD
        if size > comm.size == 1:
            raise InputError(
                f"The launcher started {size} processes ({variable}), but each is rank 0 of 1: it "
                f"does not belong to the MPI that mpi4py loaded ({mpi_library()}). Use that MPI's "
                "mpirun, or srun --mpi=pmix."
            )
    return Communicator(comm)


def describe(error: BaseException) -> str:
    """Return one line for a fault of the machine, or the traceback for one of ours."""
    if isinstance(error, OSError | FloatingPointError | MemoryError):
        return f"{type(error).__name__}: {error}"
    return "".join(traceback.format_exception(error)).rstrip()


@contextmanager
def abort_on_error(comm: Communicator) -> Iterator[None]:
    """End the whole job if one rank raises, since the others would wait for it for ever."""
    try:
        yield
    except AGREED:
        raise
    except BaseException as error:
        if comm.size == 1:
            raise
        if comm.rank:
            # If rank 0 has the same error, as it must with a NaN, it alone reports it.
            time.sleep(5 if isinstance(error, FloatingPointError) else 0.5)
        print(f"npss: error on rank {comm.rank}: {describe(error)}", file=sys.stderr, flush=True)
        time.sleep(0.1)  # for the launcher to pass the message on
        comm.mpi.Abort(1)
