"""The public functions. `npss_mpi` offers them under its own name."""

import os
import platform
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from npss_mpi.arrays import Array
from npss_mpi.case.expression import duration
from npss_mpi.case.loading import CaseSource, load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.identity import ADVICE
from npss_mpi.driver.launch import Job
from npss_mpi.driver.monitor import Callback, Control, deadline_of
from npss_mpi.errors import Changed, InputError
from npss_mpi.io.folder import EVOLVE, REPORT, Summary
from npss_mpi.io.stored import runs_in
from npss_mpi.notebook import progress
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.launch import abort_on_error, world
from npss_mpi.physics.theory import Theory
from npss_mpi.results import Run
from npss_mpi.solvers.nullspace import angles_between
from npss_mpi.spectral.vectors import Vectors
from npss_mpi.studies.routes.chain import run_chain
from npss_mpi.studies.routes.router import run_route

#: The most ranks that share the drawing of a report, which has about as many panels.
MOST_DRAWING = 8


def make_control(
    callback: Callback | None, walltime: float | str | None, started: float
) -> Control:
    try:
        endless = walltime is None or str(walltime).lower() in ("unlimited", "infinite")
        return Control(callback, deadline_of(None if endless else duration(walltime), started))
    except ValueError as error:
        raise InputError(f"The wall time {walltime!r} {error}.") from None


def execute(case: Case, job: Job) -> Summary:
    """Run one transition or a chain, draw its report, and return its summary."""
    if not job.fresh and job.stored(EVOLVE):  # its states and its checkpoint have a run's names
        raise Changed(f"{job.folder} holds an evolution. {ADVICE}")
    summary = run_chain(case, job) if case.transition.to[1:] else run_route(case, job).view()

    if case.run.report and summary["status"] != "interrupted":
        _draw_reports(job)
    return summary


def _draw_reports(job: Job) -> None:
    """Draw on the first few ranks of rank 0's host, which surely see the files it wrote."""
    comm = job.comm
    draws = platform.node() == comm.decide(platform.node) and comm.rank < MOST_DRAWING
    trouble = None
    with comm.split(int(draws)) as group:
        try:
            for part in group.decide(lambda: runs_in(job.folder)) if draws else []:
                from npss_mpi.plots.report import draw_report

                draw_report(part, part.folder / REPORT, group)
        except (InputError, OSError) as error:  # the other ranks must learn of it
            trouble = error
    trouble = comm.decide(lambda: trouble)
    if trouble:
        raise trouble


def draw_study(kind: str, summary: Summary, case: Case, job: Job) -> Summary:
    def draw() -> None:
        from npss_mpi.plots import report

        report.draw_study(job.folder, kind, job.folder / f"{kind}.png")

    if case.run.report and summary["status"] != "interrupted":
        job.comm.decide(draw)
    return summary


def run(
    case: CaseSource,
    out: str | os.PathLike[str],
    *,
    comm: Any = None,
    callback: Callback | None = None,
    walltime: float | str | None = None,
    fresh: bool = False,
    model: Theory | None = None,
) -> Run:
    """Run `case` in the folder `out`, or resume it there. Every rank of `comm` must call this.

    comm      an mpi4py communicator; by default all the ranks that the launcher started
    callback  is given each `Event` on rank 0, and stops the run by returning True
    walltime  seconds or a duration, by when to have stopped with a checkpoint
    fresh     move an earlier run aside rather than resume it
    model     your own free energy, for a case with model.name = "python"

    Bad input raises `InputError` on every rank. A run that falls short returns, with the cause in
    its `status`. On several ranks any other exception ends the whole job, which would else hang.
    """
    control = make_control(callback, walltime, time.time())
    ranks = world(comm)
    with abort_on_error(ranks), progress(callback) as control.callback:
        checked = ranks.decide(lambda: load_case(case))
        execute(checked, Job(Path(out), ranks, control, fresh, model))
        return ranks.decide(lambda: Run(out))


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Return a stored run. It needs no MPI."""
    return Run(folder)


def principal_angles(first: ArrayLike, second: ArrayLike, comm: Any = None) -> Array:
    """Return the principal angles between two subspaces, in radians, ascending.

    Each is given as a sequence of vectors or fields that span it. With `comm`, every rank passes
    its own part of each.
    """
    a, b = (np.atleast_2d(np.asarray(block, float)) for block in (first, second))
    if a.shape[1:] != b.shape[1:]:
        raise InputError(f"The vectors' shapes differ: {a.shape[1:]} and {b.shape[1:]}.")
    a = a.reshape(len(a), -1)
    b = b.reshape(len(b), -1)
    return angles_between(Vectors(a.shape[1], Communicator(comm)), a, b)
