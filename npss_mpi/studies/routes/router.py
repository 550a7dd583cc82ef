"""The lowest route to the phase that was named, through competing phases and over several legs.

A search ends in the channel that it starts in, so the direct path need not be the lowest, and need
not end in the target. Each leg is a nucleation of its own, and a route's barrier is its highest
leg's. What is left to do waits in a queue, by the least barrier that a route through it could have.
The work ends once that is no lower than the best route's.

The direct search runs in the case's own folder, as it would alone, and every other in a subfolder.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import inf

from npss_mpi.case.building import build_model
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import ANY, Case, Constraint, split_file
from npss_mpi.driver.launch import Job
from npss_mpi.errors import AGAIN, Damaged, Interrupted
from npss_mpi.io.atomic import duplicate
from npss_mpi.io.folder import DIRECT, SUMMARY, Summary
from npss_mpi.io.result import (
    RunResult,
)
from npss_mpi.io.states import STATES
from npss_mpi.multilevel.image_groups import group_count
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.structure.phases import DISORDERED, UNIFORM
from npss_mpi.studies.common import phases_to_consider
from npss_mpi.studies.infinite.series import runner_for
from npss_mpi.studies.routes import summary
from npss_mpi.studies.routes.competitors import (
    OF_TARGET,
    Competition,
    Estimate,
    Question,
    find_competitors,
    keys_on_ring,
)
from npss_mpi.studies.routes.findings import Findings
from npss_mpi.studies.routes.graph import (
    TIE,
    Edge,
    Graph,
    Minimum,
    Route,
    Search,
    is_better,
    top_of,
)

#: A competing phase is set aside if its droplet estimate is over this many times the best route's
#: barrier.
ESTIMATE_OVER_SADDLE = 6.0
#: With a rate, competing phases are followed up to this many times that barrier, for their
#: prefactors differ.
RATE_MARGIN = 1.5
#: The most searches beside the direct one.
MOST_SEARCHES = 24
#: A competing phase gets at most these budgets, so that one with no nucleus does not delay the
#: answer.
BUDGETS = {"attempts": 2, "max_iterations": 2000}
#: It gets the case's own budgets if any phase will do and none is found. That is tried last.
LAST_RESORT = 1e300
#: With no box, a competing phase's first saddle is wanted only to this accuracy. So is a
#: constrained path, whose string finds another channel in each box.
ROUGHLY = 0.05
#: Barriers within this factor are taken for one nucleus. It may grow into a crystal in one search,
#: and in another, whose box suits another phase, into grains of no name. The crystal is reported.
SAME_NUCLEUS = 1.01
#: Two products of one name are one minimum if their energies agree to this share.
SAME_ENERGY = 1e-6
#: After these statuses the parent is sound and the target can grow, so another route may still lead
#: there.
OPEN_QUESTION = ("converged", "not_converged", "not_connected", "box_too_small", "higher_index")


@dataclass
class Task:
    least: float  # that a route through it could have
    do: Callable[[], None]
    search: Search | None = None  # if it can run beside others


def _lowest_first(tasks: list[Task]) -> list[Task]:
    """Return the tasks in order. Those that tie with the lowest stay in the order of their queue.

    Searches toward two phases often reach one saddle, and rounding must not choose between them.
    """
    lowest = min(task.least for task in tasks)
    return sorted(tasks, key=lambda task: max(task.least, (1 + TIE) * lowest))


def _ends_unnamed(route: Route) -> bool:
    end = route[-1].end
    return end is not None and end.phase == UNKNOWN


class Router:
    def __init__(self, case: Case, job: Job, direct: RunResult) -> None:
        assert direct.parent is not None
        self._case = case
        self._job = job
        self._direct = direct
        self._parent = direct.parent
        self._target = direct.target.phase if direct.target else None
        self.graph = Graph(case, job, self._merge)
        self.first = self.graph.begin(DIRECT, direct)
        self.competition = Competition()  # in the first minimum
        # For each search or estimate that gave no saddle: its least barrier, and a sentence.
        self._doubts: dict[str, tuple[float, str]] = {}
        self._tasks: list[Task] = []
        self._expanded = {self.first}
        self._shape = list[int]()
        if self._target:
            self.graph.add(Search(self.first, {}, DIRECT, is_direct=True), direct)

    def _merge(self, new: Minimum) -> Minimum:
        """Return the known minimum that the `new` one is, or else that itself.

        A new phase fills the system before it turns into another, and sheds its defects. So a
        faulty one counts as the perfect phase.
        """
        new.by_name |= new.kind != "phase" and new.phase != self.first.phase
        for known in self.graph.minima:
            level = abs(new.energy - known.energy) <= SAME_ENERGY * abs(known.energy)
            if new.identity == known.identity and (level or (new.by_name and known.by_name)):
                return known
        return new

    def is_goal(self, minimum: Minimum) -> bool:
        """Return whether a route may end here.

        A target of the parent's own phase must be perfect.
        """
        if self._target is None:
            return minimum.phase not in (self.first.phase, "localised")
        perfect = minimum.kind == "phase" and minimum is not self.first
        return minimum.identity == (self._target, None) and (
            perfect or self._target != self.first.phase
        )

    def _leads_on(self, minimum: Minimum) -> bool:
        """Return whether to search on from this minimum.

        A step that only moves a defect leads nowhere, unless the target is to be rid of it.
        """
        if minimum.ring is not None:
            return False
        if minimum.phase == self.first.phase:
            is_progress = self._target == self.first.phase or minimum.kind == "phase"
            return is_progress and not minimum.by_name and minimum.energy < self.first.energy
        return minimum.phase != "localised" and not (
            minimum.phase == UNKNOWN and self._case.infinite
        )

    def best(self) -> Route | None:
        """Return the lowest route to a goal, if there is one."""
        routes = self.graph.routes().items()
        found = [route for end, route in routes if route and self.is_goal(end)]
        best = None
        for route in found:
            if not best or is_better(route, best):
                best = route
        if best and _ends_unnamed(best):
            alike = [route for route in found if top_of(route) < SAME_NUCLEUS * top_of(best)]
            return min(alike, key=lambda route: (_ends_unnamed(route), top_of(route)))
        return best

    @property
    def bound(self) -> float:
        """The barrier under which a further route would still matter."""
        margin = 1.0 if self._case.run.until == "path" else RATE_MARGIN
        best = self.best()
        if best and _ends_unnamed(best):
            margin = max(margin, SAME_NUCLEUS)
        return margin * top_of(best) if best else inf

    def _search(self, searches: list[Search]) -> list[Edge]:
        comm = self._job.comm
        if all(edge.is_direct for edge in self.graph.edges.values()):
            self._keep_direct()
        for search in searches:
            aim = search.settings["transition.to"]
            self._job.say(f"Trying the path from {search.start.name} to {aim}, in {search.folder}:")
        groups = group_count(self._shape, comm.size, len(searches)) if self._shape else 1
        with self._job.control.aside():
            edges = self.graph.search(searches, groups, optional=True)
        if any(edge.status == "interrupted" for edge in edges):
            raise Interrupted
        return edges

    def _keep_direct(self) -> None:
        """Copy the direct search to a folder of its own.

        Another may take its place, and later legs may start from its product.
        """
        job = self._job
        job.store_result(self._direct.ending("running", "Competing phases are being tried."))
        job.within(DIRECT).store_result(summary.moved(self._direct, ".."))
        if not self._case.infinite:
            job.comm.decide(partial(duplicate, job.folder / STATES, job.folder / DIRECT / STATES))

    def _toward(self, start: Minimum, name: str, keys: Summary, label: str = "") -> Search:
        """Return the search from `start` toward this phase, with these further keys."""
        folder = f"way-to-{'file' if split_file(name) else name}{label}"
        if start is not self.first:
            folder = f"{start.folder}/{folder}"
        settings = OF_TARGET | {"transition.to": name, "transition.via": [], "run.report": False}
        return Search(start, settings | keys, folder)

    def _budgets(self) -> Summary:
        return {f"search.{k}": min(n, getattr(self._case.search, k)) for k, n in BUDGETS.items()}

    @property
    def _rough_accuracy(self) -> Summary:
        if not self._case.infinite:  # it would save no work, and only silence `grid_error`
            return {}
        return {"domain.accuracy": max(ROUGHLY, self._case.domain.accuracy)}

    def _expand(self, start: Minimum, least: float) -> None:
        """Search on to the target. Of a glass it is only asked whether that could grow there."""
        keys = {"run.until": "parent"} if start.phase == UNKNOWN else {}
        (edge,) = self._search([self._toward(start, self._case.transition.to[0], keys)])
        if "parent" in edge.result.stages and start.phase not in (self._target, UNKNOWN):
            self._tasks.append(
                Task(least, partial(self._find_competitors, edge.folder, edge.result, start, least))
            )

    def _question(self, start: Minimum) -> Question:
        """Return which phases to consider in a minimum: none that the route has passed through."""
        case, via = self._case, self._case.transition.via
        usual = [DISORDERED, *phases_to_consider(case, None, self._job.own), UNIFORM]
        targets = [name for name in case.transition.targets if not split_file(name)]
        behind = {start.phase, *(edge.start.phase for edge in self.graph.routes()[start])}
        competitors = dict.fromkeys([*targets, *(usual if via is None else via)])
        # A search from a stored nucleus has not tried the target's own, unless it ended there.
        is_borrowed = start is self.first and case.search.start and self.bound == inf
        return Question(
            names=[name for name in competitors if name not in behind],
            tried=[] if is_borrowed else targets,
            is_users_box=not case.infinite,
            asks_model=start is self.first and via is None,
        )

    def _find_competitors(self, folder: str, run: RunResult, start: Minimum, least: float) -> None:
        """Queue a search for each phase that can nucleate in the parent of this `run`."""
        job = self._job.within(folder)
        if self._case.infinite:  # its largest box stands for it
            job = job.within(run.limit.boxes[-1].folder if run.limit else "box-1")
            run = RunResult(**job.stored(SUMMARY))
        assert run.case is not None
        competition = find_competitors(job, run, self._question(start))
        self._shape = load_case(run.case).domain.N
        if start is self.first:
            self.competition = competition
        for estimate in competition.estimates:
            if estimate.barrier is None:
                said = f"{estimate.name} can grow in {start.name}. {estimate.doubt}"
                self._doubts[said] = least, said
            else:
                self._follow(start, estimate, least)

    def _toward_competitor(self, start: Minimum, estimate: Estimate) -> Search:
        """Return the search toward a competing phase.

        In a parent with defects its path is constrained, since a free search would only move those.
        """
        keys = self._budgets() | {"transition.orientation": estimate.orientation}
        label = ""
        ring = estimate.ring
        if ring:
            usual = build_model(self._case, self._job.own).wavenumber
            states = self._job.folder / DIRECT / STATES
            keys |= keys_on_ring(self._case, ring, self._parent, states, usual)
            label = f"-k{ring.wavenumber:.4g}" + (f"-{ring.field}" if ring.field else "")
        if estimate.orientation:
            label += f"-{estimate.orientation}"
        search = self._toward(start, estimate.phase, keys, label)
        is_constrained = start is self.first and bool(self._parent.defects)
        with suppress(Damaged):  # then it is computed anew
            begun = self._job.within(search.folder).stored(SUMMARY)
            if begun:  # it stays as it began
                is_constrained = begun["case"]["search"]["held"]
        return replace(
            search, settings=search.settings | {"search.held": is_constrained}, ring=ring
        )

    def _follow(self, start: Minimum, estimate: Estimate, earlier_legs: float) -> None:
        """Queue the search for a competing phase, after legs of this barrier.

        It goes in two parts. Its first saddle of index 1 bounds its path from below, at a small
        part of the cost, so the whole path is followed only if that saddle is low enough to matter.
        """
        assert estimate.barrier is not None
        least_barrier = max(earlier_legs, estimate.barrier / ESTIMATE_OVER_SADDLE)
        to_product = self._toward_competitor(start, estimate)
        settings = to_product.settings | self._rough_accuracy | {"run.until": "certificate"}
        to_first_saddle = replace(to_product, settings=settings)
        then = partial(self._judge_first_saddle, to_product, estimate, least_barrier, earlier_legs)
        self._tasks.append(Task(least_barrier, then, to_first_saddle))

    def _judge_first_saddle(
        self, whole: Search, estimate: Estimate, least: float, before: float
    ) -> None:
        """Queue the rest of a search whose first saddle has been sought.

        `least` was its route's least barrier until now, and `before` is that of the legs before it.
        """
        edge = self.graph.edges[whole.folder]
        if edge.result.converged:
            finish = partial(self._finish, whole, estimate, edge.barrier)
            self._tasks.append(Task(max(before, edge.barrier), finish))
        elif edge.status == "not_converged" and self._target is None:
            budgets = {f"search.{key}": getattr(self._case.search, key) for key in BUDGETS}
            patient = replace(whole, settings=whole.settings | budgets)
            self._tasks.append(Task(LAST_RESORT, partial(self._finish, patient, estimate, least)))
        self._note_outcome(edge, estimate, least)

    def _finish(self, whole: Search, estimate: Estimate, least: float) -> None:
        """Follow a search's whole path.

        If that only leads back into the same phase, as when a lattice slips past a potential, the
        competitor's barrier is still not known. A path that is constrained to it is tried next.
        """
        (edge,) = self._search([whole])
        self._note_outcome(edge, estimate, least)
        stays = edge.end is not None and edge.end.phase == whole.start.phase
        if stays and not whole.settings["search.held"] and estimate.phase != self._target:
            settings = whole.settings | self._rough_accuracy | {"search.held": True}
            constrained = replace(whole, settings=settings, folder=f"{whole.folder}-held")
            self._tasks.append(Task(least, partial(self._finish, constrained, estimate, least)))

    def _note_outcome(self, edge: Edge, estimate: Estimate, least: float) -> None:
        self._doubts.pop(edge.folder, None)
        if edge.status not in ("converged", "box_too_small"):
            said = (
                f"the search from {edge.start.name} toward {estimate.name} ended as {edge.status}."
            )
            self._doubts[edge.folder] = least, said

    def _queue_new_minima(self) -> None:
        for minimum, route in self.graph.routes().items():
            if self._target and minimum not in self._expanded and not self.is_goal(minimum):
                self._expanded.add(minimum)
                if self._leads_on(minimum):
                    least = top_of(route)
                    self._tasks.append(Task(least, partial(self._expand, minimum, least)))

    def _work(self) -> None:
        """Do the queued tasks, while any could still lower the route."""
        while True:
            self._queue_new_minima()
            self._tasks = [task for task in self._tasks if task.least < (1 - TIE) * self.bound]
            if not self._tasks or len(self.graph.edges) > MOST_SEARCHES:
                return
            queue = _lowest_first(self._tasks)
            tasks = queue[:1]
            if tasks[0].search:
                ready = [task for task in queue if task.search]
                tasks = ready[: group_count(self._shape, self._job.comm.size, len(ready))]
                self._search([task.search for task in tasks if task.search])
            self._tasks = [task for task in self._tasks if not any(task is t for t in tasks)]
            for task in tasks:
                task.do()

    def findings(self) -> Findings:
        doubts = [said for least, said in self._doubts.values() if least < self.bound]
        alone = self._case.transition.via == []
        return Findings(
            self.graph,
            self._target,
            self.best(),
            self.competition,
            doubts,
            bool(self._tasks),
            alone,
        )

    def explore(self) -> None:
        self._tasks.append(
            Task(0.0, partial(self._find_competitors, ".", self._direct, self.first, 0.0))
        )
        self._work()
        if self._may_constrain():
            keys = self._budgets() | self._rough_accuracy | {"search.held": True}
            self._search([self._toward(self.first, self._case.transition.to[0], keys, "-held")])

    def _may_constrain(self) -> bool:
        """Return whether a path that is constrained to the target might be the lowest.

        It is not tried past a clean other phase: it would lead through that, and hide the leg out
        of it, which starts far below the parent.
        """
        if self._target in (None, UNKNOWN, self.first.phase):
            return False
        if self._case.search.constraint is Constraint.TARGET:
            return False
        # Defects move far more easily than phases change, so a free search does not try them all.
        if self._parent.defects:
            return True
        if not (self._direct.converged and self._direct.product):
            return False
        best = self.best()
        if best is None:
            return True
        direct = self.graph.edges[DIRECT]
        spoilt = self._direct.product.kind in ("defective", "unknown")
        return spoilt and direct.barrier < (1 - TIE) * top_of(best)


def has_route(case: Case) -> bool:
    """Return whether competing phases are tried.

    An early `run.until` has the direct search alone.
    """
    return bool(case.transition.to) and (case.follows_path or case.transition.to == [ANY])


def run_route(case: Case, job: Job) -> RunResult:
    if not has_route(case):
        return runner_for(case)(case, job)
    whole = case if case.follows_path else load_case(case, {"run.until": case.last_stage})
    base = whole if case.transition.targets else load_case(case, {"run.until": "parent"})
    direct = runner_for(case)(base, job)
    if direct.status not in OPEN_QUESTION or "parent" not in direct.stages:
        return direct
    assert direct.case is not None
    direct.case["run"]["until"] = case.run.until
    job = replace(job, fresh=False)
    with job.claimed():
        router = Router(whole, job, direct)
        try:
            if case.transition.via != []:
                router.explore()
        except Interrupted:
            said = f"Stopped while competing phases and further legs were tried. {AGAIN}"
            return job.store_result(direct.ending("interrupted", said))
        return summary.publish(job, direct, router.findings())
