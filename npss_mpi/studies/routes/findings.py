"""What the search for a route has found, and what became of each competing phase."""

from dataclasses import dataclass
from math import inf

from npss_mpi.io.result import RivalResult, TriedResult
from npss_mpi.physics.theory import Ring
from npss_mpi.studies.routes.competitors import Competition, Competitor
from npss_mpi.studies.routes.graph import TIE, Edge, Graph, Minimum, Route

#: The statuses of a search toward a phase that cannot grow.
CANNOT_GROW = ("target_above_parent", "phase_missing")


def cannot_grow(edge: Edge) -> bool:
    """Return whether the search found that its target cannot grow.

    One that ends with its parent has only a warning to say so.
    """
    kinds = {edge.status, *(warning.kind for warning in edge.result.warnings)}
    return edge.result.target is not None and not kinds.isdisjoint(CANNOT_GROW)


def _on_ring(competitor: RivalResult, ring: Ring | None) -> RivalResult:
    if ring is None:
        return competitor
    return competitor.model_copy(update={"wavenumber": ring.wavenumber, "field": ring.field})


@dataclass(frozen=True)
class Findings:
    graph: Graph
    target: str | None  # None for whichever phase is first
    best: Route | None  # that reaches it
    competition: Competition  # in the parent
    doubts: list[str]  # what might have been lower, and gave no saddle
    exhausted: bool  # whether the searches were all spent first
    alone: bool  # whether only the direct search was asked for

    @property
    def parent(self) -> Minimum:
        return self.graph.minima[0]

    def from_(self, start: Minimum) -> list[Edge]:
        """Return the searches from a minimum, the lowest first; of equals, the earliest."""
        edges = [edge for edge in self.graph.edges.values() if edge.start is start]
        lowest = min((edge.barrier for edge in edges), default=0.0)
        return sorted(edges, key=lambda edge: max(edge.barrier, (1 + TIE) * lowest))

    def exits(self, start: Minimum) -> list[Edge]:
        """Return the searches from a minimum that end in another phase."""
        stays = (start.phase, "localised")
        return [edge for edge in self.from_(start) if edge.end and edge.end.phase not in stays]

    def route(self) -> Route:
        """Return the best route; or if none reaches the target, the lowest exit from each phase."""
        if self.best:
            return self.best
        route = list[Edge]()
        here = self.parent
        while True:
            ended = [edge for edge in self.from_(here) if edge.end]
            # With no exit, the first leg is shown anyhow. A later one must at least lead down.
            edges = self.exits(here) or [edge for edge in ended if not route or edge.leads_down]
            if not edges or edges[0] in route:
                return route
            route.append(edges[0])
            here = edges[0].end or here

    def folder_of(self, edge: Edge) -> str:
        """Return a search's folder. The direct one has its own only if there are others."""
        return "." if edge.is_direct and len(self.graph.edges) == 1 else edge.folder

    def _competitor(self, edge: Edge, phase: str, certified: bool) -> RivalResult:
        rate = edge.result.rate if certified else None
        return RivalResult(
            phase=phase,
            barrier=edge.barrier,
            certified=certified,
            folder=self.folder_of(edge),
            product=edge.product_name,
            log_rate=rate.log_rate if rate else None,
            log_rate_error=rate.error if rate else None,
        )

    def rivals(self) -> list[RivalResult]:
        """Return each phase that can nucleate in the parent, from the lowest barrier on.

        That is certified if a whole path was seen to end in the phase. Else it is the barrier of a
        search toward it, or failing that the droplet estimate.
        """
        known: dict[tuple[str, Ring | None], RivalResult] = {}
        edges = self.from_(self.parent)
        for edge in edges:
            if edge.end and (edge.end.phase == self.target or edge in self.exits(self.parent)):
                known.setdefault(edge.end.identity, self._competitor(edge, edge.end.phase, True))
        for edge in edges:
            if edge.aim and edge.barrier < inf:
                known.setdefault((edge.aim, edge.ring), self._competitor(edge, edge.aim, False))
        for estimate in sorted(
            self.competition.estimates, key=lambda estimate: estimate.barrier or inf
        ):
            if estimate.barrier is not None:
                guess = RivalResult(
                    phase=estimate.phase, barrier=estimate.barrier, certified=False, product=None
                )
                known.setdefault((estimate.phase, estimate.ring), guess)
        rates = {
            key: competitor.log_rate
            for key, competitor in known.items()
            if competitor.log_rate is not None
        }
        for rank, key in enumerate(sorted(rates, key=lambda key: -rates[key]), 1):
            known[key] = known[key].model_copy(update={"rate_rank": rank})
        listed = [_on_ring(competitor, ring) for (_, ring), competitor in known.items()]
        return sorted(listed, key=lambda competitor: (competitor.barrier, not competitor.certified))

    def _outcome(self, competitor: Competitor) -> str:
        """Return one word for what became of a phase that was considered."""
        identity = (competitor.phase, competitor.ring)
        from_parent = self.from_(self.parent)
        edges = [edge for edge in from_parent if (edge.aim, edge.ring) == identity]
        estimates = [
            estimate
            for estimate in self.competition.estimates
            if (estimate.phase, estimate.ring) == identity
        ]
        if competitor.phase == self.parent.phase:  # then its defects must be gone
            is_reached = self.best is not None
        else:
            is_reached = any(edge.end and edge.end.identity == identity for edge in from_parent)
        if is_reached:
            return "reached"
        if any(edge.end for edge in edges):
            return "other_product"
        if any(edge.result.converged for edge in edges):
            return "higher"
        if not all(map(cannot_grow, edges)) or any(
            estimate.barrier is None for estimate in estimates
        ):
            return "unsettled"
        if estimates and not edges:
            return "set_aside"
        return "cannot_grow" if competitor.is_judged else "not_tried"

    def tried(self) -> list[TriedResult]:
        """Return every phase that was considered from the parent."""
        considered = self.competition.competitors
        if self.target and all(competitor.phase != self.target for competitor in considered):
            considered = [Competitor(self.target), *considered]
        return [
            TriedResult(
                phase=competitor.phase,
                field=competitor.field,
                wavenumber=competitor.wavenumber,
                outcome=self._outcome(competitor),
            )
            for competitor in considered
        ]
