"""Relax the parent on the user's grid, and find its chemical potential."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from npss_mpi.arrays import Array, PerField, per_field
from npss_mpi.case.schema import MEANING_OF_L, DefectTable
from npss_mpi.case.thresholds import Thresholds
from npss_mpi.errors import Failure
from npss_mpi.physics.system import System
from npss_mpi.search.crossing import STEP_OFF
from npss_mpi.search.index_reduction import CLEARLY
from npss_mpi.solvers.lobpcg import lowest_mode
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.stages import causes, settling
from npss_mpi.stages.ends import End, parent_end
from npss_mpi.stages.problem import Problem
from npss_mpi.structure import warnings
from npss_mpi.structure.defects import find_defects
from npss_mpi.structure.dislocations import Dislocations, find_dislocations
from npss_mpi.structure.patterns import UNKNOWN, Pattern
from npss_mpi.structure.regions import pattern_of
from npss_mpi.structure.sameness import same_state
from npss_mpi.structure.warnings import RunWarning

#: The barrier is measured from the parent, so that is converged this many times further.
FURTHER = 100
#: But not beyond round-off, which is this many gradient scales.
FINEST_GRADIENT = 1e-13
#: Under this many gradient scales a file's field is meant as it is, and is no mere guess.
AT_REST = 1e-4
#: A pair of dislocations has moved as it relaxed, if its distance has changed by this many periods.
MOVED = 0.5


@dataclass
class Parent:
    x: Array
    energy: float
    residual: float
    phase: str
    mu: PerField
    warnings: list[RunWarning] = field(default_factory=list)
    bare: "Parent | None" = None  # the phase before a potential deformed it
    defects: list[list[float]] | None = None  # their sites; None if they were not looked for
    #: The wavevectors by which its dislocations are counted, and those; None if they were not.
    planes: list[list[float]] | None = None
    dislocations: Dislocations | None = None


@dataclass
class ParentWork:
    relaxation: Relaxation | None = None
    bare: Parent | None = None
    stepped_off: bool = False  # whether it has left a saddle onto which a file's field had relaxed


def parent_tolerance(problem: Problem) -> float:
    least = FINEST_GRADIENT * problem.system.scales.gradient
    return problem.system.accuracy.attainable(max(problem.thresholds.tolerance / FURTHER, least))


def _raised_thresholds(problem: Problem) -> list[RunWarning]:
    """Return the warning that the energy is too inexact for the case's thresholds, if it is."""
    used = problem.thresholds
    if used == Thresholds.of(problem.case):
        return []
    message = (
        f"the energy's accuracy allows only search.tolerance = {used.tolerance:.2g} and "
        f"certificate.zero_band = {used.zero_band:.2g}, which are used instead."
    )
    return [RunWarning("inexact", message)]


def _system(problem: Problem) -> System:
    """Return the parent's system. With no μ given it keeps its mean, at whatever μ that takes."""
    system, ensemble = problem.system, problem.parent_ensemble
    if ensemble.is_closed or system.ensemble.is_closed:
        return system.conserving(True)
    return system.at_mu(ensemble.mu)


def first_guess(problem: Problem) -> Array:
    """Return the state from which the parent is relaxed."""
    start = parent_end(problem).start(_system(problem).ensemble)
    if isinstance(start, str):
        raise causes.missing_parent(problem, start)
    return start


def _is_at_rest(system: System, x: Array) -> bool:
    return system.at(x).residual < AT_REST * system.scales.gradient


def _refuse_saddle(problem: Problem, system: System, x: Array, monitor: Monitor) -> None:
    """Refuse a file's field that is at rest but unstable, lest it relax into something else."""
    moves = system.at(x).residual > parent_tolerance(problem)  # else its stability is seen later
    if system.space.modulation(x) and moves and _is_at_rest(system, x):
        system = system.suited_to(x)
        seed = problem.case.search.seed
        starts = [system.space.with_mean(x, 0.0), system.soft_noise(seed)]
        lowest, _ = lowest_mode(system, x, starts, system.generators(x), monitor.pulse)
        if lowest < -CLEARLY * problem.thresholds.zero_band:
            raise causes.unstable_parent(problem, f"it has a curvature of {lowest:.1e}")


def step_off(problem: Problem, parent: Parent, mode: Array, monitor: Monitor) -> ParentWork | None:
    """Return a start beside the saddle on which symmetry has kept a guess, if it was a guess.

    The parent is relaxed with its mean kept. If it is stable so, it would only come back.
    """
    system = _system(problem)
    space = problem.system.space
    if parent_end(problem).bulk or _is_at_rest(system, first_guess(problem)):
        return None
    mode = system.constrain(mode)
    if system.conserved != problem.system.conserved:
        system = system.suited_to(parent.x)
        starts = [mode, system.soft_noise(problem.case.search.seed)]
        lowest, mode = lowest_mode(
            system, parent.x, starts, system.generators(parent.x), monitor.pulse
        )
        if lowest >= -problem.thresholds.zero_band:
            raise causes.needs_its_mean()
    step = mode * STEP_OFF**2 * (space.norm(parent.x) or system.scales.amplitude)
    return ParentWork(Relaxation(parent.x + step), stepped_off=True)


def _how_defect_changed(table: DefectTable, left: Dislocations) -> str | None:
    """Return what relaxing did to a defect that was built, unless it is still as it was asked."""
    if table.separation is None:
        return None if left.sites else "relaxes to one grain"
    is_as_asked = left.distance and abs(left.distance - math.hypot(*table.separation)) <= MOVED
    return None if is_as_asked else f"relaxes to {left}"


def _how_it_changed(problem: Problem, parent: Parent, seen: Pattern) -> str | None:
    """Return what relaxing did to a guess, if that was more than its amplitude and mean."""
    if parent.dislocations is not None and problem.case.defect.kind:
        return _how_defect_changed(problem.case.defect, parent.dislocations)
    space = problem.system.space
    given = first_guess(problem)
    before = pattern_of(problem.system, given, problem.phases)
    a, b = (space.with_mean(y, 0.0) / (space.modulation(y) or 1.0) for y in (given, parent.x))
    if before == seen and same_state(space, a, b, space.zeros()):
        return None
    healed = ": its defects are gone" if seen.perfect and not before.perfect else ""
    became = f"to {seen}{healed}" if before != seen else "to another arrangement of that"
    return f"looks like {before}, but it relaxes {became}"


def _changes_of_guess(
    problem: Problem, end: End, parent: Parent, seen: Pattern, stepped_off: bool
) -> list[RunWarning]:
    """Return warnings of what became of a file's field, or of a defect that was built."""
    found = end.warnings()
    if stepped_off:
        said = f"{end.guess_in_words} relaxes onto a saddle, on which its symmetry holds it."
        found.append(RunWarning("stepped_off", f"{said} The parent is the minimum beside that."))
    change = _how_it_changed(problem, parent, seen)
    if change:
        said = f"{end.guess_in_words} {change}. The barrier is that of the relaxed state."
        found.append(RunWarning("parent_changed", said))
    return found


def _decayed(problem: Problem, pattern: Pattern) -> Failure:
    coarse = warnings.of_grid(problem.system.space, first_guess(problem), "parent")
    if coarse:
        name = problem.case.transition.parent
        said = f'The parent, "{name}", exists, but in this box it decays to {pattern}'
        advice = f"{coarse[0].box_advice} {MEANING_OF_L}"
        return Failure("unresolved", f"{said}: {coarse[0].message}", advice)
    return causes.unstable_parent(problem, f"it decays to {pattern}")


def with_defects(problem: Problem, parent: Parent) -> Parent:
    """Return the parent with the sites of its defects, if it is from a file and in no potential."""
    if parent_end(problem).bulk or problem.system.potential or parent.defects is not None:
        return parent
    system = problem.system.at_mu(parent.mu).suited_to(parent.x)
    found = find_defects(system, parent.x, problem.phases)
    return replace(parent, defects=[site for _, site in found.peaks()] if found else [])


def _relaxed(problem: Problem, work: ParentWork, monitor: Monitor) -> Parent:
    end = parent_end(problem)
    system = _system(problem)
    if work.relaxation is None:
        start = first_guess(problem)
        if end.bulk is None:
            _refuse_saddle(problem, system, start, monitor)
        work.relaxation = Relaxation(start)
        del start
    found, pattern, fell = settling.settle(
        problem, system, end, work.relaxation, parent_tolerance(problem), monitor, is_parent=True
    )
    phase = end.phase_of(pattern)
    if phase is None:
        raise _decayed(problem, pattern)
    if fell:
        raise causes.unstable_parent(problem, "it falls apart as it is relaxed")
    point = found.point
    space = found.system.space
    mu = per_field(system.mu)
    if system.is_closed:
        own = found.system.chemical_potential(point.x)
        mu = per_field(np.where(system.conserved, own, system.mu))
        point.energy -= float((mu - system.mu) @ space.mean(point.x))
    x = found.x
    notes = warnings.of_grid(space, point.x, "parent", found.repeat.copies)
    notes += warnings.of_potential(problem.system.space.box, problem.aliasing)
    notes += warnings.of_model(system.theory, problem.case.model.closed)
    notes += warnings.of_rings(system.theory, problem.system.space.box)
    notes += _raised_thresholds(problem)
    parent = Parent(x, point.energy, point.residual, phase, mu, notes)
    planes = end.planes(pattern)
    if planes is not None:
        parent.planes = planes.tolist()
        parent.dislocations = find_dislocations(problem.system.space, x, planes)
    if end.bulk is None:
        notes += _changes_of_guess(problem, end, parent, pattern, work.stepped_off)
    name = f"{phase}, with {parent.dislocations}" if parent.dislocations else None
    monitor.say(f"Parent {name or (phase if end.bulk else pattern)}: energy {point.energy:.12g}")
    return with_defects(problem, parent)


def run(problem: Problem, work: ParentWork, monitor: Monitor) -> Parent:
    """Return the relaxed parent.

    A named phase is relaxed on its own, and then deformed by the potential if there is one. In an
    open box the bulk around that stays the reservoir, at its own μ.
    """
    end = parent_end(problem)
    if not (problem.system.potential and end.bulk):
        return _relaxed(problem, work, monitor)
    if work.bare is None:
        work.bare = _relaxed(problem.bulk(), work, monitor)
        work.relaxation = None
    bare = work.bare
    system = problem.system.at_mu(work.bare.mu)
    seed = problem.case.search.seed
    work.relaxation = work.relaxation or settling.start_deforming(system, bare.x, seed)
    point = settling.deform(system, bare.x, work.relaxation, parent_tolerance(problem), monitor)
    mu = system.chemical_potential(point.x) if system.is_closed else bare.mu
    notes = bare.warnings + warnings.of_grid(system.space, point.x, "parent")
    seen = pattern_of(system, point.x, problem.phases)
    if seen.phase != UNKNOWN and end.phase_of(Pattern(seen.phase, True)) is None:
        said = f"the potential reaches far into the parent, which now looks like {seen}"
        notes.append(RunWarning("deformed", f"{said}, not {bare.phase}."))
    monitor.say(f"The parent in the potential: energy {point.energy:.12g}")
    return Parent(point.x, point.energy, point.residual, bare.phase, mu, notes, bare)
