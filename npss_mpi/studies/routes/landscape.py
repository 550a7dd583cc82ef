"""Exploring the minima and saddles around a state, within a budget of searches."""

from collections import Counter
from dataclasses import replace
from itertools import chain

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import WITHOUT_DEFECT, Case
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.preflight import check_files
from npss_mpi.errors import AGAIN, InputError
from npss_mpi.io.folder import Summary
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.result import (
    RunResult,
)
from npss_mpi.io.states import STATES
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory
from npss_mpi.structure.phases import DISORDERED
from npss_mpi.structure.sameness import Signature
from npss_mpi.studies.common import Study, phases_to_consider, run_or_recall
from npss_mpi.studies.routes.graph import Edge, Graph, Minimum, Route, Search
from npss_mpi.words import counted

#: Each search finds its ends only, and is soon given up for another.
ENDS_ONLY = {"run.report": False, "path.trace": False, "path.spectrum": False, "search.attempts": 2}
FIRST = "search-000"


def _plan(minimum: Minimum, names: list[str], number: int) -> Summary:
    """Return the keys of a minimum's search of this number.

    Its searches go toward each other phase, and then blind, by NPSS and HiSD alternately.
    """
    targets = [name for name in names if name != minimum.name]
    plan = {"search.index": None}
    if number < len(targets):
        return plan | {"transition.to": targets[number], "search.method": "npss"}
    number -= len(targets)
    method = ("npss", "hisd")[number % 2]
    return plan | {"transition.to": None, "search.method": method, "search.seed": number}


class Landscape:
    """The distinct minima and saddles that its searches find."""

    def __init__(self, case: Case, job: Job, system: System, first: RunResult) -> None:
        self._job, self._system = job, system
        self._known: dict[str, list[tuple[float, Signature]]] = {"minima": [], "saddles": []}
        self._graph = Graph(case, job, self._merge)
        self._merge(self._graph.begin(FIRST, first))
        self._saddles: list[Edge] = []
        self._saddle_of: dict[str, int] = {}
        self._checked = {self._graph.minima[0]: True}
        self.searches: list[Summary] = []

    def _number(self, kind: str, field: str, energy: float) -> int:
        """Return a state's number among its `kind`, which it joins if it is new."""
        space = self._system.space
        known = self._known[kind]
        file, _, dataset = field.rpartition(":")
        x = read_state(str(self._job.folder / file), dataset, self._system)
        resolution = 1e-6 * abs(energy) + 1e-14 * self._system.scales.energy
        for number, (level, signature) in enumerate(known):
            if abs(energy - level) <= resolution and signature.matches(space, x):
                return number
        known.append((energy, Signature(space, x)))
        return len(known) - 1

    def _merge(self, new: Minimum) -> Minimum:
        return [*self._graph.minima, new][self._number("minima", new.field, new.energy)]

    def _id(self, minimum: Minimum | None) -> str:
        return f"M{self._graph.minima.index(minimum)}" if minimum else ""

    def search(self, names: list[str]) -> bool:
        """Run one more search, and return False if it was stopped.

        It starts from the lowest of the minima that have had fewest.
        """
        counts = Counter(edge.start for edge in self._graph.edges.values())
        usable = [m for m in self._graph.minima if self._checked.get(m) is not False]
        start = min(usable, key=lambda minimum: (counts[minimum], minimum.energy))
        plan = _plan(start, names, counts[start])
        name = f"search-{len(self.searches) + 1:03d}"
        parent = {"transition.from": str(self._job.folder / start.field), "run.until": "path"}
        (edge,) = self._graph.search([Search(start, plan | parent | WITHOUT_DEFECT, name)])
        if edge.status == "interrupted":
            return False
        if "parent" in edge.result.stages or edge.status == "parent_unstable":
            self._checked[start] = edge.status != "parent_unstable"
        if edge.end:
            field = f"{name}/{STATES}:/saddle/u"
            energy = edge.saddle.energy
            self._saddle_of[name] = self._number("saddles", field, energy)
            if self._saddle_of[name] == len(self._saddles):
                self._saddles.append(edge)
        asked = {
            "from": self._id(start),
            "to": plan["transition.to"],
            "method": plan["search.method"],
        }
        self.searches.append({"folder": name, **asked, "status": edge.status})
        self._job.say(f"{name}, from {asked['from']} ({start.name}): {edge.result.message}")
        return True

    def route(self, phase: str) -> Summary | None:
        """Return the route to `phase` whose highest saddle is lowest.

        Saddles are crossed in either sense.
        """
        first = self._graph.minima[0]
        volume = self._system.space.box.volume

        def top(route: Route) -> float:
            rises = (edge.saddle.energy - first.energy for edge in route)
            return float(max(rises, default=0.0) * volume)

        back = [replace(edge, start=edge.end, end=edge.start) for edge in self._saddles if edge.end]
        routes = self._graph.routes(top, [*self._saddles, *back])
        found = [route for end, route in routes.items() if route and end.name == phase]
        best = min(found, key=top, default=None)
        if not best:
            return None
        steps = [(f"S{self._saddle_of[edge.folder]}", self._id(edge.end)) for edge in best]
        return {"states": ["M0", *chain(*steps)], "barrier": top(best)}

    def states(self) -> Summary:
        minima = [
            {"id": self._id(m), "energy": m.energy, "phase": m.phase, "name": m.name}
            | {"checked": self._checked.get(m), "field": m.field}
            for m in self._graph.minima
        ]
        saddles = [
            {"id": f"S{number}", "ends": [self._id(edge.start), self._id(edge.end)]}
            | {
                "energy": edge.saddle.energy,
                "index": edge.saddle.index,
                "barrier": edge.saddle.barrier,
            }
            | {"field": f"{edge.folder}/{STATES}:/saddle/u"}
            for number, edge in enumerate(self._saddles)
        ]
        return {"minima": minima, "saddles": saddles}


def _conclude(
    study: Study, found: Landscape, goal: str | None, status: str, **more: float
) -> Summary:
    route = found.route(goal) if goal else None
    states = found.states()
    minima = counted(len(states["minima"]), "minimum", "minima")
    saddles = counted(len(states["saddles"]), "saddle")
    message = f"{minima} and {saddles} from {counted(len(found.searches), 'search', 'searches')}"
    if route is not None:
        states_passed = " - ".join(route["states"])
        message += f"; {states_passed} leads to {goal} over a barrier of {route['barrier']:.7g}"
    elif goal and status == "converged":
        status = "no_route"
        message += f", and no route to {goal}. Raise --budget to go on"
    return study.save(status, f"{message}.", **states, route=route, searches=found.searches, **more)


def run_landscape(
    case: Case, job: Job, budget: int, names: list[str] | None, own: Theory | None = None
) -> Summary:
    if case.transition.to[1:]:
        raise InputError("transition.to names the route's far end in a landscape. Give one phase.")
    names = list(dict.fromkeys([*case.transition.targets, *phases_to_consider(case, names, own)]))
    for name in [n for n in names if n != DISORDERED]:  # the grid must hold each of them
        load_case(case, {"transition.from": DISORDERED, "transition.to": name, **WITHOUT_DEFECT})
    job = replace(job, own=own)
    base = load_case(case, ENDS_ONLY)
    study = Study("landscape.json", case, job, landscape={"phases": names})
    with open_problem(case, job.comm, own) as problem:
        check_files(case, problem.system)
        with study.claimed():
            first = run_or_recall(load_case(base, {"run.until": "parent"}), job.within(FIRST))
            if not (first.converged and first.parent):
                outcome = {"status": first.status, "message": first.message}
                kept = "searches" in study.earlier
                return study.earlier | outcome if kept else study.save(**outcome)
            if case.model.is_open:  # its first minimum is read from a file too
                base = load_case(base, {"model.mu": first.parent.mu})
            found = Landscape(base, job, problem.system, first)
            known = len(study.earlier.get("searches", []))
            budget = max(budget, known)
            whole = all(found.search(names) for _ in range(budget))
            if len(found.searches) < known:  # stopped as it went over them: the stored graph stands
                return study.earlier | {"status": "interrupted", "message": f"Stopped. {AGAIN}"}
            status = "converged" if whole else "interrupted"
            volume = problem.system.space.box.volume
            return _conclude(study, found, problem.target, status, volume=volume)
