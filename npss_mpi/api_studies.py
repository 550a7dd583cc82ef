"""The public functions for studies. Each is its command's twin, and can take a script's model."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TypedDict, Unpack

from npss_mpi.api import draw_study, make_control
from npss_mpi.case.expression import number
from npss_mpi.case.loading import CaseSource, load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver import launch
from npss_mpi.driver.monitor import Callback
from npss_mpi.errors import InputError
from npss_mpi.io.folder import Summary
from npss_mpi.notebook import progress
from npss_mpi.parallel.launch import abort_on_error, world
from npss_mpi.physics.theory import Theory
from npss_mpi.results import Result
from npss_mpi.studies.diagrams.diagram import run_diagram
from npss_mpi.studies.dynamics.clock import Patience
from npss_mpi.studies.dynamics.escapes import run_escapes
from npss_mpi.studies.dynamics.evolve import run_evolution, schedule_of
from npss_mpi.studies.dynamics.sources import Source, read_source
from npss_mpi.studies.family import MOST_POINTS, ModelSource, Range, axes_of, sweep_range
from npss_mpi.studies.routes.landscape import run_landscape
from npss_mpi.studies.spectrum import stored_spectrum
from npss_mpi.studies.sweep import run_sweep
from npss_mpi.studies.tension import run_tension

Folder = str | os.PathLike[str]


class Job(TypedDict, total=False):
    """As for `run`."""

    comm: Any
    callback: Callback | None
    walltime: float | str | None
    fresh: bool


def _study(
    kind: str, work: Callable[..., Summary], case: CaseSource, out: Folder, job: Job, *rest: object
) -> Result:
    unknown = job.keys() - Job.__annotations__.keys()
    if unknown:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    control = make_control(job.get("callback"), job.get("walltime"), time.time())
    ranks = world(job.get("comm"))
    with abort_on_error(ranks), progress(control.callback) as control.callback:
        checked = ranks.decide(lambda: load_case(case))
        launched = launch.Job(Path(out), ranks, control, job.get("fresh", False))
        content = draw_study(kind, work(checked, launched, *rest), checked, launched)
        return Result(kind, Path(out), content)


def _ranges(over: Mapping[str, Iterable[float]]) -> list[Range]:
    with suppress(AttributeError, TypeError, ValueError):
        ranges = [(key, [*map(number, islice(row, MOST_POINTS))]) for key, row in over.items()]
        if all(values for _, values in ranges):
            return ranges
    raise InputError('over must map names to numbers, as {"model.tau": [-0.2, -0.19]} does.')


def _names(phases: Sequence[str] | None) -> list[str] | None:
    return None if phases is None else [name.strip().lower() for name in phases]


def sweep(
    case: CaseSource,
    out: Folder,
    over: Mapping[str, Iterable[float]],
    *,
    model: ModelSource = None,
    groups: int = 1,
    tension: Folder | None = None,
    **job: Unpack[Job],
) -> Result:
    """`npss sweep`, over the values of one key. Returns the content of sweep.json.

    `model` may be a function that returns a `Model`. A key with no dot is then its argument.
    `tension` is the folder of that study, for the classical barrier and radius.
    """
    options = groups, model, tension and Path(tension)
    return _study("sweep", run_sweep, case, out, job, *sweep_range(_ranges(over)), *options)


def phase_diagram(
    case: CaseSource,
    out: Folder,
    over: Mapping[str, Iterable[float]],
    *,
    model: ModelSource = None,
    phases: Sequence[str] | None = None,
    cell_points: int | None = None,
    fixed_cell: bool = False,
    quick: bool = False,
    **job: Unpack[Job],
) -> Result:
    """`npss phases`, over up to two keys as in `sweep`. Returns the content of phases.json."""
    options = axes_of(_ranges(over)), _names(phases), cell_points, not fixed_cell, quick, model
    return _study("phases", run_diagram, case, out, job, *options)


def landscape(
    case: CaseSource,
    out: Folder,
    *,
    model: Theory | None = None,
    budget: int = 12,
    phases: Sequence[str] | None = None,
    **job: Unpack[Job],
) -> Result:
    """`npss landscape`. Returns the content of landscape.json."""
    return _study("landscape", run_landscape, case, out, job, budget, _names(phases), model)


def tension(
    case: CaseSource,
    out: Folder,
    over: Mapping[str, Iterable[float]],
    *,
    model: ModelSource = None,
    **job: Unpack[Job],
) -> Result:
    """`npss tension`, between the ends of one key's range. Returns the content of tension.json."""
    key, values = sweep_range(_ranges(over))
    return _study("tension", run_tension, case, out, job, key, (values[0], values[-1]), model)


def _source(given: CaseSource, settings: Mapping[str, Any] | None, job: Job) -> tuple[Case, Source]:
    ranks = world(job.get("comm"))
    with abort_on_error(ranks):
        return ranks.decide(lambda: read_source(given, settings or {}))


def evolve(
    source: CaseSource,
    out: Folder,
    time: float | None = None,
    *,
    until: str | None = None,
    settings: Mapping[str, Any] | None = None,
    frames: int | None = None,
    dt: float | None = None,
    model: Theory | None = None,
    **job: Unpack[Job],
) -> Result:
    """`npss evolve`, with `settings` as its --set. Returns the content of evolve.json."""
    case, start = _source(source, settings, job)

    def work(case: Case, launched: launch.Job) -> Summary:
        schedule = schedule_of(time, frames, dt, until)
        return run_evolution(case, replace(launched, own=model), start, schedule)

    return _study("evolve", work, case, out, job)


def escapes(
    source: CaseSource,
    out: Folder,
    trials: int = 100,
    *,
    settings: Mapping[str, Any] | None = None,
    time: float | None = None,
    dt: float | None = None,
    groups: int | None = None,
    model: Theory | None = None,
    **job: Unpack[Job],
) -> Result:
    """`npss escapes`, with `settings` as its --set. Returns the content of escapes.json."""
    case, start = _source(source, settings, job)

    def work(case: Case, launched: launch.Job) -> Summary:
        patience = Patience(time, dt=dt)
        return run_escapes(case, replace(launched, own=model), start, trials, patience, groups)

    return _study("escapes", work, case, out, job)


def spectrum(
    folder: Folder,
    state: str = "parent",
    *,
    model: Theory | None = None,
    count: int = 7,
    comm: Any = None,
) -> Summary:
    """`npss spectrum`: the `eigenvalues` and the `index` of a stored state."""
    ranks = world(comm)
    with abort_on_error(ranks):
        return stored_spectrum(Path(folder), state, count, ranks, model)
