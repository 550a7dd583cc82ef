"""Exploring the minima and saddles around a state, within a budget of searches."""

from collections import Counter
from pathlib import Path
from typing import Any

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.launch import open_problem
from npss_mpi.driver.monitor import Control
from npss_mpi.driver.preflight import check_files
from npss_mpi.errors import AGAIN, InputError
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.structure.phases import DISORDERED
from npss_mpi.studies.common import Study, phases_to_consider
from npss_mpi.studies.graph import Landscape

#: Each search finds its ends only, and is soon given up for another.
BRIEF = {"run.report": False, "path.trace": False, "path.spectrum": False, "search.attempts": 2}


def _folder_name(number: int) -> str:
    return f"search-{number:03d}"


def _plan(minimum: dict[str, Any], names: list[str], turn: int) -> dict[str, Any]:
    """A minimum's searches: toward each other phase, then blind, by NPSS and HiSD in turn."""
    targets = [name for name in names if name != minimum["name"]]
    if turn < len(targets):
        return {"transition.to": targets[turn], "search.method": "npss", "search.index": None}
    number = turn - len(targets)
    method = ("npss", "hisd")[number % 2]
    return {
        "transition.to": None,
        "search.method": method,
        "search.index": None,
        "search.seed": number,
    }


def _explore(
    study: Study, case: Case, found: Landscape, names: list[str], budget: int, own: Theory | None
) -> list[dict[str, Any]]:
    """Up to `budget` searches, each from the minimum that has had the fewest; the lowest first."""
    searches: list[dict[str, Any]] = []
    turns: Counter[str] = Counter()
    while len(searches) < budget:
        usable = [m for m in found.states["minima"] if m["checked"] is not False]
        start = min(usable, key=lambda m: (turns[m["id"]], m["energy"]))
        plan, name = _plan(start, names, turns[start["id"]]), _folder_name(len(searches) + 1)
        turns[start["id"]] += 1
        settings = {"run.until": "path", "transition.from": str(study.folder / start["field"])}
        summary = study.run(load_case(case, plan | settings), name, study.comm, own)
        if summary["status"] == "interrupted":
            break
        found.take(name, summary, start["id"])
        asked = {"from": start["id"], "to": plan["transition.to"], "method": plan["search.method"]}
        searches.append({"folder": name, **asked, "status": summary["status"]})
        study.say(f"{name}, from {start['id']} ({start['name']}): {summary['message']}")
    return searches


def _conclude(
    study: Study, found: Landscape, searches: list[dict[str, Any]], goal: str | None, status: str
) -> dict[str, Any]:
    route = found.route(goal) if goal else None
    counts = " and ".join(f"{len(states)} {kind}" for kind, states in found.states.items())
    message = f"{counts} from {len(searches)} searches"
    if route is not None:
        way = " - ".join(route["states"])
        message += f"; {way} leads to {goal} over a barrier of {route['barrier']:.7g}"
    elif goal and status == "converged":
        status = "no_route"
        message += f", and no route to {goal}. Raise --budget to go on"
    graph = {**found.states, "route": route, "searches": searches, "volume": found.volume}
    return study.save(status, message + ".", **graph)


def run_landscape(
    case: Case,
    folder: Path,
    comm: Communicator,
    control: Control,
    fresh: bool,
    budget: int,
    names: list[str] | None,
    own: Theory | None = None,
) -> dict[str, Any]:
    if case.transition.to[1:]:
        raise InputError("transition.to names the route's far end in a landscape. Give one phase.")
    names = list(dict.fromkeys([*case.transition.to, *phases_to_consider(case, names, own)]))
    for name in [n for n in names if n != DISORDERED]:  # the grid must hold each of them
        load_case(case, {"transition.from": DISORDERED, "transition.to": name})
    identity = {"landscape": {"phases": names}}
    study = Study(folder / "landscape.json", case, comm, control, identity, own)
    base = load_case(case, BRIEF)
    with open_problem(case, comm, own) as problem:
        check_files(case, problem.energy.space)
        with study.claimed(fresh):
            first = study.run(load_case(base, {"run.until": "parent"}), _folder_name(0), comm, own)
            if first["status"] != "converged":
                outcome = {key: first[key] for key in ("status", "message")}
                kept = "searches" in study.earlier
                return study.earlier | outcome if kept else study.save(**outcome)
            found = Landscape(problem.energy.space, folder, problem.energy.scales)
            found.take(_folder_name(0), first, None)
            if case.model.ensemble == "open":  # the reservoir stays the first parent's
                base = load_case(base, {"model.mu": first["parent"]["mu"]})
            budget = max(budget, known := len(study.earlier.get("searches", [])))
            searches = _explore(study, base, found, names, budget, own)
            if len(searches) < known:  # stopped while it went over them: the stored graph stands
                return study.earlier | {"status": "interrupted", "message": f"Stopped. {AGAIN}"}
            status = "converged" if len(searches) == budget else "interrupted"
            return _conclude(study, found, searches, next(iter(case.transition.to), None), status)
