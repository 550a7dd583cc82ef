"""Which phases can nucleate in a parent, and roughly over what barrier, with no search."""

from dataclasses import asdict, dataclass, replace

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.errors import Failure, InputError
from npss_mpi.io.folder import LEADS, Summary
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.states import STATES
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import Levels
from npss_mpi.search.starts import lowest_pass
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import Origin
from npss_mpi.stages import parent as parent_stage
from npss_mpi.stages import saddle, setting
from npss_mpi.stages.ends import end_of, parent_end
from npss_mpi.stages.parent import Parent, ParentWork
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.target import TargetWork
from npss_mpi.structure.phases import Phase
from npss_mpi.studies.common import Watch

#: The keys that place the case's own target and its first guess. They mean nothing to a rival.
OF_TARGET = {
    **dict.fromkeys(("transition.rotation", "transition.offset", "transition.orientation")),
    **dict.fromkeys(f"search.{key}" for key in ("start", "site", "radius", "width", "held")),
}
#: A nucleus feels the box if it keeps this share of its amplitude at the rim.
FEELS_BOX = 0.02


@dataclass
class Lead:
    """A phase with a driving force, in one orientation."""

    phase: str
    orientation: int
    estimate: float | None  # the pass among its droplets; None if this box cannot tell
    doubt: str | None = None  # why not


def _pass(problem: Problem, parent: Parent, name: str, turn: int, monitor: Monitor) -> Lead | None:
    """None if the box shows that the phase cannot grow."""
    keys = OF_TARGET | {"transition.to": name, "transition.orientation": turn}
    try:
        problem = replace(problem, case=load_case(problem.case, keys))
        found = setting.run(problem, parent, TargetWork(), monitor)
    except (InputError, Failure) as trouble:
        return Lead(name, turn, None, str(trouble))
    if found.target and (refusal := found.target.refusal):
        return Lead(name, turn, None, refusal.message) if refusal.kind == "unresolved" else None
    levels = Levels.on(problem.energy.at_mu(parent.mu), found.grid, problem.spaces)
    basin = Basin.of(levels, Origin(parent.x, parent.energy), found.phases)
    height = lowest_pass(basin, saddle.make_plan(problem, basin), monitor)
    return Lead(name, turn, max(height, 0.0) * problem.energy.space.box.volume)


def _parent(problem: Problem, job: Job, entry: Summary, monitor: Monitor) -> Parent:
    x = read_state(str(job.folder / STATES), "/parent/u", problem.energy)
    parent = Parent(
        x,
        entry["energy"],
        entry["residual"],
        entry["phase"],
        problem.energy.theory.own_mu(entry["mu"]),
    )
    if problem.energy.features and parent_end(problem).bulk:
        parent.bare = parent_stage.run(problem.bulk(), ParentWork(), monitor)
    return parent


def _scout(case: Case, job: Job, run: Summary, names: list[str], tried: list[str]) -> list[Lead]:
    leads, monitor, entry = list[Lead | None](), Watch(job), run["parent"]
    rim = run.get("saddle", {}).get("nucleus", {}).get("boundary", 0.0)
    cramped = tried if rim > FEELS_BOX and not job.folder.name.startswith("box-") else []
    with open_problem(case, job.comm, job.own) as problem:
        parent = _parent(problem, job, entry, monitor)
        reservoir = parent.bare or parent
        ends = {name: end_of(problem, name) for name in names}
        ordered = [end.bulk for end in ends.values() if isinstance(end.bulk, Phase)]
        problem.cells.relax_side_by_side(ordered, reservoir.mu)
        for name, end in ends.items():
            if (end.driving_force(reservoir.energy, reservoir.mu) or 0) <= 0:
                continue
            try:
                turns = end.orientations(parent.x)
            except InputError:  # the grid cannot hold it, which its pass will say
                turns = [0]
            # In a melt only the box tells orientations apart, and only for a nucleus that feels it.
            turns = turns if problem.energy.space.modulation(parent.x) or name in cramped else [0]
            skipped = case.transition.orientation if name in tried else None
            leads += [_pass(problem, parent, name, t, monitor) for t in turns if t != skipped]
    return [lead for lead in leads if lead]


def find_leads(job: Job, run: Summary, names: list[str], tried: list[str]) -> list[Lead]:
    """Among `names`, in the parent of the `run` in the job's folder, which keeps them too.

    Of the phases that have been `tried`, only the other orientations are leads.
    """
    asked = {"names": names, "tried": tried}
    if (known := job.stored(LEADS)).get("asked") == asked:
        return [Lead(**lead) for lead in known["leads"]]
    leads = _scout(load_case(run["case"], {"run.until": "saddle"}), job, run, names, tried)
    job.store(LEADS, {"asked": asked, "leads": [asdict(lead) for lead in leads]})
    job.control.advanced = True
    return leads
