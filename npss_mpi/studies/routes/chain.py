"""Several transitions in a row, each product being the next parent."""

from math import inf

from npss_mpi.case.building import build_model
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.preflight import check_files
from npss_mpi.errors import InputError
from npss_mpi.io.folder import SUMMARY, Summary
from npss_mpi.io.result import (
    RouteResult,
)
from npss_mpi.studies.common import Study, total_cost
from npss_mpi.studies.routes.graph import Edge, Graph, Minimum, Search, top_of

SECTIONS = ("status", "parent", "saddle", "pathway", "product", "limit", "rate", "warnings", "cost")


def _overall(edges: list[Edge], job: Job) -> Summary:
    """Return the first parent, the saddle of highest barrier, the last product and the cost."""
    views = [edge.result.view() for edge in edges]
    steps = [
        {"folder": edge.folder, **{key: view[key] for key in SECTIONS if key in view}}
        for edge, view in zip(edges, views, strict=True)
    ]
    highest = max(
        (edge for edge in edges if edge.barrier < inf), key=lambda w: w.barrier, default=None
    )
    sections = {
        "parent": steps[0].get("parent"),
        "product": steps[-1].get("product"),
        "saddle": highest and steps[edges.index(highest)].get("saddle"),
        "cost": total_cost(edge.result for edge in edges),
    }
    return {"ranks": job.comm.size, **{k: v for k, v in sections.items() if v}, "steps": steps}


def run_chain(case: Case, job: Job) -> Summary:
    """Run the transitions in order, and return the summary.

    Every step but the last goes as far as its product; `run.until` applies to the last.
    """
    asked = case.transition
    if asked.rotation or asked.offset or asked.orientation or case.search.start:
        raise InputError(
            "transition.rotation, transition.offset and search.start need a single target."
        )
    case = with_thresholds(case, build_model(case, job.own))
    if not case.infinite:
        with open_problem(case, job.comm, job.own) as problem:
            check_files(case, problem.system)
    study = Study(SUMMARY, case, job)
    graph = Graph(case, job)
    edges = list[Edge]()
    with study.claimed():
        start = Minimum(asked.parent, asked.parent, "phase", 0.0, "step-1", "parent")
        for number, target in enumerate(asked.to, 1):
            until = case.run.until if number == len(asked.to) else case.last_stage
            settings = {"transition.to": target, "run.until": until}
            edges += graph.search([Search(start, settings, f"step-{number}")])
            message = f"Step {number}: {edges[-1].result.message}"
            if edges[-1].status != "converged":
                return study.save(edges[-1].status, message, **_overall(edges, job))
            job.say(message)
            if number == 1:
                edges[0].start = graph.begin("step-1", edges[0].result)
            start = edges[-1].end or start
        names = [edges[0].start.name, *(edge.end.name for edge in edges if edge.end)]
        barriers = ", ".join(f"{edge.barrier:.7g}" for edge in edges if edge.barrier < inf)
        message = f"{' -> '.join(names)}: barriers {barriers}."
        sections = _overall(edges, job)
        if edges[-1].end:
            legs = [edge.as_leg() for edge in edges]
            reached = start.phase == edges[-1].aim
            sections["route"] = RouteResult(
                legs=legs, barrier=top_of(edges), reached=reached
            ).view()
        return study.save("converged", message, **sections)
