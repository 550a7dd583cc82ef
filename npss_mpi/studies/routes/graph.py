"""Minima, and the searches that lead from one to another.

A chain, a landscape and a route are all such a graph. They differ only in which search is next.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from math import inf

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import WITHOUT_DEFECT, Case, Constraint
from npss_mpi.driver.launch import Job
from npss_mpi.errors import Changed, InputError
from npss_mpi.io.folder import Summary
from npss_mpi.io.result import (
    LegResult,
    RunResult,
    SaddleResult,
)
from npss_mpi.io.states import STATES
from npss_mpi.physics.theory import Ring
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.studies.common import group_of, run_or_recall
from npss_mpi.studies.infinite.series import runner_for

#: One route replaces another only if it is lower by this share, which sites alone can make.
TIE = 1e-3
#: Two orientations of a phase may differ by this share in the barrier that leads on from them.
ORIENTATIONS = 0.01


@dataclass(eq=False)
class Minimum:
    phase: str
    name: str
    kind: str
    energy: float
    folder: str  # of the run that found it
    role: str  # in that run: "parent" or "product"
    #: Whether searches from it take the perfect phase, rather than its stored field.
    by_name: bool = False
    #: That of its pattern, if it is not the model's usual one.
    ring: Ring | None = None

    @property
    def identity(self) -> tuple[str, Ring | None]:
        """Minima that share this are of one phase."""
        return self.phase, self.ring

    @property
    def field(self) -> str:
        return f"{self.folder}/{STATES}:/{self.role}/u"


@dataclass(frozen=True)
class Search:
    """A search that is to be run, with the `settings` in place of the case's own keys."""

    start: Minimum
    settings: Summary
    folder: str
    ring: Ring | None = None  # of the target, as for a `Minimum`
    is_direct: bool = False  # whether it is the very search that the case asks for


@dataclass(eq=False)
class Edge:
    """A search with its result: an edge of the graph. It has an `end` if its product is known."""

    folder: str
    start: Minimum
    result: RunResult
    aim: str | None  # the target's phase; or its name, if the search did not get to look at it
    ring: Ring | None  # of the target
    constraint: Constraint
    is_direct: bool
    end: Minimum | None = None

    @property
    def status(self) -> str:
        return self.result.status

    @property
    def barrier(self) -> float:
        """Its barrier, which is infinite while it has none."""
        return self.result.barrier or inf

    @property
    def saddle(self) -> SaddleResult:
        """Its saddle. Only an edge that has an end is sure to have one."""
        assert self.result.saddle is not None
        return self.result.saddle

    @property
    def product_name(self) -> str | None:
        return self.result.product.name if self.result.product else None

    @property
    def leads_down(self) -> bool:
        """Whether it ends in another minimum, which is lower than its start."""
        end = self.end
        return end is not None and end is not self.start and end.energy < self.start.energy

    def as_leg(self) -> LegResult:
        assert self.end and self.product_name
        rate, limit = self.result.rate, self.result.limit
        return LegResult(
            start=self.start.phase,
            to=self.end.phase,
            barrier=self.barrier,
            folder=self.folder,
            product=self.product_name,
            held=True if self.constraint is Constraint.TARGET else None,
            log_rate=rate.log_rate if rate else None,
            log_rate_error=rate.error if rate else None,
            error=limit.error if limit else None,
        )


Route = list[Edge]


def top_of(route: Route) -> float:
    """Return a route's barrier, which is that of its highest leg."""
    return max((edge.barrier for edge in route), default=0.0)


def is_better(route: Route, other: Route) -> bool:
    """Return whether `route` is to be reported rather than the `other`.

    Through the same phases and over much the same top, the material takes the lower first leg.
    """
    ours, theirs = ([edge.end and edge.end.identity for edge in legs] for legs in (route, other))
    if ours == theirs and abs(top_of(route) / top_of(other) - 1) < ORIENTATIONS:
        first = route[0].barrier / other[0].barrier
        if abs(first - 1) > ORIENTATIONS:
            return first < 1
    return top_of(route) < (1 - TIE) * top_of(other)


class Graph:
    """`merge` is given each product, and returns the known minimum that it is, or else itself."""

    def __init__(
        self, case: Case, job: Job, merge: Callable[[Minimum], Minimum] = lambda new: new
    ) -> None:
        self._case = case
        self._job = job
        self._merge = merge
        self._reservoir: Summary = {}
        self.minima: list[Minimum] = []
        self.edges: dict[str, Edge] = {}

    def begin(self, folder: str, result: RunResult) -> Minimum:
        """Enter and return the first minimum, this run's parent.

        An open system keeps its reservoir.
        """
        parent = result.parent
        assert parent is not None
        if self._case.model.is_open:
            self._reservoir = {"model.mu": parent.mu}
        first = Minimum(parent.phase, parent.phase, "phase", parent.energy, folder, "parent")
        self.minima.insert(0, first)  # that run's product may be known already
        return first

    def case_from(self, start: Minimum, settings: Summary) -> Case:
        if start.role == "product":
            parent = (
                start.phase
                if start.by_name and start.phase != UNKNOWN
                else str(self._job.folder / start.field)
            )
            settings = {"transition.from": parent, **WITHOUT_DEFECT, **self._reservoir, **settings}
        return load_case(self._case, settings)

    def add(self, search: Search, result: RunResult) -> Edge:
        """Enter a search with what it gave."""
        case = self._case
        settings = search.settings
        product = result.product
        named = settings.get("transition.to", next(iter(case.transition.targets), None))
        aim = result.target.phase if result.target else named
        is_constrained = settings.get("search.held", case.search.held)
        constraint = Constraint.TARGET if is_constrained else Constraint.NONE
        edge = Edge(
            search.folder, search.start, result, aim, search.ring, constraint, search.is_direct
        )
        self.edges[search.folder] = edge
        if result.converged and product:
            end = Minimum(
                product.phase, product.name, product.kind, product.energy, search.folder, "product"
            )
            end.by_name = case.infinite
            end.ring = search.ring if product.phase == aim else None
            edge.end = self._merge(end)
            if edge.end not in self.minima:
                self.minima.append(edge.end)
        return edge

    def _run(self, search: Search, job: Job) -> RunResult | InputError:
        """Return the search's result, or its refusal, of which other groups of ranks know nothing
        yet.
        """
        try:
            case = self.case_from(search.start, search.settings)
            return run_or_recall(case, job.within(search.folder), runner_for(case))
        except InputError as refusal:
            return refusal

    def search(
        self, searches: Sequence[Search], groups: int = 1, optional: bool = False
    ) -> list[Edge]:
        """Run the searches side by side on this many groups of ranks, and return their edges.

        One that is refused ends the study, unless they are `optional`. A folder that holds the
        answer to another question always does.
        """
        job = self._job
        group = group_of(self._job.comm, groups)
        with job.comm.split(group) if groups > 1 else nullcontext(job.comm) as ours:
            mine = {
                search.folder: self._run(search, job.on(ours)) for search in searches[group::groups]
            }
        found = job.comm.merge(mine, lambda first, second: second | first)
        edges = []
        for search in searches:
            result = found[search.folder]
            if isinstance(result, InputError):
                if isinstance(result, Changed) or not optional:
                    raise result
                result = RunResult(status="refused", message=str(result))
            edges.append(self.add(search, result))
        return edges

    def routes(
        self, top: Callable[[Route], float] | None = None, edges: Sequence[Edge] | None = None
    ) -> dict[Minimum, Route]:
        """Return the best route, or the one of lowest `top`, to each minimum along the `edges`."""

        def replaces(route: Route, other: Route) -> bool:
            return top(route) < (1 - TIE) * top(other) if top else is_better(route, other)

        best: dict[Minimum, Route] = {self.minima[0]: []}
        for edge in [*(self.edges.values() if edges is None else edges)] * len(self.minima):
            if edge.end and edge.start in best:
                route = [*best[edge.start], edge]
                if edge.end not in best or replaces(route, best[edge.end]):
                    best[edge.end] = route
        return best
