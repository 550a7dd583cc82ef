"""The findings of the search for a route, as the result of its folder."""

from functools import partial
from math import hypot, inf

from npss_mpi.case.schema import Constraint
from npss_mpi.driver.launch import Job
from npss_mpi.io.atomic import duplicate
from npss_mpi.io.conclusion import further_legs, phase_in_words
from npss_mpi.io.folder import Summary
from npss_mpi.io.result import RouteResult, RunResult, WarningResult
from npss_mpi.io.states import STATES
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.studies.routes.findings import Findings, cannot_grow
from npss_mpi.studies.routes.graph import TIE, Edge, Route, top_of

NONE_GROWS = "None of the competing phases can grow in the parent. transition.via can name others."


def moved(result: RunResult, folder: str) -> RunResult:
    """Return the result of the run in `folder`, as it reads from outside that."""
    if result.limit is None:
        return result
    boxes = [b.model_copy(update={"folder": f"{folder}/{b.folder}"}) for b in result.limit.boxes]
    return result.model_copy(update={"limit": result.limit.model_copy(update={"boxes": boxes})})


def _product(edge: Edge) -> str:
    """Return the product's name, with its ring if that is not the usual one."""
    ring = edge.end.ring if edge.end else None
    return f"{edge.product_name} {ring}" if ring else f"{edge.product_name}"


def _why_it_ends(found: Findings, route: Route) -> tuple[str, str]:
    """Return a word and a sentence for why no search leads on from the route's last minimum."""
    end = route[-1].end
    assert end is not None
    from_end = [edge for edge in found.graph.edges.values() if edge.start is end]
    onward = from_end[0] if from_end and end is not found.parent else None
    if onward is None and end.phase in (found.parent.phase, "localised"):
        return "no_way_out", f"the path ends in {end.name}, which is no new phase."
    if onward and cannot_grow(onward):
        formed = end.name if end.phase == UNKNOWN else end.phase
        return "cannot_grow", f"{formed} forms first, and {found.target} cannot grow in it."
    if onward is None or end.phase == UNKNOWN:
        return "unknown_phase", "what forms first is no known phase."
    outcome = onward.product_name or onward.status
    return "no_way_on", f"the search on from {end.phase}, in {onward.folder}, gave {outcome}."


def _why_not(found: Findings, route: Route) -> tuple[str, str]:
    """Return a word and some sentences for why the route does not end in the target."""
    if found.alone:
        return "direct_only", "transition.via = [] asks for the direct search alone."
    if found.exhausted:
        return "budget", f"{len(found.graph.edges)} searches were spent first."
    word, said = _why_it_ends(found, route)
    for edge in found.from_(found.parent):
        is_relevant = found.target in (None, edge.aim) and not edge.is_direct
        if is_relevant and edge.constraint is Constraint.TARGET:
            outcome = f"ends in {edge.end.name}." if edge.end else f"was not found ({edge.status})."
            said += f" A path that is constrained to {edge.aim}, in {edge.folder}, {outcome}"
    return word, said


def _other_product(found: Findings, first: Edge) -> str | None:
    """Return the warning that a free nucleus does not grow into the target, if one is due."""
    if found.best and first.constraint is Constraint.NONE:
        return None
    direct = next((edge for edge in found.graph.edges.values() if edge.is_direct), first)
    for warning in direct.result.warnings:
        if warning.kind == "other_product":
            return warning.message
    if found.best or found.target in (None, UNKNOWN):
        return None
    return (
        f"the nucleus grows into {first.product_name}, not into {found.target}. The barrier is "
        "that of leaving the parent."
    )


def _other_phase_first(found: Findings, first: Edge) -> str | None:
    """Return the warning that a phase off the route nucleates before its first leg does."""
    assert first.end is not None
    exits = found.exits(first.start)
    others = [edge for edge in exits if edge.end and edge.end.identity != first.end.identity]
    if others and others[0] is exits[0] and others[0].barrier < (1 - TIE) * first.barrier:
        return (
            f"{_product(others[0])} nucleates sooner, over a barrier of {others[0].barrier:.7g}, "
            f"but no lower route leads on from it. See {others[0].folder}."
        )
    for edge in others:
        ours, theirs = first.result.rate, edge.result.rate
        if ours and theirs:
            gain = theirs.log_rate - ours.log_rate
            if gain > 2 * hypot(ours.error, theirs.error):
                return (
                    f"{_product(edge)} nucleates faster, by {gain:.2g} in ln J. See {edge.folder}."
                )
    return None


def _unsettled(found: Findings) -> str | None:
    doubts = [*found.doubts, "the searches were all spent."] if found.exhausted else found.doubts
    return f"a lower route may exist: {' Also, '.join(doubts)}" if doubts else None


def _warnings(found: Findings, route: Route) -> list[WarningResult]:
    """Return one of each kind: each leg's own, and those of the route."""
    by_kind: dict[str, WarningResult] = {}
    for number, edge in enumerate(route, 1):
        for warning in edge.result.warnings:
            if number > 1:
                warning = warning.model_copy(
                    update={"message": f"in leg {number}, {warning.message}"}
                )
            by_kind.setdefault(warning.kind, warning)
    by_kind.pop("other_product", None)  # a leg need not end where it aimed
    of_route = {
        "other_product": _other_product(found, route[0]),
        "other_phase_first": _other_phase_first(found, route[0]),
        "unsettled": _unsettled(found),
    }
    for kind, message in of_route.items():
        if message:
            by_kind.setdefault(kind, WarningResult(kind=kind, message=message))
    return list(by_kind.values())


def _searches(found: Findings) -> list[Summary]:
    return [
        {
            "folder": found.folder_of(edge),
            "from": edge.start.name,
            "to": edge.aim,
            "status": edge.status,
            "barrier": edge.barrier if edge.barrier < inf else None,
            "product": edge.product_name,
        }
        for edge in found.graph.edges.values()
    ]


def _message(direct: RunResult, found: Findings, route: Route) -> str:
    first = route[0]
    sentences = [first.result.message]
    if len(route) > 1:
        sentences.append(further_legs([edge.as_leg() for edge in route]))
    if first.end and first.end.ring:
        sentences.append(f"This is {_product(first)}, on another of the model's rings.")
    if not found.best:
        _, why = _why_not(found, route)
        sentences.append(
            f"The route does not reach {phase_in_words(found.target or 'another phase')}: {why}"
        )
    elif first.constraint is Constraint.TARGET and not first.is_direct:
        free = direct.product
        said = f"This path is constrained to {first.aim}"
        if free and free.phase != found.target:
            said += f"; a free one ends in {free.name}"
        sentences.append(f"{said}.")
    return " ".join(sentences)


def _route_section(found: Findings, route: Route) -> RouteResult:
    legs = [edge.as_leg() for edge in route]
    if legs:
        search = None if route[0].is_direct else route[0].folder
        legs[0] = legs[0].model_copy(update={"folder": ".", "search": search})
    rates = [leg.log_rate for leg in legs if leg.log_rate is not None]
    return RouteResult(
        legs=legs,
        barrier=top_of(route) if route else None,
        reached=bool(found.best),
        log_rate=min(rates) if route and len(rates) == len(legs) else None,
        reason=_why_not(found, route)[0] if route and not found.best else None,
        searches=_searches(found),
        tried=found.tried(),
    )


def _with_first_leg(job: Job, direct: RunResult, found: Findings, route: Route) -> RunResult:
    """Put the route's first leg in the direct search's place, and return its result."""
    first = route[0]
    result = direct
    if not first.is_direct:
        question = {"case": direct.case, "files": direct.files}
        result = moved(first.result, first.folder).model_copy(update=question)
        if result.limit is None:
            states = job.folder / first.folder / STATES
            job.comm.decide(partial(duplicate, states, job.folder / STATES))
    warnings = _warnings(found, route)
    for warning in warnings:
        if not any(warning in edge.result.warnings for edge in route):
            job.say(f"Warning: {warning.message}")
    message = _message(direct, found, route)
    return result.model_copy(update={"message": message, "warnings": warnings})


def publish(job: Job, direct: RunResult, found: Findings) -> RunResult:
    """Store the result of the whole route in the job's folder, and return it."""
    route = found.route()
    result = direct
    if not (found.best or direct.converged):
        route = []
    if route:
        result = _with_first_leg(job, direct, found, route)
    elif found.target is None and found.competition.estimates:
        said = "No search from the parent found a nucleus."
        result = direct.ending("no_route", " ".join([said, *found.doubts]))
    elif found.target is None:
        result = direct.ending("target_above_parent", NONE_GROWS)
    sections = {"route": _route_section(found, route), "rivals": found.rivals()}
    return job.store_result(result.model_copy(update=sections))
