"""`npss`, with the fault that its first argument names. It strikes the last rank, in the search."""

import os
import resource
import shutil
import signal
import sys

import numpy as np
from mpi4py import MPI

from npss_mpi.cli.main import main
from npss_mpi.solvers.npss import Npss

fault, step = sys.argv[1], Npss.step
last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1


def faulty_step(self):
    if self.state.iteration == 2 and last:
        if fault == "exception":
            raise RuntimeError("planted fault")
        if fault == "nan":
            self.point.x[5] = np.nan
        if fault in ("SIGKILL", "SIGUSR1", "SIGTERM", "SIGINT"):
            os.kill(os.getpid(), getattr(signal, fault))
    if self.state.iteration == 2 and fault == "full":
        usage = shutil.disk_usage(".")
        shutil.disk_usage = lambda _: usage._replace(free=1000)
    if self.state.iteration == 2 and fault == "quota":
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
    step(self)


Npss.step = faulty_step
if fault == "wrong-fft":
    from npss_mpi.spectral import engines

    plan = engines.plan
    engines.plan = lambda *a: (lambda: None) if last and a[1] == "ifftn" else plan(*a)
sys.exit(main(sys.argv[2:]))
