"""The competing phases: which can nucleate in a parent, and the droplet estimates of their
barriers.
"""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field, TypeAdapter

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import ANY, WITHOUT_DEFECT, Case
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.potentials import default_lengths
from npss_mpi.errors import Failure, InputError
from npss_mpi.io.folder import COMPETITORS, Summary
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.result import (
    ParentResult,
    RunResult,
)
from npss_mpi.io.states import STATES
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import Levels
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.theory import Ring
from npss_mpi.search.starts import droplet_estimate
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import Origin
from npss_mpi.stages import parent as parent_stage
from npss_mpi.stages import saddle, setting
from npss_mpi.stages.ends import end_of, parent_end
from npss_mpi.stages.parent import Parent, ParentWork
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.target import TargetWork
from npss_mpi.structure.phases import UNIFORM_NAMES, Phase
from npss_mpi.studies.common import Watch

#: The keys that place the case's own target and its first guess. They mean nothing to a competing
#: phase.
OF_TARGET = {
    **dict.fromkeys(("transition.rotation", "transition.offset", "transition.orientation")),
    **dict.fromkeys(f"search.{key}" for key in ("start", "site", "radius", "width", "held")),
}
#: The doubt about a phase that could not be set up.
NO_ROOM = "This box and grid cannot hold it, so its barrier is not known."
#: A nucleus feels the box if it keeps this share of its amplitude at the rim.
FEELS_BOX = 0.02
#: The phases that lie on a single ring, and so may form on any.
ON_ONE_RING = ("lam", "hex", "square", "bcc")


@dataclass(frozen=True)
class Question:
    """Which phases are to be considered in a parent."""

    names: list[str]  # of the phases to consider
    tried: list[str]  # of those, the ones that need only their other orientations looked at
    is_users_box: bool  # and not one of a series, whose shape means nothing
    asks_model: bool  # whether the model's further rings and uniform minima count too


@dataclass
class Estimate:
    """A phase that has a driving force, in one orientation, with its droplet estimate."""

    phase: str
    orientation: int
    barrier: Annotated[float | None, Field(alias="estimate")]  # None if this box cannot tell
    doubt: str | None = None  # why not
    ring: Ring | None = None  # if that is not the model's usual one

    @property
    def name(self) -> str:
        return self.phase if self.ring is None else f"{self.phase} {self.ring}"


@dataclass
class Competitor:
    """A phase that was considered."""

    phase: str
    field: str | None = None  # that has most of its pattern
    wavenumber: float | None = None
    ring: Ring | None = None  # as for a `Estimate`
    is_judged: bool = True  # whether its driving force was looked at


@dataclass
class Competition:
    """The phases that were considered in a parent, and the estimates for those that can grow."""

    # The aliases are the keys in the stored file.
    competitors: Annotated[list[Competitor], Field(alias="rivals")] = field(default_factory=list)
    estimates: Annotated[list[Estimate], Field(alias="leads")] = field(default_factory=list)


def _estimate(
    problem: Problem, parent: Parent, name: str, orientation: int, monitor: Monitor
) -> Estimate | None:
    """Return the phase's droplet estimate, or None if the box shows that it cannot grow."""
    keys = OF_TARGET | {"transition.to": name, "transition.orientation": orientation}
    try:
        problem = replace(problem, case=load_case(problem.case, keys))
        found = setting.run(problem, parent, TargetWork(), monitor)
    except (InputError, Failure):
        return Estimate(name, orientation, None, NO_ROOM)
    refusal = found.target.refusal if found.target else None
    if refusal:
        return Estimate(name, orientation, None, NO_ROOM) if refusal.kind == "unresolved" else None
    levels = Levels.on(problem.system.at_mu(parent.mu), found.grid, problem.spaces)
    basin = Basin.of(levels, Origin(parent.x, parent.energy), found.phases)
    height = droplet_estimate(basin, saddle.make_plan(problem, basin), monitor)
    return Estimate(name, orientation, max(height, 0.0) * problem.system.space.box.volume)


def _parent(problem: Problem, job: Job, found: ParentResult, monitor: Monitor) -> Parent:
    x = read_state(str(job.folder / STATES), "/parent/u", problem.system)
    mu = problem.system.theory.own_mu(found.mu)
    parent = Parent(x, found.energy, found.residual, found.phase, mu)
    if problem.system.potential and parent_end(problem).bulk:
        parent.bare = parent_stage.run(problem.bulk(), ParentWork(), monitor)
    return parent


def _competitor(problem: Problem, name: str, ring: Ring | None = None) -> Competitor:
    theory = problem.system.theory
    variants = problem.variants(name)
    if not variants:
        return Competitor(name)
    wave = (ring.wavenumber if ring else theory.wavenumber) * variants[0].wavevectors[:1].T
    shares = np.abs(theory.mixing @ theory.softest(wave)[1][:, 0])
    carrier = ring.field if ring and ring.field else theory.fields[int(np.argmax(shares))]
    return Competitor(name, carrier, float(f"{np.linalg.norm(wave):.10g}"), ring)


def _further_uniform(problem: Problem, parent: Parent) -> list[str]:
    """Return the names of the uniform minima beyond the first two, at the parent's μ."""
    states = problem.cells.uniform_states(Ensemble.at((parent.bare or parent).mu))
    return [name for name in UNIFORM_NAMES[2:] if name in states and name != parent.phase]


def _estimates(
    problem: Problem, parent: Parent, question: Question, is_cramped: bool, monitor: Monitor
) -> list[Estimate]:
    """Return an estimate for each phase that can grow, in each orientation that may be the best."""
    reservoir = parent.bare or parent
    estimates = list[Estimate | None]()
    ends = {name: end_of(problem, name) for name in question.names}
    ordered = [end.bulk for end in ends.values() if isinstance(end.bulk, Phase)]
    problem.cells.relax_side_by_side(ordered, reservoir.mu)
    is_ordered = bool(problem.system.space.modulation(parent.x))
    for name, end in ends.items():
        if (end.driving_force(reservoir.energy, reservoir.mu) or 0) <= 0:
            continue
        try:
            orientations = end.orientations(parent.x)
        except InputError:  # the grid cannot hold it, which its estimate will say
            orientations = [0]
        # In a melt only the box tells orientations apart, and only for a nucleus that feels it.
        if not (is_ordered or (is_cramped and name in question.tried)):
            orientations = [0]
        skipped = problem.case.transition.orientation if name in question.tried else None
        estimates += [
            _estimate(problem, parent, name, n, monitor) for n in orientations if n != skipped
        ]
    return [estimate for estimate in estimates if estimate]


def keys_on_ring(
    case: Case, ring: Ring, parent: ParentResult, states: Path, usual: float
) -> Summary:
    """Return the keys that move the named phases to another ring, and change nothing else.

    So an ordered parent is taken from its stored `states`, and a potential keeps the lengths that
    it has at the `usual` wavenumber.
    """
    keys: Summary = {"model.wavenumber": ring.wavenumber, "model.pattern_field": ring.field}
    if case.transition.parent not in UNIFORM_NAMES:
        keys |= {"transition.from": f"{states}:/parent/u", **WITHOUT_DEFECT}
        keys |= {"model.mu": parent.mu} if case.model.is_open else {}
    return keys | default_lengths(case.potential, usual)


def _estimates_on_ring(
    case: Case, job: Job, found: ParentResult, names: list[str], keys: Summary
) -> list[Estimate]:
    keys = OF_TARGET | keys | {"transition.to": ANY}
    question = Question(names, [], is_users_box=False, asks_model=False)
    monitor = Watch(job)
    try:
        with open_problem(load_case(case, keys), job.comm, job.own) as problem:
            parent = _parent(problem, job, found, monitor)
            return _estimates(problem, parent, question, False, monitor)
    except InputError as refusal:
        return [Estimate("a pattern", 0, None, f"At least, that cannot be ruled out: {refusal}")]


def _find_competitors(case: Case, job: Job, run: RunResult, question: Question) -> Competition:
    assert run.parent is not None
    monitor = Watch(job)
    rim = run.saddle.nucleus.boundary if run.saddle else 0.0
    with open_problem(case, job.comm, job.own) as problem:
        parent = _parent(problem, job, run.parent, monitor)
        theory = problem.system.theory
        if question.asks_model:
            names = dict.fromkeys([*question.names, *_further_uniform(problem, parent)])
            question = replace(question, names=list(names))
        is_cramped = question.is_users_box and rim > FEELS_BOX
        found = Competition(
            [_competitor(problem, name) for name in question.names],
            _estimates(problem, parent, question, is_cramped, monitor),
        )
        rings = theory.other_rings() if question.asks_model else []
        simple = [name for name in question.names if name in ON_ONE_RING]
        elsewhere = [_competitor(problem, name, ring) for ring in rings for name in simple]
    # With no box, a parent cannot be taken from a file.
    can_judge = question.is_users_box or case.transition.parent in UNIFORM_NAMES
    found.competitors += [replace(competitor, is_judged=can_judge) for competitor in elsewhere]
    for ring in rings if can_judge and simple else []:
        keys = keys_on_ring(case, ring, run.parent, job.folder / STATES, theory.wavenumber)
        estimates = _estimates_on_ring(case, job, run.parent, simple, keys)
        found.estimates += [replace(estimate, ring=ring) for estimate in estimates]
    return found


def find_competitors(job: Job, run: RunResult, question: Question) -> Competition:
    """Return the competition in the parent of the `run` in the job's folder, which keeps it."""
    known = job.stored(COMPETITORS)
    if known.get("asked") == asdict(question):
        return TypeAdapter(Competition).validate_python(known)
    assert run.case is not None
    found = _find_competitors(load_case(run.case, {"run.until": "saddle"}), job, run, question)
    job.store(
        COMPETITORS,
        {"asked": asdict(question), **TypeAdapter(Competition).dump_python(found, by_alias=True)},
    )
    job.control.advanced = True
    return found
