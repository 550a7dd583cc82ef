"""Following a saddle through a range of one parameter."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case, Constraint
from npss_mpi.driver.launch import Job
from npss_mpi.driver.preflight import check_launch
from npss_mpi.errors import AGAIN, Changed, InputError
from npss_mpi.io.folder import Summary, write_table
from npss_mpi.io.result import (
    RunResult,
)
from npss_mpi.io.states import STATES
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.studies.common import Study, group_of, run_or_recall, start_of
from npss_mpi.studies.family import Family, ModelSource
from npss_mpi.studies.routes.router import has_route, run_route
from npss_mpi.studies.tension import TENSION, classical_columns
from npss_mpi.words import listed

#: A point's path is followed to its end, but not traced.
FOR_POINTS = {"path.trace": False, "path.spectrum": False, "run.report": False}


def _sets_up_anew(key: str) -> bool:
    """Return whether each value has a nucleus of its own, to which the last one's is no guide."""
    return key.lower().startswith(("transition.rotation", "defect."))


def point_case(family: Family, key: str, value: float) -> tuple[Case, Theory | None]:
    """Return the case at one value. A change of the box keeps its proportions and its spacing."""
    case = family.case
    settings = dict[str, Any](FOR_POINTS)
    if not case.follows_path:
        settings["run.until"] = "certificate"
    if key.lower() == "domain.l" and not case.infinite:
        factor = value / case.domain.L[0]
        settings["domain.L"] = [value, *(factor * length for length in case.domain.L[1:])]
        settings["domain.N"] = [2 * round(factor * n / 2) for n in case.domain.N]
    elif (
        key.lower().startswith(("model.", "potential.", "rate."))
        or family.takes(key)
        or _sets_up_anew(key)
    ):
        settings[key] = value
    else:
        raise InputError(
            f"{key} cannot be swept. Choose a parameter under model, potential, defect or "
            "rate, transition.rotation, or a box's domain.L."
        )
    return family.at(settings)


def _row(key: str, value: float, name: str, result: RunResult) -> dict[str, Any]:
    saddle = result.saddle if result.converged else None
    saddles = result.pathway.steps[::2] if result.pathway else []
    route = result.route
    target = result.target
    rate = result.rate
    dislocations = result.parent and result.parent.dislocations
    legs = route.legs if route else []
    return {
        key: value,
        "status": result.status,
        "barrier": result.barrier if saddle else None,
        "index": saddle and saddle.index,
        "radius": saddle and saddle.nucleus.radius,
        "lowest_eigenvalue": saddle and saddle.eigenvalues[0],
        "parent_energy": result.parent and result.parent.energy,
        "target_energy": target and target.energy,
        "search_transforms": result.cost.get("saddle", {}).get("transforms"),
        "warnings": " ".join(warning.kind for warning in result.warnings),
        "driving_force": target and target.driving_force,
        "saddles": sum(step.converged for step in saddles) or None,
        "product": result.product and result.product.name,
        "error": result.limit and result.limit.error,
        "folder": name,
        "message": result.message,
        "route": " -> ".join([*(leg.start for leg in legs[:1]), *(leg.to for leg in legs)]),
        "route_barrier": route and route.barrier,
        "reached": route and route.reached,
        "first_phase": next(
            (rival.phase for rival in result.rivals or [] if rival.certified), None
        ),
        "first_phase_changes": False,
        "log_rate": rate and rate.log_rate,
        "log_rate_error": rate and rate.error,
        "barrier_kT": result.barrier_kT if saddle else None,
        "leg_barriers": " ".join(f"{leg.barrier:.7g}" for leg in legs),
        "dislocations": dislocations and len(dislocations.sites),
    }


def _folder_name(number: int) -> str:
    return f"point-{number + 1:03d}"


def _start(values: dict[int, float], reached: dict[int, str], i: int) -> list[str]:
    """Return the last certified point, and the one before if the three are evenly spaced."""
    last = list(reached)[-2:]
    steps = np.diff([values[j] for j in (*last, i)])
    even = len(last) == 2 and np.isclose(steps[0], steps[1], rtol=0.2, atol=0)
    return [reached[j] for j in (last if even else last[-1:])]


def _launch_problem(
    family: Family, key: str, values: list[float], comm: Communicator
) -> str | None:
    """Return why either end of the range cannot be launched, or None.

    Groups may differ in size, so only some may be refused.
    """
    try:
        for value in (min(values), max(values)):
            case = point_case(family, key, value)[0]
            if not case.infinite:
                check_launch(case, comm)
    except InputError as error:
        return str(error)
    return None


def _follow(
    job: Job, family: Family, key: str, values: dict[int, float]
) -> dict[int, dict[str, Any]] | Changed:
    """Return the rows of a stretch of points, as far as the job gets.

    Other groups know nothing of these. So a refusal, as of a folder that is in use, only marks its
    point; and one of the whole sweep is returned, not raised.
    """
    rows = {}
    reached = dict[int, str]()
    for i, value in values.items():
        name = _folder_name(i)
        try:
            case, own = point_case(family, key, value)
            point = replace(job.within(name), own=own)
            is_free = case.search.constraint is Constraint.NONE
            last = _start(values, reached, i) if is_free else None
            start = start_of(point, last or case.search.start)
            case = load_case(case, {"search.start": start})
            result = run_or_recall(case, point, run_route, has_route(case))
        except Changed as refusal:
            return refusal
        except InputError as error:
            result = RunResult(status="refused", message=str(error))
        if result.status == "interrupted":
            break
        rows[i] = _row(key, value, name, result)
        job.say(f"{key} = {value:.8g}: {result.message}")
        if result.converged and not (case.infinite or _sets_up_anew(key)):
            reached[i] = str(point.folder / STATES)
    return rows


def run_sweep(
    case: Case,
    job: Job,
    key: str,
    values: list[float],
    groups: int,
    source: ModelSource = None,
    tension: Path | None = None,
) -> Summary:
    """Return the content of sweep.json.

    Each group of ranks takes a stretch of the values, and starts each point from its last.
    """
    if case.transition.to[1:]:
        raise InputError(
            "transition.to is a chain, but a sweep follows one saddle. Name one target."
        )
    family = Family(case, source)
    comm = job.comm
    group = group_of(job.comm, groups)
    first = replace(job, own=point_case(family, key, values[0])[1])
    of_model = key.lower().startswith("model.") or family.takes(key)
    ends = [{key: value} if of_model else {} for value in (min(values), max(values))]
    classical = tension and classical_columns(tension, family, ends, job)
    study = Study("sweep.json", case, first, sweep={"key": key, "values": values})
    with comm.split(group) as group_comm:
        for problem in filter(None, comm.gather(_launch_problem(family, key, values, group_comm))):
            raise InputError(problem)
        with study.claimed([str(tension / TENSION)] if tension else []):
            stretch = np.array_split(np.arange(len(values)), groups)[group].tolist()
            mine = _follow(job.on(group_comm), family, key, {i: values[i] for i in stretch})
            rows: dict[int, dict[str, Any]] = {}
            for part in comm.gather(mine):
                if isinstance(part, Changed):
                    raise part
                rows |= part
            if classical:
                rows = {i: row | classical(row["driving_force"]) for i, row in rows.items()}
            return _conclude(study, key, values, rows)


def _mark_changes(key: str, points: list[Summary]) -> str:
    """Mark each point whose first phase is not that of the one before, and say where they are."""
    said = ""
    for before, point in pairwise(point for point in points if point.get("first_phase")):
        point["first_phase_changes"] = point["first_phase"] != before["first_phase"]
        if point["first_phase_changes"]:
            said += f" The first phase changes from {before['first_phase']} to "
            said += (
                f"{point['first_phase']} between {key} = {before[key]:.6g} and {point[key]:.6g}."
            )
    return said


def _conclude(
    study: Study, key: str, values: list[float], rows: dict[int, dict[str, Any]]
) -> dict[str, Any]:
    """Write the table. A point that this job did not get to keeps an earlier job's row."""
    waiting = RunResult(status="interrupted", message=f"It has not been finished. {AGAIN}")
    known = dict(enumerate(study.earlier.get("points", []))) | rows
    points = [known.get(i) or _row(key, v, _folder_name(i), waiting) for i, v in enumerate(values)]
    changes = _mark_changes(key, points)
    study.job.comm.decide(lambda: write_table(study.job.folder / "sweep.csv", points))
    certified = [point["status"] for point in points].count("converged")
    message = f"{certified} of {len(points)} points are certified.{changes}"
    free = [f"{point[key]:.6g}" for point in points if point["status"] == "no_barrier"]
    if free:
        message += f" There is no barrier at {key} = {listed(free)}."
    if len(rows) < len(points):
        return study.save("interrupted", f"{message} {AGAIN}", points=points)
    return study.save(
        "converged" if certified == len(points) else "incomplete", message, points=points
    )
