"""The phase diagram over one or two parameters: phases, coexistence, boundaries and spinodals."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, product, takewhile
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from npss_mpi.case.building import build_model
from npss_mpi.case.schema import Case
from npss_mpi.driver.launch import Job
from npss_mpi.driver.preflight import require_pencils
from npss_mpi.errors import AGAIN, InputError, Interrupted
from npss_mpi.io.folder import Summary, write_table
from npss_mpi.physics.capabilities import StressedCells
from npss_mpi.studies.common import Study, Watch, group_of, phases_to_consider
from npss_mpi.studies.diagrams.points import Diagram, Point
from npss_mpi.studies.family import Family, ModelSource

#: The most ranks that share one cell, whose grid is small.
LARGEST_GROUP = 4
#: Seconds between two writes of all that is done so far.
SAVE_EVERY = 5.0
BOUNDARIES = {
    "spinodal": "the spinodal of {}",
    "equal_energy": "{} and {} have equal energies",
    "nucleation": "the end of nucleation in {} of {}",
    "unlocated": "{} and {} change places near here, but no point of equal energies was found",
}


def _where(at: dict[str, float]) -> str:
    return ", ".join(f"{key} = {value:.6g}" for key, value in at.items())


def _describe(point: Point) -> str:
    """Return the log's line for a point or a boundary."""
    if "kind" in point:
        return f"{_where(point['at'])}: {BOUNDARIES[point['kind']].format(*point['phases'])}"
    said = next(
        (f"{r['phase']}, energy {r['energy']:.12g}" for r in point["phases"] if r["ground"]),
        "no phase",
    )
    mixture = point["coexistence"]
    if mixture:
        parts = " and ".join(f"{share:.0%} {name}" for name, share in mixture["fractions"].items())
        said += f"; lower yet is {parts}"
    return f"{_where(point['at']) or 'Lowest'}: {said}"


def _rows(point: Point) -> list[dict[str, Any]]:
    fractions = (point["coexistence"] or {}).get("fractions", {})
    return [
        {
            **point["at"],
            **row,
            "edges": " ".join(f"{edge:.7g}" for edge in row.get("edges") or []),
            "coexisting_fraction": fractions.get(row["phase"]),
            "can_nucleate": " ".join(
                name
                for name, force in point["driving_forces"].get(row["phase"], {}).items()
                if (force or 0) > 0
            ),
        }
        for row in point["phases"]
    ]


def _share_out(
    study: Study,
    group: int,
    is_first_rank: bool,
    done: list[Any],
    count: int,
    work: Callable[[int], Any],
) -> Iterator[Any]:
    """Let each group `work` on one of the next numbers, until there are `count` or the job stops.

    Each result joins `done` in its order, and is then yielded.
    """

    def mine() -> Any:
        with suppress(Interrupted):
            number = len(done) + group
            return work(number) if number < count else None
        return None

    while len(done) < count and not study.job.must_stop():
        results = dict(
            study.job.comm.gather((group if is_first_rank else -1, study.job.comm.agree(mine)))
        )
        for result in takewhile(lambda r: r is not None, map(results.get, range(len(results)))):
            done.append(result)
            study.job.control.advanced = True
            yield result


def _conclude(study: Study, points: list[Point], boundaries: list[Point]) -> tuple[str, str]:
    """Write the tables, and return the status and the message."""
    rows = [row for point in points for row in _rows(point)]
    edges = [{**b["at"], "kind": b["kind"], "phases": " ".join(b["phases"])} for b in boundaries]
    study.job.comm.decide(lambda: write_table(study.job.folder / "phases.csv", rows))
    study.job.comm.decide(lambda: write_table(study.job.folder / "boundaries.csv", edges))
    unsettled = sum(row["state"] == "not_converged" for row in rows)
    trouble = f", where {unsettled} relaxations did not converge" if unsettled else ""
    message = f"{len(points)} points are in phases.csv{trouble}. "
    message += f"{len(edges)} boundaries are in boundaries.csv."
    lost = sum(boundary["kind"] == "unlocated" for boundary in boundaries)
    message += f" Of those, {lost} could not be located: use more points." if lost else ""
    return "incomplete" if unsettled or lost else "converged", message


def _fill(
    study: Study, diagram: Diagram, axes: dict[str, list[float]], group: int
) -> dict[str, Any]:
    """Compute the points, and then the boundaries between neighbours along the last range."""
    sizes = [*map(len, axes.values())]
    is_first_rank = diagram.comm.rank == 0
    saved = time.monotonic()
    count = math.prod(sizes)
    line = sizes[-1] if sizes else 1
    gaps = 0 if diagram.quick else count // line * (line - 1)
    points, intervals = study.earlier.get("points", []), study.earlier.get("intervals", [])
    for number, known in enumerate(points):
        if study.job.must_stop():
            return study.earlier | {"status": "interrupted", "message": f"Stopped. {AGAIN}"}
        if not diagram.confirms(known, study.job.folder):
            points = points[:number]
            intervals = []
            break

    def point(number: int) -> Point:
        places = zip(axes, np.unravel_index(number, sizes or 1), strict=False)
        return diagram.point({key: axes[key][i] for key, i in places})

    def interval(number: int) -> list[Point]:
        first = number + number // (line - 1)
        return list(diagram.boundaries(points[first], points[first + 1]))

    def save(status: str, message: str) -> dict[str, Any]:
        found = {"points": points, "boundaries": [*chain(*intervals)], "intervals": intervals}
        return study.save(status, message, **found)

    for done, total, work in ((points, count, point), (intervals, gaps, interval)):
        for result in _share_out(study, group, is_first_rank, done, total, work):
            for entry in [result] if done is points else result:
                study.job.say(_describe(entry))
            if study.job.comm.max(time.monotonic() > saved + SAVE_EVERY):
                save("running", "It was under way when this was written.")
                saved = time.monotonic()
        if len(done) < total:
            return save("interrupted", f"{len(points)} of {count} points are done. {AGAIN}")
    return save(*_conclude(study, points, [*chain(*intervals)]))


def run_diagram(
    case: Case,
    job: Job,
    axes: dict[str, list[float]],
    names: list[str] | None,
    cell_points: int | None,
    resize: bool,
    quick: bool = False,
    source: ModelSource = None,
) -> Summary:
    """Return the content of phases.json.

    The ranks take different points. Where they outnumber the points, they share each cell.
    """
    family = Family(case, source)
    comm = job.comm
    if not all(k.lower().startswith("model.") or family.takes(k) for k in axes) or len(axes) > 2:
        raise InputError("--over takes one or two parameters under model, such as model.tau.")
    corners = product(*((values[0], min(values), max(values)) for values in axes.values()))
    own, *_ = (family.at(dict(zip(axes, corner, strict=True)))[1] for corner in corners)
    names = phases_to_consider(case, names, own)
    if not resize and isinstance(build_model(case, own), StressedCells):
        raise InputError("This kind of energy always relaxes its cells. Leave out --fixed-cell.")
    count = math.prod(map(len, axes.values()))
    groups = max(min(comm.size, count), -(-comm.size // LARGEST_GROUP))
    if groups < comm.size:
        require_pencils(comm)
    options = {"cell_points": cell_points, "resize": resize, "quick": quick}
    asked = {"axes": axes, "keys": list(axes), "phases": names, **options}
    study = Study("phases.json", case, replace(job, own=own), diagram=asked)
    group = group_of(comm, groups)
    with comm.split(group) as ours, threadpool_limits(1, "blas"):
        watch = Watch(job.on(ours))
        diagram = Diagram(case, names, ours, cell_points, resize, quick, source, watch)
        warnings = comm.agree(lambda: diagram.check_cells(own))
        with study.claimed():
            for warning in warnings:
                study.job.say(f"Warning: {warning}")
            return _fill(study, diagram, axes, group)
