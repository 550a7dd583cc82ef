"""Several transitions in a row, each product being the next parent."""

from pathlib import Path
from typing import Any

from npss_mpi.case.building import build_model
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.driver.launch import open_problem
from npss_mpi.driver.monitor import Control
from npss_mpi.driver.preflight import check_files
from npss_mpi.errors import InputError
from npss_mpi.io.folder import SUMMARY
from npss_mpi.io.states import STATES
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.studies.common import Study, total_cost
from npss_mpi.studies.limit import runner_for

SECTIONS = ("parent", "saddle", "pathway", "product", "limit", "warnings", "cost")


def _overall(steps: list[dict[str, Any]]) -> dict[str, Any]:
    """The first parent, the saddle of highest barrier, the last product and the total cost."""
    found = [step for step in steps if "saddle" in step]
    highest = max(found, key=lambda s: s.get("limit", s["saddle"])["barrier"] or 0, default={})
    sections = {
        "parent": steps[0].get("parent"),
        "saddle": highest.get("saddle"),
        "product": steps[-1].get("product"),
    }
    return {**{k: v for k, v in sections.items() if v}, "cost": total_cost(steps), "steps": steps}


def run_chain(
    case: Case, folder: Path, comm: Communicator, control: Control, fresh: bool, own: Theory | None
) -> dict[str, Any]:
    """Every step but the last goes as far as its product; `run.until` applies to the last."""
    if case.transition.rotation or case.transition.offset or case.search.start:
        raise InputError(
            "transition.rotation, transition.offset and search.start need a single target."
        )
    case = with_thresholds(case, build_model(case.model, own))
    if not case.infinite:
        with open_problem(case, comm, own) as problem:
            check_files(case, problem.energy.space)
    study = Study(folder / SUMMARY, case, comm, control, own=own)
    steps: list[dict[str, Any]] = []
    with study.claimed(fresh):
        parent = case.transition.parent
        for number, target in enumerate(case.transition.to, 1):
            until = case.run.until if number == len(case.transition.to) else "path"
            leg = load_case(
                case, {"transition.from": parent, "transition.to": target, "run.until": until}
            )
            name = f"step-{number}"
            summary = study.run(leg, name, comm, own, runner_for(leg))
            steps.append(
                {"folder": name, **{k: summary[k] for k in ("status", *SECTIONS) if k in summary}}
            )
            if summary["status"] != "converged":
                message = f"Step {number}: {summary['message']}"
                return study.save(summary["status"], message, ranks=comm.size, **_overall(steps))
            study.say(f"Step {number}: {summary['message']}")
            parent = f"{folder / name / STATES}:/product/u"
            if case.infinite and "product" in summary:
                parent = summary["product"]["phase"]
            if case.model.ensemble == "open":  # the reservoir stays the first parent's
                case = load_case(case, {"model.mu": summary["parent"]["mu"]})
        route = [
            steps[0]["parent"]["phase"],
            *(s["product"]["name"] for s in steps if "product" in s),
        ]
        barriers = ", ".join(
            f"{s.get('limit', s['saddle'])['barrier']:.7g}" for s in steps if "saddle" in s
        )
        return study.save(
            "converged",
            f"{' -> '.join(route)}: barriers {barriers}.",
            ranks=comm.size,
            **_overall(steps),
        )
