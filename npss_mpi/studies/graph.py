"""Minima, and the searches that lead from one to another.

A chain, a landscape and a route are all such a graph. They differ only in which search is next.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.launch import Job
from npss_mpi.errors import Changed, InputError
from npss_mpi.io.folder import Summary
from npss_mpi.io.states import STATES
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.studies.common import group_of, run_or_recall
from npss_mpi.studies.limit import runner_for

#: One route replaces another only if it is lower by this share, which sites alone can make.
TIE = 1e-3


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
    #: The wavenumber of its pattern, if that lies on another ring than the model's usual one.
    ring: float | None = None

    @property
    def identity(self) -> tuple[str, float | None]:
        """Minima that share this are of one phase."""
        return self.phase, self.ring

    @property
    def field(self) -> str:
        return f"{self.folder}/{STATES}:/{self.role}/u"


@dataclass(eq=False)
class Way:
    """A search, finished or not. It has an `end` if it was followed to its product."""

    folder: str
    start: Minimum
    summary: Summary
    end: Minimum | None = None
    aim: str | None = None  # the target, as it was named
    ring: float | None = None  # of the target, as for a `Minimum`
    is_held: bool = False  # whether it had to end in the target

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    @property
    def barrier(self) -> float:
        """Infinite while it has none."""
        found = self.summary.get("limit") or self.summary.get("saddle", {})
        return float(found.get("barrier") or "inf")

    @property
    def leads_down(self) -> bool:
        """Whether it ends in another minimum, which is lower than its start."""
        end = self.end
        return end is not None and end is not self.start and end.energy < self.start.energy

    @property
    def rate(self) -> Summary:
        """Its `log_rate` and that one's error, if it has them."""
        rate = self.summary.get("rate")
        return {"log_rate": rate["log_rate"], "log_rate_error": rate["error"]} if rate else {}

    def as_leg(self) -> Summary:
        leg = {"from": self.start.phase, "to": self.end and self.end.phase, "barrier": self.barrier}
        leg |= {"folder": self.folder, "product": self.summary["product"]["name"]}
        leg |= {"held": True} if self.is_held else {}
        leg |= self.rate
        return leg | ({"error": limit["error"]} if (limit := self.summary.get("limit")) else {})


Search = tuple[Minimum, Summary, str]  # from where, with which keys, and in which folder
Route = list[Way]


def top_of(route: Route) -> float:
    return max((way.barrier for way in route), default=0.0)


class Graph:
    """`merge` is given each product, and returns the known minimum that it is, or else itself."""

    def __init__(
        self, case: Case, job: Job, merge: Callable[[Minimum], Minimum] = lambda new: new
    ) -> None:
        self._case, self._job, self._merge = case, job, merge
        self._reservoir: Summary = {}
        self.minima: list[Minimum] = []
        self.ways: dict[str, Way] = {}

    def begin(self, folder: str, summary: Summary) -> Minimum:
        """The first minimum, which is this run's parent. An open system keeps its reservoir."""
        parent = summary["parent"]
        if self._case.model.is_open:
            self._reservoir = {"model.mu": parent["mu"]}
        phase = parent["phase"]
        self.minima.append(Minimum(phase, phase, "phase", parent["energy"], folder, "parent"))
        return self.minima[0]

    def case_from(self, start: Minimum, settings: Summary) -> Case:
        if start.role == "product":
            parent = (
                start.phase
                if start.by_name and start.phase != UNKNOWN
                else str(self._job.folder / start.field)
            )
            settings = {"transition.from": parent, **self._reservoir, **settings}
        return load_case(self._case, settings)

    def add(self, search: Search, summary: Summary) -> Way:
        """Enter a search with what it gave. Keys that it does not set are the case's."""
        start, settings, folder = search
        aim = settings.get("transition.to", next(iter(self._case.transition.targets), None))
        is_held = bool(settings.get("search.held", self._case.search.held))
        ring = settings.get("model.wavenumber")
        way = self.ways[folder] = Way(folder, start, summary, None, aim, ring, is_held)
        if way.status == "converged" and (product := summary.get("product")):
            phase, name, kind, energy = (
                product[key] for key in ("phase", "name", "kind", "energy")
            )
            end = Minimum(phase, name, kind, energy, folder, "product", self._case.infinite)
            end.ring = ring if phase == aim else None
            way.end = self._merge(end)
            if way.end not in self.minima:
                self.minima.append(way.end)
        return way

    def _run(self, search: Search, job: Job) -> Summary | InputError:
        """A refusal is returned, since other groups of ranks know nothing of it yet."""
        start, settings, folder = search
        try:
            case = self.case_from(start, settings)
            return run_or_recall(case, job.within(folder), runner_for(case))
        except InputError as refusal:
            return refusal

    def search(
        self, searches: Sequence[Search], groups: int = 1, optional: bool = False
    ) -> list[Way]:
        """Run them, side by side on this many groups of ranks.

        One that is refused ends the study, unless they are `optional`. A folder that holds the
        answer to another question always does.
        """
        job, group = self._job, group_of(self._job.comm, groups)
        with job.comm.split(group) if groups > 1 else nullcontext(job.comm) as ours:
            mine = {
                search[2]: self._run(search, job.on(ours)) for search in searches[group::groups]
            }
        found = job.comm.merge(mine, lambda first, second: second | first)
        ways = []
        for search in searches:
            result = found[search[2]]
            if isinstance(result, InputError):
                if isinstance(result, Changed) or not optional:
                    raise result
                result = {"status": "refused", "message": str(result)}
            ways.append(self.add(search, result))
        return ways

    def routes(
        self, top: Callable[[Route], float] = top_of, ways: Sequence[Way] | None = None
    ) -> dict[Minimum, Route]:
        """To each minimum that the `ways` reach from the first, the route of the lowest `top`."""
        best: dict[Minimum, Route] = {self.minima[0]: []}
        for way in [*(self.ways.values() if ways is None else ways)] * len(self.minima):
            if way.end and way.start in best:
                route = [*best[way.start], way]
                if way.end not in best or top(route) < (1 - TIE) * top(best[way.end]):
                    best[way.end] = route
        return best
