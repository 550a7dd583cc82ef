"""What the search for a route has found, as the summary of its folder."""

from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from math import hypot, inf

from npss_mpi.driver.launch import Job
from npss_mpi.io.atomic import duplicate
from npss_mpi.io.folder import DIRECT, SUMMARY, Summary
from npss_mpi.io.states import STATES
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.studies.graph import TIE, Graph, Minimum, Route, Way, top_of
from npss_mpi.studies.leads import Rival, Scouting

#: The statuses of a search toward a phase that cannot grow.
CANNOT_GROW = ("target_above_parent", "phase_missing")
NONE_GROWS = "None of the rivals can grow in the parent. transition.via can name others."


@dataclass(frozen=True)
class Findings:
    graph: Graph
    target: str | None  # None for whichever phase is first
    best: Route | None  # that reaches it
    scouted: Scouting  # in the parent
    doubts: list[str]  # what might have been lower, and gave no saddle
    exhausted: bool  # whether the searches were all spent first
    alone: bool  # whether only the direct way was asked for

    def from_(self, start: Minimum) -> list[Way]:
        """The searches from there, lowest first; of equals, the earliest."""
        ways = [way for way in self.graph.ways.values() if way.start is start]
        lowest = min((way.barrier for way in ways), default=0.0)
        return sorted(ways, key=lambda way: max(way.barrier, (1 + TIE) * lowest))

    def ways_out(self, start: Minimum) -> list[Way]:
        """Those that end in another phase."""
        return [
            w for w in self.from_(start) if w.end and w.end.phase not in (start.phase, "localised")
        ]

    def route(self) -> Route:
        """The best; or if none reaches the target, the lowest way out of each phase in turn."""
        route, here = list[Way](), self.graph.minima[0]
        while not self.best:
            ended = [way for way in self.from_(here) if way.end]
            # With no way out, the first leg is shown anyhow. A later one must at least lead down.
            ways = self.ways_out(here) or [way for way in ended if not route or way.leads_down]
            if not ways or any(way is ways[0] for way in route):
                break
            route.append(ways[0])
            here = ways[0].end or here
        return self.best or route


def moved(summary: Summary, folder: str) -> Summary:
    """The summary of the run in `folder`, as it reads from outside that."""
    summary = deepcopy(summary)
    for box in summary.get("limit", {}).get("boxes", []):
        box["folder"] = f"{folder}/{box['folder']}"
    return summary


def _aim(way: Way) -> str | None:
    return way.summary.get("target", {}).get("phase")  # type: ignore[no-any-return]


def _product(way: Way) -> str:
    name = str(way.summary["product"]["name"])
    return f"{name} at k = {way.end.ring:.4g}" if way.end and way.end.ring else name


def _rivals(found: Findings) -> list[Summary]:
    """A phase's barrier is certified if a whole way was seen to end in it."""
    first, rivals = found.graph.minima[0], dict[tuple[str, float | None], Summary]()
    for way in found.from_(first):
        if way.end and (way.end.phase == found.target or way in found.ways_out(first)):
            entry = {"barrier": way.barrier, "certified": True, "folder": way.folder} | way.rate
            rivals.setdefault(way.end.identity, entry | {"product": way.summary["product"]["name"]})
    for way in found.from_(first):
        if (aim := _aim(way)) and way.barrier < inf:
            product = way.summary.get("product", {}).get("name")
            entry = {"barrier": way.barrier, "certified": False, "folder": way.folder}
            rivals.setdefault((aim, way.ring), entry | {"product": product})
    for lead in sorted(found.scouted.leads, key=lambda lead: lead.estimate or inf):
        if lead.estimate is not None:
            entry = {"barrier": lead.estimate, "certified": False}
            rivals.setdefault((lead.phase, lead.ring), entry)
    listed = [
        {"phase": phase, **entry, **({"wavenumber": ring} if ring else {})}
        for (phase, ring), entry in rivals.items()
    ]
    timed = sorted((r for r in listed if "log_rate" in r), key=lambda rival: -rival["log_rate"])
    for rank, rival in enumerate(timed, 1):
        rival["rate_rank"] = rank
    return sorted(listed, key=lambda rival: (rival["barrier"], not rival["certified"]))


def _cannot_grow(way: Way) -> bool:
    """A search that ends with its parent has only a warning to say so."""
    kinds = {way.status, *(warning["kind"] for warning in way.summary.get("warnings", []))}
    return "target" in way.summary and not kinds.isdisjoint(CANNOT_GROW)


def _outcome(found: Findings, rival: Rival) -> str:
    """One word for what became of a phase that was considered."""
    identity, from_parent = (rival.phase, rival.ring), found.from_(found.graph.minima[0])
    ways = [way for way in from_parent if (_aim(way) or way.aim, way.ring) == identity]
    leads = [lead for lead in found.scouted.leads if (lead.phase, lead.ring) == identity]
    is_formed = any(way.end and way.end.identity == identity for way in from_parent)
    is_own = rival.phase == found.graph.minima[0].phase  # then its defects must be gone
    if found.best if is_own else is_formed:
        return "reached"
    if any(way.end for way in ways):
        return "other_product"
    if any(way.status == "converged" for way in ways):
        return "higher"
    if not all(map(_cannot_grow, ways)) or any(lead.estimate is None for lead in leads):
        return "unsettled"
    if leads and not ways:
        return "set_aside"
    return "cannot_grow" if rival.is_judged else "not_tried"


def _tried(found: Findings) -> list[Summary]:
    rivals = found.scouted.rivals
    if found.target and all(rival.phase != found.target for rival in rivals):
        rivals = [Rival(found.target), *rivals]
    return [
        {"phase": rival.phase}
        | ({"field": rival.field, "wavenumber": rival.wavenumber} if rival.field else {})
        | {"outcome": _outcome(found, rival)}
        for rival in rivals
    ]


def _tried_in_words(tried: list[Summary], parent: str) -> str:
    """A phase's wavenumber and field are given only where its name does not tell it apart."""
    names, parts = [entry["phase"] for entry in tried], []
    for entry in tried:
        name = entry["phase"]
        if names.count(name) > 1 and "field" in entry:
            name += f" in {entry['field']} at k = {entry['wavenumber']:.4g}"
        parts.append(f"{name} ({entry['outcome'].replace('_', ' ')})")
    return f"Considered from {parent}: {', '.join(parts)}"


def _why_not(found: Findings, route: Route) -> tuple[str, str]:
    """A word and a sentence for why the route does not end in the target."""
    end, first = route[-1].end, found.graph.minima[0]
    assert end is not None
    onward = next((w for w in found.graph.ways.values() if w.start is end is not first), None)
    held = [way for way in found.from_(first) if way.is_held and way.folder != DIRECT]
    if found.alone:
        return "direct_only", "transition.via = [] asks for the direct way alone."
    if found.exhausted:
        return "budget", f"{len(found.graph.ways)} searches were spent first."
    if end.phase in (first.phase, "localised") and not onward:
        word, said = "no_way_out", f"the way ends in {end.name}, which is no new phase."
    elif onward and _cannot_grow(onward):
        first_formed = end.name if end.phase == UNKNOWN else end.phase
        word, said = (
            "cannot_grow",
            f"{first_formed} forms first, and {found.target} cannot grow in it.",
        )
    elif end.phase == UNKNOWN or not onward:
        word, said = "unknown_phase", "what forms first is no known phase."
    else:
        outcome = onward.summary.get("product", {}).get("name") or onward.status
        word, said = (
            "no_way_on",
            f"the search on from {end.phase}, in {onward.folder}, gave {outcome}.",
        )
    for way in held:
        outcome = (
            f"ends in {way.end.name}." if way.end else f"is not found. {way.summary['message']}"
        )
        said += f" A way that is held in {_aim(way) or way.aim}, in {way.folder}, {outcome}"
    return word, said


def _warnings(found: Findings, route: Route) -> list[Summary]:
    """Each leg's own, less that of a product which was not its aim; and those of the route."""
    first, kinds = route[0], dict[str, str]()
    for number, way in enumerate(route, 1):
        for warning in way.summary["warnings"]:
            if warning["kind"] != "other_product":
                said = f"in leg {number}, " * (number > 1) + warning["message"]
                kinds.setdefault(warning["kind"], said)
    direct = found.graph.ways.get(DIRECT, first).summary["warnings"]
    if not found.best or first.is_held:
        kinds |= {w["kind"]: w["message"] for w in direct if w["kind"] == "other_product"}
    if not found.best and found.target not in (None, UNKNOWN):
        said = (
            f"the nucleus grows into {first.summary['product']['name']}, not into {found.target}."
        )
        kinds.setdefault("other_product", f"{said} The barrier is that of leaving the parent.")
    for way in found.ways_out(first.start)[:1]:
        assert way.end and first.end
        if way.barrier < (1 - TIE) * first.barrier and way.end.identity != first.end.identity:
            kinds["other_phase_first"] = (
                f"{_product(way)} nucleates sooner, over a barrier of "
                f"{way.barrier:.7g}, but no lower route leads on from it. See {way.folder}."
            )
    for way in (way for way in found.ways_out(first.start) if way.rate and first.rate):
        assert way.end and first.end
        gain = way.rate["log_rate"] - first.rate["log_rate"]
        doubt = 2 * hypot(way.rate["log_rate_error"], first.rate["log_rate_error"])
        if gain > doubt and way.end.identity != first.end.identity:
            said = f"{_product(way)} nucleates faster, by {gain:.2g} in ln J."
            kinds.setdefault("other_phase_first", f"{said} See {way.folder}.")
    doubts = [*found.doubts, *["the searches were all spent."] * found.exhausted]
    if doubts:
        kinds.setdefault("unsettled", f"a lower route may exist: {' Also, '.join(doubts)}")
    return [{"kind": kind, "message": message} for kind, message in kinds.items()]


def _searches(graph: Graph) -> list[Summary]:
    return [
        {"folder": way.folder, "from": way.start.name, "to": _aim(way), "status": way.status}
        | {"barrier": way.barrier if way.barrier < inf else None}
        | {"product": way.summary.get("product", {}).get("name")}
        for way in graph.ways.values()
    ]


def _in_words(route: Route) -> str:
    names = [route[0].start.phase, *(way.summary["product"]["name"] for way in route)]
    barriers = ", ".join(f"{way.barrier:.7g}" for way in route)
    return f" The route is {' -> '.join(names)}, over barriers of {barriers}."


def _of_route(job: Job, direct: Summary, found: Findings, route: Route) -> Summary:
    """The first leg takes the direct way's place in the folder."""
    first, summary = route[0], direct
    if first.folder != DIRECT:
        summary = moved(first.summary, first.folder) | {"case": direct["case"]}
        summary |= {"files": direct["files"]} if "files" in direct else {}
        if "limit" not in summary:
            job.comm.decide(
                partial(duplicate, job.folder / first.folder / STATES, job.folder / STATES)
            )
    legs = [way.as_leg() for way in route]
    legs[0] |= {"folder": "."} | ({"search": first.folder} if first.folder != DIRECT else {})
    section = {"legs": legs, "barrier": top_of(route), "reached": bool(found.best)}
    if all(way.rate for way in route):
        section["log_rate"] = min(way.rate["log_rate"] for way in route)
    message = summary["message"] + _in_words(route) * (len(route) > 1)
    if first.end and first.end.ring:
        message += f" This is {_product(first)}, on another of the model's rings."
    if found.best and first.is_held and first.folder != DIRECT:
        free = direct.get("product")
        message += f" This way is held in {_aim(first)}"
        is_other = free and free["phase"] != found.target
        message += f"; a free one ends in {free['name']}." if free and is_other else "."
    if not found.best:
        section["reason"], why = _why_not(found, route)
        message += f" {found.target or 'Another phase'} is not reached: {why}"
    warnings = _warnings(found, route)
    for warning in warnings:
        if not any(warning in way.summary["warnings"] for way in route):
            job.say(f"Warning: {warning['message']}")
    return summary | {"message": message, "warnings": warnings, "route": section}


def publish(job: Job, direct: Summary, found: Findings) -> Summary:
    route = found.route()
    if route and (found.best or direct["status"] == "converged"):
        summary = _of_route(job, direct, found, route)
    else:
        summary = direct | {"route": {"legs": [], "barrier": None, "reached": False}}
    if not (route or found.target):
        status = "no_route" if found.scouted.leads else "target_above_parent"
        said = "No search from the parent found a nucleus." if found.scouted.leads else NONE_GROWS
        summary |= {"status": status, "message": " ".join([said, *found.doubts])}
    summary["rivals"], summary["route"]["searches"] = _rivals(found), _searches(found.graph)
    summary["route"]["tried"] = _tried(found)
    job.say(_tried_in_words(summary["route"]["tried"], found.graph.minima[0].name))
    if len(found.graph.ways) == 1:  # then the direct way has no folder but this one
        for entry in [*summary["rivals"], *summary["route"]["searches"]]:
            entry |= {"folder": "."} if entry.get("folder") == DIRECT else {}
    return job.store(SUMMARY, summary)
