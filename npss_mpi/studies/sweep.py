"""Following a saddle through a range of one parameter."""

from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.monitor import Control
from npss_mpi.driver.preflight import check_launch
from npss_mpi.errors import AGAIN, Changed, InputError
from npss_mpi.io.folder import write_table
from npss_mpi.io.states import STATES
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.studies.common import Study, group_of, start_of
from npss_mpi.studies.family import Family, ModelSource
from npss_mpi.studies.limit import runner_for

#: A point's way is followed to its end, but not traced.
BRIEF = {"path.trace": False, "path.spectrum": False, "run.report": False}


def point_case(family: Family, key: str, value: float) -> tuple[Case, Theory | None]:
    """The case at one value. A change of the box keeps its proportions and its grid spacing."""
    case, settings = family.case, dict[str, Any](BRIEF)
    if case.run.until != "path":
        settings["run.until"] = "certificate"
    if key.lower() == "domain.l" and not case.infinite:
        factor = value / case.domain.L[0]
        settings["domain.L"] = [value, *(factor * length for length in case.domain.L[1:])]
        settings["domain.N"] = [2 * round(factor * n / 2) for n in case.domain.N]
    elif key.lower().startswith(("model.", "potential.")) or family.takes(key):
        settings[key] = value
    else:
        raise InputError(
            f"{key} cannot be swept. Choose a parameter under model or potential, or a box's "
            "domain.L."
        )
    return family.at(settings)


def _row(key: str, value: float, name: str, summary: dict[str, Any]) -> dict[str, Any]:
    certified = summary["saddle"] if summary["status"] == "converged" else {}
    steps = summary.get("pathway", {}).get("steps", [])
    return {
        key: value,
        "status": summary["status"],
        "barrier": (summary.get("limit", certified) if certified else {}).get("barrier"),
        "index": certified.get("index"),
        "radius": certified.get("nucleus", {}).get("radius"),
        "lowest_eigenvalue": certified.get("eigenvalues", [None])[0],
        "parent_energy": summary.get("parent", {}).get("energy"),
        "target_energy": summary.get("target", {}).get("energy"),
        "search_transforms": summary.get("cost", {}).get("saddle", {}).get("transforms"),
        "warnings": " ".join(w["kind"] for w in summary.get("warnings", [])),
        "driving_force": summary.get("target", {}).get("driving_force"),
        "saddles": sum(step.get("converged", True) for step in steps[::2]) or None,
        "product": summary.get("product", {}).get("name"),
        "error": summary.get("limit", {}).get("error"),
        "folder": name,
        "message": summary["message"],
    }


def _folder_name(number: int) -> str:
    return f"point-{number + 1:03d}"


def _start(values: dict[int, float], reached: dict[int, str], i: int) -> list[str]:
    """The last certified point, and the one before if the three are evenly spaced."""
    last = list(reached)[-2:]
    steps = np.diff([values[j] for j in (*last, i)])
    even = len(last) == 2 and np.isclose(steps[0], steps[1], rtol=0.2, atol=0)
    return [reached[j] for j in last[-1 - even :]]


def _launch_problem(
    family: Family, key: str, values: list[float], comm: Communicator
) -> str | None:
    """That of the range's ends. Groups may differ in size, so only some may be refused."""
    try:
        for value in (min(values), max(values)):
            if not (case := point_case(family, key, value)[0]).infinite:
                check_launch(case, comm)
    except InputError as error:
        return str(error)
    return None


def _follow(
    study: Study, family: Family, key: str, values: dict[int, float], comm: Communicator
) -> dict[int, dict[str, Any]] | Changed:
    """The rows of a stretch of points, as far as the job gets.

    Other groups know nothing of these. So a refusal, as of a folder that is in use, only marks its
    point; and one of the whole sweep is returned, not raised.
    """
    rows, reached = {}, dict[int, str]()
    for i, value in values.items():
        name = _folder_name(i)
        try:
            case, own = point_case(family, key, value)
            start = start_of(
                study.folder / name, comm, _start(values, reached, i) or case.search.start
            )
            case = load_case(case, {"search.start": start})
            summary = study.run(case, name, comm, own, runner_for(case))
        except Changed as refusal:
            return refusal
        except InputError as error:
            summary = {"status": "refused", "message": str(error)}
        if summary["status"] == "interrupted":
            break
        rows[i] = _row(key, value, name, summary)
        study.say(f"{key} = {value:.8g}: {summary['message']}")
        if summary["status"] == "converged" and not family.case.infinite:
            reached[i] = str(study.folder / name / STATES)
    return rows


def run_sweep(
    case: Case,
    folder: Path,
    comm: Communicator,
    control: Control,
    fresh: bool,
    key: str,
    values: list[float],
    groups: int,
    source: ModelSource = None,
) -> dict[str, Any]:
    """Each group of ranks takes a stretch of the values, and starts each point from its last."""
    if case.transition.to[1:]:
        raise InputError(
            "transition.to is a chain, but a sweep follows one saddle. Name one target."
        )
    family, group = Family(case, source), group_of(comm, groups)
    identity, own = {"sweep": {"key": key, "values": values}}, point_case(family, key, values[0])[1]
    study = Study(folder / "sweep.json", case, comm, control, identity, own)
    with comm.split(group) as group_comm:
        for problem in filter(None, comm.gather(_launch_problem(family, key, values, group_comm))):
            raise InputError(problem)
        if group_comm.rank != comm.rank:
            control.callback = None
        with study.claimed(fresh):
            stretch = np.array_split(np.arange(len(values)), groups)[group].tolist()
            mine = _follow(study, family, key, {i: values[i] for i in stretch}, group_comm)
            rows: dict[int, dict[str, Any]] = {}
            for part in comm.gather(mine):
                if isinstance(part, Changed):
                    raise part
                rows |= part
            return _conclude(study, key, values, rows)


def _conclude(
    study: Study, key: str, values: list[float], rows: dict[int, dict[str, Any]]
) -> dict[str, Any]:
    """A point that this job did not get to keeps the row that an earlier one gave it."""
    waiting = {"status": "interrupted", "message": f"It has not been finished. {AGAIN}"}
    known = dict(enumerate(study.earlier.get("points", []))) | rows
    points = [known.get(i) or _row(key, v, _folder_name(i), waiting) for i, v in enumerate(values)]
    study.comm.decide(lambda: write_table(study.folder / "sweep.csv", points))
    certified = [point["status"] for point in points].count("converged")
    message = f"{certified} of {len(points)} points are certified."
    if len(rows) < len(points):
        return study.save("interrupted", f"{message} {AGAIN}", points=points)
    return study.save(
        "converged" if certified == len(points) else "incomplete", message, points=points
    )
