"""Following a saddle through a range of one parameter."""

from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.errors import AGAIN, InputError
from npss_mpi.io.folder import SUMMARY, write_table
from npss_mpi.io.states import STATES
from npss_mpi.parallel.team import Team
from npss_mpi.studies.common import Study, group_of, stored
from npss_mpi.workflow.monitor import Control
from npss_mpi.workflow.preflight import check_launch


def point_case(case: Case, key: str, value: float) -> Case:
    """The case at one value. A change of the box keeps its proportions and its grid spacing."""
    settings: dict[str, Any] = {"run.until": "certificate", "run.report": False}
    if key.lower() == "domain.l":
        factor = value / case.domain.L[0]
        settings["domain.L"] = [value, *(factor * length for length in case.domain.L[1:])]
        settings["domain.N"] = [2 * round(factor * n / 2) for n in case.domain.N]
    elif key.lower().startswith("model."):
        settings[key] = value
    else:
        raise InputError(f"{key} cannot be swept. Choose a parameter under model, or domain.L.")
    return load_case(case, settings)


def _row(key: str, value: float, name: str, summary: dict[str, Any]) -> dict[str, Any]:
    certified = summary["saddle"] if summary["status"] == "converged" else {}
    return {
        key: value,
        "status": summary["status"],
        "barrier": certified.get("barrier"),
        "index": certified.get("index"),
        "radius": certified.get("nucleus", {}).get("radius"),
        "lowest_eigenvalue": certified.get("eigenvalues", [None])[0],
        "parent_energy": summary.get("parent", {}).get("energy"),
        "target_energy": summary.get("target", {}).get("energy"),
        "search_transforms": summary.get("cost", {}).get("saddle", {}).get("transforms"),
        "warnings": " ".join(w["kind"] for w in summary.get("warnings", [])),
        "folder": name,
        "message": summary["message"],
    }


def _start(values: list[float], reached: dict[int, str], i: int) -> list[str]:
    """The last certified point, and the one before if the three are evenly spaced."""
    last = list(reached)[-2:]
    steps = np.diff([values[j] for j in (*last, i)])
    even = len(last) == 2 and np.isclose(steps[0], steps[1], rtol=0.2, atol=0)
    return [reached[j] for j in last[-1 - even :]]


def _run_point(
    study: Study, case: Case, name: str, start: list[str] | None, crew: Team
) -> dict[str, Any]:
    """A refusal, as of a damaged folder, marks the point: other groups know nothing of it."""
    try:
        if begun := stored(study.folder / name / SUMMARY, crew):
            start = begun["case"]["search"]["start"]
        return study.run(load_case(case, {"search.start": start}), name, crew)
    except InputError as error:
        return {"status": "refused", "message": str(error)}


def run_sweep(
    case: Case,
    folder: Path,
    team: Team,
    control: Control,
    fresh: bool,
    key: str,
    values: list[float],
    groups: int,
) -> dict[str, Any]:
    """Each group of ranks takes a stretch of the values, and starts each point from its last."""
    if case.transition.to[1:]:
        raise InputError(
            "transition.to is a chain, but a sweep follows one saddle. Name one target."
        )
    cases, group = [point_case(case, key, value) for value in values], group_of(team, groups)
    identity = {"case": case.tables(), "sweep": {"key": key, "values": values}}
    study, rows = Study(folder / "sweep.json", team, control, identity), {}
    with team.split(group) as crew:
        problems = team.gather(_launch_problem(cases, crew))
        if any(problems):
            raise InputError(next(filter(None, problems)))
        if crew.rank != team.rank:
            control.callback = None
        with study.claimed(fresh):
            reached: dict[int, str] = {}
            for i in np.array_split(np.arange(len(values)), groups)[group].tolist():
                name = f"point-{i + 1:03d}"
                start = _start(values, reached, i) or case.search.start
                summary = _run_point(study, cases[i], name, start, crew)
                rows[i] = _row(key, values[i], name, summary)
                if summary["status"] != "interrupted":
                    study.say(f"{key} = {values[i]:.8g}: {summary['message']}")
                if summary["status"] == "converged":
                    reached[i] = str(folder / name / STATES)
            merged = {i: row for part in team.gather(rows) for i, row in part.items()}
            points = [merged[i] for i in range(len(values))]
            team.decide(lambda: write_table(folder / "sweep.csv", points))
            statuses = [point["status"] for point in points]
            message = f"{statuses.count('converged')} of {len(points)} points are certified."
            if "interrupted" in statuses:
                return study.save("interrupted", f"{message} {AGAIN}", points=points)
            status = "converged" if set(statuses) == {"converged"} else "incomplete"
            return study.save(status, message, points=points)


def _launch_problem(cases: list[Case], crew: Team) -> str | None:
    """Groups may differ in size, so one can be refused where another is not."""
    try:
        for case in cases:
            check_launch(case, crew)
    except InputError as error:
        return str(error)
    return None
