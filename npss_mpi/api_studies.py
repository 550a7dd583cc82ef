"""The public functions for studies. Each is its command's twin, and can take a script's model."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypedDict, Unpack

from npss_mpi.api import draw_study, make_control
from npss_mpi.case.expression import number
from npss_mpi.case.loading import CaseSource, load_case
from npss_mpi.driver import launch
from npss_mpi.driver.monitor import Callback
from npss_mpi.errors import InputError
from npss_mpi.parallel.launch import abort_on_error, world
from npss_mpi.physics.theory import Theory
from npss_mpi.studies.diagram import run_diagram
from npss_mpi.studies.family import MOST_POINTS, ModelSource, Range, axes_of, sweep_range
from npss_mpi.studies.landscape import run_landscape
from npss_mpi.studies.spectrum import stored_spectrum
from npss_mpi.studies.sweep import run_sweep

Folder = str | os.PathLike[str]
Result = dict[str, Any]


class Job(TypedDict, total=False):
    """As for `run`."""

    comm: Any
    callback: Callback | None
    walltime: float | str | None
    fresh: bool


def _study(
    kind: str, work: Callable[..., Result], case: CaseSource, out: Folder, job: Job, *rest: object
) -> Result:
    if unknown := job.keys() - Job.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    control = make_control(job.get("callback"), job.get("walltime"), time.time())
    with abort_on_error(ranks := world(job.get("comm"))):
        checked = ranks.decide(lambda: load_case(case))
        launched = launch.Job(Path(out), ranks, control, job.get("fresh", False))
        return draw_study(kind, work(checked, launched, *rest), checked, launched)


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
    **job: Unpack[Job],
) -> Result:
    """`npss sweep`, over the values of one key. Returns the content of sweep.json.

    `model` may be a function that returns a `Theory`. A key with no dot is then its argument.
    """
    return _study("sweep", run_sweep, case, out, job, *sweep_range(_ranges(over)), groups, model)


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


def spectrum(
    folder: Folder,
    state: str = "parent",
    *,
    model: Theory | None = None,
    count: int = 7,
    comm: Any = None,
) -> Result:
    """`npss spectrum`: the `eigenvalues` and the `index` of a stored state."""
    with abort_on_error(ranks := world(comm)):
        return stored_spectrum(Path(folder), state, count, ranks, model)
