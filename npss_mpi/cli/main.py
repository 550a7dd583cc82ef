"""The `npss` program."""

import contextlib
import ctypes
import gc
import io
import os
import signal
import sys
import time
from collections.abc import Sequence

from npss_mpi.cli.arguments import build_parser
from npss_mpi.errors import InputError
from npss_mpi.parallel.launcher import prepare_mpi, speaks, started_in_parallel

RESUMABLE = ("run", "sweep", "phases", "landscape", "evolve", "escapes", "tension")
#: The bytes of the largest array whose memory is kept for the next. With larger ones, the gaps
#: between them would add too much to a run's peak.
LARGEST_REUSED = 1 << 26
#: Before 2.35, as on RHEL 8 and 9, glibc refuses more than this.
OLD_GLIBC_LIMIT = 1 << 25
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def _catch_signals(signals: list[int]) -> None:
    """Ask the job to stop at its next step. A second Ctrl-C ends it at once."""

    def handler(number: int, _: object) -> None:
        signals.append(number)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handler)


def reuse_memory() -> None:
    """Keep glibc from returning each long vector to the system, which must clear the next."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        if any(mallopt(M_MMAP_THRESHOLD, size) for size in (LARGEST_REUSED, OLD_GLIBC_LIMIT)):
            mallopt(M_TRIM_THRESHOLD, 8 * LARGEST_REUSED)


def _prepare_process() -> None:
    """Ask for one BLAS thread, and no MPI for a lone process, before either is imported."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if not started_in_parallel():
        os.environ.setdefault("MPI4PY_RC_INITIALIZE", "0")
    reuse_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    started = time.time()
    signals: list[int] = []
    _prepare_process()
    try:
        with contextlib.redirect_stdout(sys.stdout if speaks() else io.StringIO()):
            arguments = build_parser().parse_args(argv)
        if arguments.command in RESUMABLE:
            _catch_signals(signals)
        prepare_mpi()
        gc.disable()  # what is imported lives on, and to look through it takes a tenth of a second
        from npss_mpi.cli.commands import dispatch

        gc.freeze()
        gc.enable()
        return dispatch(arguments, started, signals)
    except InputError as error:
        if speaks():
            print(f"npss: {error}", file=sys.stderr, flush=True)
        elif "mpi4py.MPI" not in sys.modules or sys.modules["mpi4py.MPI"].COMM_WORLD.size == 1:
            time.sleep(2)  # or the launcher may kill the first process before it has spoken
        return 2
    except BrokenPipeError:
        return 1
    except (OSError, FloatingPointError, MemoryError) as error:
        print(f"npss: {type(error).__name__}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
