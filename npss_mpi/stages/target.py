"""Judge the target at the parent's chemical potential.

A nucleus is small, and the rest of the box is its reservoir, so it takes whatever mean suits it.
What drives it is the grand potential ω = E − μ mean(u) at the parent's μ, not the energy at zero
mean. A target may nucleate that lies higher at zero mean, or does not exist there at all.
"""

from dataclasses import dataclass, replace
from typing import final

from npss_mpi.arrays import Array, PerField, per_field
from npss_mpi.bulk.relaxing import TRIAL, relax_phase
from npss_mpi.multilevel.basin import Material
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.minimise import STRIDE
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.solvers.search import Origin
from npss_mpi.stages import causes, settling
from npss_mpi.stages.ends import Droplet, End, end_of, parent_end
from npss_mpi.stages.parent import Parent, first_guess
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.identity import BALANCE, drive_left
from npss_mpi.structure.regions import grown_region, pattern_of
from npss_mpi.structure.sameness import same_state
from npss_mpi.structure.warnings import RunWarning

#: Two grand potentials are equal within this share, which is as far as relaxing settles them.
EQUAL = 1e-9
#: A grid spoils the target if it moves its energy by this share of its depth below the parent.
SPOILT = 0.3
#: A closed box may feed only a drop of the target, but one in this share of the bulk is no film.
DROP = 0.02
#: A defect has outgrown itself once the target has taken this further share of the box.
OUTGROWN = 0.2

THE_SAME = RunWarning(
    "target_above_parent",
    "Once relaxed, the parent and the target are the same state, or shifted copies of one. "
    "So there is no transition between them: name another target.",
)


@final
@dataclass
class Target:
    phase: str
    #: In the box, and in a closed one at zero mean. None if it does not exist so.
    energy: float | None = None
    residual: float | None = None
    #: At the parent's chemical potential. None if it does not exist there.
    driving_force: float | None = None
    mean: PerField | None = None
    refusal: RunWarning | None = None  # the status and the reason, if no nucleus of it can grow


@dataclass
class TargetWork:
    relaxation: Relaxation | None = None


def _adapted(problem: Problem, system: System, x: Array, monitor: Monitor) -> Point:
    """Return a relaxed phase, once it has adapted to a free mean or to a potential."""
    longest = STRIDE * max(system.space.norm(x), STRIDE * system.scales.amplitude)
    state = Relaxation(system.constrain(x.copy()))
    tolerance = problem.thresholds.tolerance
    return relax_phase(
        system, state, tolerance, monitor, budget=TRIAL, stride=lambda: longest
    ).point


def _alike(problem: Problem, first: Array, second: Array) -> bool:
    """Return whether two states have the pattern of one phase."""
    return len({pattern_of(problem.system, x, problem.phases).phase for x in (first, second)}) == 1


def _in_box(
    problem: Problem, system: System, parent: Parent, end: End, work: TargetWork, monitor: Monitor
) -> tuple[Target, Array | None]:
    """Return the target as it fills the box, and its field if the box can hold it."""
    if work.relaxation is None:
        start = end.start(system.ensemble, parent.x)
        if isinstance(start, str):
            return Target(end.name), None
        work.relaxation = Relaxation(start)
    found, pattern, _ = settling.settle(
        problem,
        system,
        end,
        work.relaxation,
        problem.thresholds.tolerance,
        monitor,
        is_parent=False,
    )
    target = Target(end.name)
    x = None
    point = found.point
    phase = end.phase_of(pattern)
    if phase:
        target = Target(phase, point.energy, point.residual)
        x = found.x
        if same_state(system.space, x, parent.x):
            return replace(target, refusal=THE_SAME), x
    placed = end.placed(parent.x)
    grid = causes.coarse_grid(problem, placed) if placed else None
    if grid:
        exact = end.exact(system.ensemble, parent.x)
        assert exact is not None
        if x is None or abs(point.energy - exact.energy) > SPOILT * abs(
            parent.energy - exact.energy
        ):
            target.refusal = grid
    return target, x


def _on_its_own(
    problem: Problem, parent: Parent, name: str, work: TargetWork, monitor: Monitor
) -> tuple[Target, Material | None]:
    """Return the target and what its droplets are made of, where no potential deforms it."""
    system = problem.system.at_mu(parent.mu)
    end = end_of(problem, name)
    target, x = _in_box(problem, system, parent, end, work, monitor)
    droplet = end.droplet(system.space, Origin(parent.x, parent.energy), parent.mu)
    if (droplet is None or droplet.driving_force is None) and x is not None:  # the box is its cell
        assert target.energy is not None
        height = target.energy
        if droplet is None and system.is_closed:
            freed = _adapted(problem, system.conserving(False), x, monitor)
            x, height = (freed.x, freed.energy) if _alike(problem, x, freed.x) else (x, height)
        droplet = Droplet(target.phase, parent.energy - height, Material(x))
    assert droplet is not None
    target.phase, target.driving_force = droplet.phase, droplet.driving_force
    if droplet.driving_force is not None and droplet.material:
        target.mean = per_field(system.space.mean(droplet.material.x))
    return target, droplet.material


def _has_transformed(system: System, parent: Parent, bulk: Array, drive: float) -> bool:
    """Return whether the target fills most of the deformed parent, or all a box can feed."""
    if parent.bare is None or system.potential is None:
        return False
    share = system.potential.share_of_bulk(grown_region(system, parent.x, parent.bare.x, bulk))
    excess = system.space.mean(bulk - parent.bare.x)
    if not system.is_closed:  # the reservoir never runs out
        excess[:] = 0
    left = drive_left(system.at_mu(parent.bare.mu), parent.x, excess, drive)
    return share > 1 / 2 or (share > DROP and left < BALANCE * drive)


def _deformed(
    problem: Problem, parent: Parent, bulk: Material, monitor: Monitor
) -> tuple[Array, Point, Point]:
    """Return the bulk target placed in the potential, and the two states that it relaxes to.

    The first keeps the box's ensemble. The second has a free mean, as a droplet has in any box.
    """
    system = problem.system.at_mu(parent.mu)
    placed = bulk.x
    is_placed_already = bulk.centre or problem.case.transition.offset
    if parent.bare and not (system.space.modulation(parent.bare.x) or is_placed_already):
        placed = settling.best_placed(system, placed)
    in_box = _adapted(problem, system, placed, monitor)
    if system.is_closed and system.space.mean(placed).any():
        return placed, in_box, _adapted(problem, system.conserving(False), placed, monitor)
    return placed, in_box, in_box


def _in_potential(
    problem: Problem, parent: Parent, name: str, work: TargetWork, monitor: Monitor
) -> tuple[Target, Material | None]:
    """Return the target as a potential deforms it, and what its droplets are made of."""
    system = problem.system.at_mu(parent.mu)
    reservoir = replace(parent.bare or parent, x=parent.x)
    target, bulk = _on_its_own(problem.bulk(), reservoir, name, work, monitor)
    bulk_drive = target.driving_force
    if bulk_drive is None or bulk is None:
        return target, None
    placed, in_box, as_droplet = _deformed(problem, parent, bulk, monitor)

    has_relaxed = target.energy is not None and in_box.residual <= problem.thresholds.tolerance
    if has_relaxed and _alike(problem, in_box.x, as_droplet.x):
        target.energy, target.residual = in_box.energy, in_box.residual
    else:
        target.energy = target.residual = None

    # The driving force is the bulk's. Where that is not known or not positive, it is the whole
    # box's: a slit can favour a phase that the bulk does not.
    box_drive = parent.energy - as_droplet.energy
    if parent.bare is None or bulk_drive <= 0 < box_drive:
        target.driving_force = box_drive

    if _has_transformed(system, parent, placed, bulk_drive):
        target.refusal = causes.no_barrier("as the parent relaxes, the target grows out of it")
    elif same_state(system.space, as_droplet.x, parent.x, placed):
        said = "In this potential the target decays into the parent. Weaken it, or widen the box."
        target.refusal = RunWarning("phase_missing", said)
    return target, replace(bulk, x=as_droplet.x)


def _grows_from_defects(problem: Problem, parent: Parent, target: Array) -> bool:
    """Return whether much of a file's field has become the target as it relaxed."""
    system = problem.system
    space = problem.system.space
    given = first_guess(problem)
    if not (space.modulation(given) and space.modulation(parent.x)):
        return False
    given *= space.modulation(parent.x) / space.modulation(given)
    given = space.with_mean(given, space.mean(parent.x))
    before, after = (
        space.share_of(grown_region(system, x, given, target)) for x in (given, parent.x)
    )
    return after - before > OUTGROWN and not _alike(problem, given, target)


def _has_healed(problem: Problem, parent: Parent, target: Target) -> bool:
    """Return whether the parent's start had defects, and has relaxed to the perfect target."""
    if target.phase != parent.phase or target.energy is None:
        return False
    if problem.case.defect.kind and parent.dislocations is not None:
        return not parent.dislocations.sites
    is_target = abs(target.energy - parent.energy) <= EQUAL * abs(parent.energy)
    return (
        is_target and not pattern_of(problem.system, first_guess(problem), problem.phases).perfect
    )


def _without_drive(problem: Problem, parent: Parent, drive: float) -> RunWarning | None:
    """Return the refusal of a target that gains nothing on the parent, if it does not."""
    scale = problem.thresholds.zero_band * problem.system.scales.amplitude**2
    if abs(drive) <= EQUAL * max(abs(parent.energy), scale):
        return RunWarning(
            "target_above_parent",
            "The parent and the target have equal grand potentials: they coexist, or one is the "
            "other rotated or mirrored. Nothing drives a nucleus of either, and the barrier is "
            "infinite. Change the parameters, or name another target.",
        )
    above = RunWarning(
        "target_above_parent",
        f"At the parent's chemical potential the target's grand potential is {abs(drive):.3e} "
        "above the parent's, so no nucleus of it can grow. Swap transition.from and transition.to "
        "if the target is metastable, or change the parameters: `npss phases` shows what can "
        "nucleate where.",
    )
    return above if drive < 0 else None


def judge(
    problem: Problem, parent: Parent, name: str, work: TargetWork, monitor: Monitor
) -> tuple[Target, Material | None]:
    """Return the target, and on the fine level what its droplets are made of, if any can grow."""
    if problem.system.potential and end_of(problem, name).bulk:
        target, material = _in_potential(problem, parent, name, work, monitor)
    else:
        target, material = _on_its_own(problem, parent, name, work, monitor)
    if target.driving_force is None:
        target.refusal = causes.missing(problem, "target", name, target.phase)
    else:
        target.refusal = target.refusal or _without_drive(problem, parent, target.driving_force)
    guess = parent_end(problem).guess_in_words
    changed = any(note.kind in ("parent_changed", "stepped_off") for note in parent.warnings)
    if (
        changed
        and material
        and not target.refusal
        and _grows_from_defects(problem, parent, material.x)
    ):
        said = f"There is no barrier: as {guess} relaxes, {target.phase} grows out of its "
        said += "defects. Parameters nearer to coexistence bring one back."
        target.refusal = RunWarning("no_barrier", said)
    if changed and target.refusal and _has_healed(problem, parent, target):
        said = f"There is no barrier: {guess} heals by itself, to perfect {target.phase}."
        target.refusal = RunWarning("no_barrier", said)
    return target, None if target.refusal else material
