"""What the search for a route has found, and what became of each competing phase."""

from dataclasses import dataclass
from math import inf

from npss_mpi.io.result import RivalResult, TriedResult
from npss_mpi.physics.theory import Ring
from npss_mpi.studies.graph import TIE, Graph, Minimum, Route, Way
from npss_mpi.studies.leads import Rival, Scouting

#: The statuses of a search toward a phase that cannot grow.
CANNOT_GROW = ("target_above_parent", "phase_missing")


def cannot_grow(way: Way) -> bool:
    """Return whether the search found that its target cannot grow.

    One that ends with its parent has only a warning to say so.
    """
    kinds = {way.status, *(warning.kind for warning in way.result.warnings)}
    return way.result.target is not None and not kinds.isdisjoint(CANNOT_GROW)


def _on_ring(rival: RivalResult, ring: Ring | None) -> RivalResult:
    if ring is None:
        return rival
    return rival.model_copy(update={"wavenumber": ring.wavenumber, "field": ring.field})


@dataclass(frozen=True)
class Findings:
    graph: Graph
    target: str | None  # None for whichever phase is first
    best: Route | None  # that reaches it
    scouted: Scouting  # in the parent
    doubts: list[str]  # what might have been lower, and gave no saddle
    exhausted: bool  # whether the searches were all spent first
    alone: bool  # whether only the direct search was asked for

    @property
    def parent(self) -> Minimum:
        return self.graph.minima[0]

    def from_(self, start: Minimum) -> list[Way]:
        """Return the searches from a minimum, the lowest first; of equals, the earliest."""
        ways = [way for way in self.graph.ways.values() if way.start is start]
        lowest = min((way.barrier for way in ways), default=0.0)
        return sorted(ways, key=lambda way: max(way.barrier, (1 + TIE) * lowest))

    def ways_out(self, start: Minimum) -> list[Way]:
        """Return the searches from a minimum that end in another phase."""
        stays = (start.phase, "localised")
        return [way for way in self.from_(start) if way.end and way.end.phase not in stays]

    def route(self) -> Route:
        """Return the best route; or if none reaches the target, the lowest exit from each phase."""
        if self.best:
            return self.best
        route = list[Way]()
        here = self.parent
        while True:
            ended = [way for way in self.from_(here) if way.end]
            # With no exit, the first leg is shown anyhow. A later one must at least lead down.
            ways = self.ways_out(here) or [way for way in ended if not route or way.leads_down]
            if not ways or ways[0] in route:
                return route
            route.append(ways[0])
            here = ways[0].end or here

    def folder_of(self, way: Way) -> str:
        """Return a search's folder. The direct one has its own only if there are others."""
        return "." if way.is_direct and len(self.graph.ways) == 1 else way.folder

    def _rival(self, way: Way, phase: str, certified: bool) -> RivalResult:
        rate = way.result.rate if certified else None
        return RivalResult(
            phase=phase,
            barrier=way.barrier,
            certified=certified,
            folder=self.folder_of(way),
            product=way.product_name,
            log_rate=rate.log_rate if rate else None,
            log_rate_error=rate.error if rate else None,
        )

    def rivals(self) -> list[RivalResult]:
        """Return each phase that can nucleate in the parent, from the lowest barrier on.

        That is certified if a whole path was seen to end in the phase. Else it is the barrier of a
        search toward it, or failing that the droplet estimate.
        """
        known: dict[tuple[str, Ring | None], RivalResult] = {}
        ways = self.from_(self.parent)
        for way in ways:
            if way.end and (way.end.phase == self.target or way in self.ways_out(self.parent)):
                known.setdefault(way.end.identity, self._rival(way, way.end.phase, True))
        for way in ways:
            if way.aim and way.barrier < inf:
                known.setdefault((way.aim, way.ring), self._rival(way, way.aim, False))
        for lead in sorted(self.scouted.leads, key=lambda lead: lead.estimate or inf):
            if lead.estimate is not None:
                guess = RivalResult(
                    phase=lead.phase, barrier=lead.estimate, certified=False, product=None
                )
                known.setdefault((lead.phase, lead.ring), guess)
        rates = {key: rival.log_rate for key, rival in known.items() if rival.log_rate is not None}
        for rank, key in enumerate(sorted(rates, key=lambda key: -rates[key]), 1):
            known[key] = known[key].model_copy(update={"rate_rank": rank})
        listed = [_on_ring(rival, ring) for (_, ring), rival in known.items()]
        return sorted(listed, key=lambda rival: (rival.barrier, not rival.certified))

    def _outcome(self, rival: Rival) -> str:
        """Return one word for what became of a phase that was considered."""
        identity = (rival.phase, rival.ring)
        from_parent = self.from_(self.parent)
        ways = [way for way in from_parent if (way.aim, way.ring) == identity]
        leads = [lead for lead in self.scouted.leads if (lead.phase, lead.ring) == identity]
        if rival.phase == self.parent.phase:  # then its defects must be gone
            is_reached = self.best is not None
        else:
            is_reached = any(way.end and way.end.identity == identity for way in from_parent)
        if is_reached:
            return "reached"
        if any(way.end for way in ways):
            return "other_product"
        if any(way.result.converged for way in ways):
            return "higher"
        if not all(map(cannot_grow, ways)) or any(lead.estimate is None for lead in leads):
            return "unsettled"
        if leads and not ways:
            return "set_aside"
        return "cannot_grow" if rival.is_judged else "not_tried"

    def tried(self) -> list[TriedResult]:
        """Return every phase that was considered from the parent."""
        rivals = self.scouted.rivals
        if self.target and all(rival.phase != self.target for rival in rivals):
            rivals = [Rival(self.target), *rivals]
        return [
            TriedResult(
                phase=rival.phase,
                field=rival.field,
                wavenumber=rival.wavenumber,
                outcome=self._outcome(rival),
            )
            for rival in rivals
        ]
