"""Which phases can nucleate in a parent, and roughly over what barrier, with no search."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import ANY, Case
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
from npss_mpi.structure.defects import find_defects
from npss_mpi.structure.phases import UNIFORM, Phase
from npss_mpi.studies.common import Watch

#: The keys that place the case's own target and its first guess. They mean nothing to a rival.
OF_TARGET = {
    **dict.fromkeys(("transition.rotation", "transition.offset", "transition.orientation")),
    **dict.fromkeys(f"search.{key}" for key in ("start", "site", "radius", "width", "held")),
}
#: A nucleus feels the box if it keeps this share of its amplitude at the rim.
FEELS_BOX = 0.02
#: The phases that lie on a single ring, and so may form on any.
ON_ONE_RING = ("lam", "hex", "square", "bcc")


@dataclass(frozen=True)
class Question:
    names: list[str]  # of the phases to consider
    tried: list[str]  # of those, the ones that need only their other orientations looked at
    is_users_box: bool  # and not one of a series, whose shape means nothing
    other_rings: bool  # whether the model's further soft rings count too


@dataclass
class Lead:
    """A phase with a driving force, in one orientation."""

    phase: str
    orientation: int
    estimate: float | None  # the pass among its droplets; None if this box cannot tell
    doubt: str | None = None  # why not
    ring: float | None = None  # its wavenumber, if that is not the model's usual one

    @property
    def name(self) -> str:
        return self.phase if self.ring is None else f"{self.phase} at k = {self.ring:.4g}"


@dataclass
class Rival:
    """A phase that was considered."""

    phase: str
    field: str | None = None  # that has most of its pattern
    wavenumber: float | None = None
    ring: float | None = None  # as for a `Lead`
    is_judged: bool = True  # whether its driving force was looked at


@dataclass
class Scouting:
    rivals: list[Rival] = field(default_factory=list)
    leads: list[Lead] = field(default_factory=list)
    has_defects: bool = False  # the parent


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


def _rival(problem: Problem, name: str, ring: float | None = None) -> Rival:
    theory, variants = problem.energy.theory, problem.variants(name)
    if not variants:
        return Rival(name)
    wave = (ring or theory.wavenumber) * variants[0].wavevectors[:1].T
    shares = np.abs(theory.mixing @ theory.softest(wave)[1][:, 0])
    wavenumber = float(f"{np.linalg.norm(wave):.10g}")
    return Rival(name, theory.fields[int(np.argmax(shares))], wavenumber, ring)


def _further_uniform(problem: Problem, parent: Parent) -> list[Lead]:
    """Only two uniform minima have names. Any further one that can grow is a doubt."""
    theory, leads = problem.energy.theory, []
    for state in theory.uniform_states(parent.mu)[2:]:
        if state.energy < parent.energy:
            mean = np.round(theory.mixing @ np.atleast_1d(state.mean), 6).tolist()
            said = f"The one with the mean {mean} has no name: give it as a file in transition.to."
            leads.append(Lead(UNIFORM, 0, None, said))
    return leads


def _leads(
    problem: Problem, parent: Parent, question: Question, is_cramped: bool, monitor: Monitor
) -> list[Lead]:
    reservoir, leads = parent.bare or parent, list[Lead | None]()
    ends = {name: end_of(problem, name) for name in question.names}
    ordered = [end.bulk for end in ends.values() if isinstance(end.bulk, Phase)]
    problem.cells.relax_side_by_side(ordered, reservoir.mu)
    is_ordered = bool(problem.energy.space.modulation(parent.x))
    for name, end in ends.items():
        if (end.driving_force(reservoir.energy, reservoir.mu) or 0) <= 0:
            continue
        try:
            turns = end.orientations(parent.x)
        except InputError:  # the grid cannot hold it, which its pass will say
            turns = [0]
        # In a melt only the box tells orientations apart, and only for a nucleus that feels it.
        if not (is_ordered or (is_cramped and name in question.tried)):
            turns = [0]
        skipped = problem.case.transition.orientation if name in question.tried else None
        leads += [_pass(problem, parent, name, turn, monitor) for turn in turns if turn != skipped]
    return [lead for lead in leads if lead]


def _leads_on_ring(case: Case, job: Job, run: Summary, names: list[str], ring: float) -> list[Lead]:
    """In a uniform parent, which is the same whatever wavenumber the phases are laid out at."""
    keys = OF_TARGET | {"model.wavenumber": ring, "transition.to": ANY}
    question, monitor = Question(names, [], is_users_box=False, other_rings=False), Watch(job)
    try:
        with open_problem(load_case(case, keys), job.comm, job.own) as problem:
            parent = _parent(problem, job, run["parent"], monitor)
            leads = _leads(problem, parent, question, False, monitor)
    except InputError as refusal:
        leads = [Lead("a pattern", 0, None, f"At least, that cannot be ruled out: {refusal}")]
    return [replace(lead, ring=ring) for lead in leads]


def _scout(case: Case, job: Job, run: Summary, question: Question) -> Scouting:
    monitor, rim = Watch(job), run.get("saddle", {}).get("nucleus", {}).get("boundary", 0.0)
    with open_problem(case, job.comm, job.own) as problem:
        parent, theory = _parent(problem, job, run["parent"], monitor), problem.energy.theory
        is_cramped = question.is_users_box and rim > FEELS_BOX
        found = Scouting(
            [_rival(problem, name) for name in question.names],
            _leads(problem, parent, question, is_cramped, monitor),
        )
        if UNIFORM in question.names:
            found.leads += _further_uniform(problem, parent.bare or parent)
        if parent_end(problem).bulk is None:
            energy = problem.energy.at_mu(parent.mu).suited_to(parent.x)
            found.has_defects = find_defects(energy, parent.x, problem.phases) is not None
        rings = theory.other_rings() if question.other_rings else []
        names = [name for name in question.names if name in ON_ONE_RING]
        elsewhere = [_rival(problem, name, ring) for ring in rings for name in names]
        is_melt = not (problem.energy.features or problem.energy.space.modulation(parent.x))
    found.rivals += [replace(rival, is_judged=is_melt) for rival in elsewhere]
    for ring in rings if is_melt and names else []:
        found.leads += _leads_on_ring(case, job, run, names, ring)
    return found


def scout(job: Job, run: Summary, question: Question) -> Scouting:
    """Look at the parent of the `run` in the job's folder, which keeps what is found."""
    known = job.stored(LEADS)
    if known.get("asked") == asdict(question):
        rivals = [Rival(**rival) for rival in known["rivals"]]
        return Scouting(rivals, [Lead(**lead) for lead in known["leads"]], known["has_defects"])
    found = _scout(load_case(run["case"], {"run.until": "saddle"}), job, run, question)
    job.store(LEADS, {"asked": asdict(question), **asdict(found)})
    job.control.advanced = True
    return found
