"""What a search needs of both phases: the target's verdict, a coarse level, and the nullspace."""

from dataclasses import dataclass, field, replace
from typing import final

import numpy as np

from npss_mpi.arrays import Array, per_field
from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.bulk.repeats import repeat_of
from npss_mpi.multilevel.basin import Basin, CoarsePhases, Material
from npss_mpi.multilevel.levels import Levels, choose_coarse
from npss_mpi.physics.capabilities import StressedCells
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.solvers.search import Origin
from npss_mpi.spectral.spaces import Grid
from npss_mpi.stages import placing
from npss_mpi.stages.ends import end_of, parent_end
from npss_mpi.stages.parent import Parent, parent_tolerance
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.target import Target, TargetWork, judge
from npss_mpi.structure import warnings
from npss_mpi.structure.identity import Known
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.placement import strain
from npss_mpi.structure.warnings import RunWarning
from npss_mpi.words import listed

#: The preconditioner's σ is the parent's mean curvature, but at least this share of the target's.
TARGET_SHARE = 0.1
#: Next to a spinodal both may vanish, and it is then this many curvature scales.
SOFTEST_SHIFT = 1e-4
#: With no target to go by, it is at least this many.
BLIND_SHIFT = 0.01
#: A blind search's coarse level allows for a driving force of this share of the parent's depth.
BLIND_DRIVE = 0.02
#: The coarse parent has left for another minimum once it has moved by this share.
LEFT = 0.01
#: An approximant is told by the indices of this many waves, without their signs.
WAVES_TOLD = 3


@final
@dataclass
class Setting:
    """All that the search needs of both phases."""

    target: Target | None
    grid: Grid | None  # of the coarse level
    phases: CoarsePhases
    warnings: list[RunWarning] = field(default_factory=list)


def _in_potential(
    system: System, parent: Parent, target: Material | None, shift: float, band: float
) -> CoarsePhases:
    """Return the phases in a potential.

    The zero modes are the translations that it keeps, and any other of the lattice's that it has
    not lifted out of the band.
    """
    space = system.space
    system = system.suited_to(parent.x, shift)
    lattice = space.no_vectors()
    if parent.bare and space.modulation(parent.bare.x):
        plain = system.bulk()
        lattice, _ = phase_nullspace(plain, plain.aligned(parent.bare.x, parent.x), band)
    null, values = phase_nullspace(system, parent.x, band, lattice)
    return CoarsePhases(parent.x, parent.energy, null, values.tolist(), target, shift, lattice)


def _coarse_phases(
    problem: Problem,
    levels: Levels,
    parent: Parent,
    target: Material | None,
    shift: float,
    monitor: Monitor,
) -> CoarsePhases | None:
    """Return the phases on the coarse level, or None if that does not serve.

    It does not if its grid pins the parent, or lets that fall into another minimum.
    """
    band = problem.thresholds.zero_band
    if levels.fine.potential:
        return _in_potential(levels.fine, parent, target, shift, band)
    repeat, start = repeat_of(levels.coarse, levels.down(parent.x), problem.spaces)
    near = LEFT * repeat.system.space.norm(start)

    def has_left(system: System, point: Point) -> bool:
        return not levels.single and system.space.norm(point.x - start) > near

    state = Relaxation(start.copy())
    tolerance = parent_tolerance(problem)
    found = relax_phase(repeat.system, state, tolerance, monitor, shift=shift, enough=has_left)
    system, point = found.system, found.point
    null, values = phase_nullspace(system, point.x, band)
    free_modes = np.count_nonzero(np.abs(values) <= band)
    is_pinned = not levels.single and free_modes < len(system.generators(point.x))
    if is_pinned or has_left(system, point):
        return None
    material = target and replace(target, x=levels.down(target.x))
    x, null = repeat.tile(point.x), repeat.tile(null)
    return CoarsePhases(x, point.energy, null, values.tolist(), material, shift)


def _warnings(
    problem: Problem, parent: Parent, target: Target | None, material: Material | None
) -> list[RunWarning]:
    box = problem.system.space.box
    wavenumber = problem.system.scales.wavenumber
    found = []

    def is_strained(phase: Phase) -> bool:
        return strain(phase, box, wavenumber) > warnings.STRAIN

    # The box may be off the model's wavenumber only because it fits the parent's own cell.
    first = parent_end(problem).placed()
    placed = [first]
    if first and not first.is_quasicrystal and is_strained(first):
        placed = [first] if is_strained(placing.stress_free(problem, first)) else []
    # A wall may rotate the target, but that is no fault of the box.
    lattice = (parent.bare or parent).x
    has_own_cell = isinstance(problem.system.theory, StressedCells)
    for name in problem.case.transition.targets:
        phase = end_of(problem, name).placed(lattice)
        # Droplets with a rim are not strained. But few know which boxes a quasicrystal fits.
        if phase and (phase.is_quasicrystal or not (material and material.centre)):
            placed.append(placing.stress_free(problem, phase) if has_own_cell else phase)
    if material and not material.centre:
        repeat, x = repeat_of(problem.system, material.x, problem.spaces)
        found = warnings.of_grid(repeat.system.space, x, "target", repeat.copies)
    found += warnings.of_strain(box, [phase for phase in placed if phase], wavenumber)
    return [*found, target.refusal] if target and target.refusal else found


def _tell_approximants(problem: Problem, parent: Parent, monitor: Monitor) -> None:
    """Say which approximant the box holds of each end that is a quasicrystal."""
    box, wavenumber = problem.system.space.box, problem.system.scales.wavenumber
    placed = [parent_end(problem).placed()]
    if problem.target:
        placed.append(end_of(problem, problem.target).placed(parent.x))
    for phase in placed:
        if phase and phase.is_quasicrystal:
            sizes = np.abs(phase.indices(box, wavenumber).T)
            waves = list(dict.fromkeys(map(tuple, sizes.tolist())))[:WAVES_TOLD]
            monitor.say(
                f"The box holds {phase.name} as the approximant of the waves "
                f"{listed([str(wave) for wave in waves])}, which strains it by "
                f"{strain(phase, box, wavenumber):.2%}"
            )


def _shift(problem: Problem, system: System, parent: Array, target: Material | None) -> float:
    """Return the preconditioner's shift σ."""

    def mean_curvature(x: Array) -> float:
        repeat, x = repeat_of(system, x, problem.spaces)
        return repeat.system.mean_curvature(x)

    least = system.scales.curvature * (SOFTEST_SHIFT if target else BLIND_SHIFT)
    theirs = TARGET_SHARE * mean_curvature(target.x) if target else 0.0
    return max(mean_curvature(parent), theirs, least)


def run(problem: Problem, parent: Parent, work: TargetWork, monitor: Monitor) -> Setting:
    system = problem.system.at_mu(parent.mu)
    settings = problem.case.search
    space = problem.system.space
    target = None
    material = None
    grid = None
    if problem.target:
        target, material = judge(problem, parent, problem.target, work, monitor)
    drive = target.driving_force if target else None
    if target and drive is not None:
        height = "none at zero mean" if target.energy is None else f"{target.energy:.12g}"
        monitor.say(f"Target {target.phase}: energy {height}, driving force {drive:.6g}")
    _tell_approximants(problem, parent, monitor)
    ordered = [x for x in (parent.x, *([material.x] if material else [])) if space.modulation(x)]
    if settings.coarse and ordered and not system.potential:
        drive = target.driving_force if target and material else None
        drive = drive or BLIND_DRIVE * abs(parent.energy - system.value(space.zeros()))
        grid = choose_coarse(system, ordered, drive, problem.spaces)
    shift = settings.shift or _shift(problem, system, parent.x, material)
    while True:
        levels = Levels.on(system, grid, problem.spaces)
        phases = _coarse_phases(problem, levels, parent, material, shift, monitor)
        if phases:
            found = _warnings(problem, parent, target, material)
            found += warnings.of_pinning(space.box, max(phases.null_values, default=0.0) / shift)
            return Setting(target, grid, phases, found)
        assert grid is not None
        problem.spaces.release(grid)
        grid = None


def without_coarse(
    problem: Problem, parent: Parent, setting: Setting, levels: Levels, monitor: Monitor
) -> Setting:
    """Return the same setting on the user's grid alone."""
    target = setting.phases.target
    single = Levels(levels.fine, levels.fine)
    material = target and replace(target, x=levels.up(target.x))
    phases = _coarse_phases(problem, single, parent, material, setting.phases.shift, monitor)
    assert phases is not None
    return Setting(setting.target, None, phases, setting.warnings)


def material_of(
    problem: Problem, basin: Basin, name: str, orientation: int = 0, strained: bool = False
) -> Material | None:
    """Return a phase at the parent's μ on the coarse level, as `End.droplet` makes it."""
    if name == problem.target and not ((orientation or strained) and problem.variants(name)):
        return basin.phases.target
    space = basin.levels.coarse.space
    mu = per_field(basin.levels.fine.mu)
    droplet = end_of(problem, name).droplet(space, basin.parent, mu, orientation, strained)
    return droplet.material if droplet and droplet.driving_force is not None else None


def known(problem: Problem, parent: Parent, setting: Setting, basin: Basin) -> Known:
    """Return what coarse states are named against. The energies are those on the user's grid."""
    target = setting.target

    def energy_of(phase: Phase) -> float | None:
        bulk = problem.cells.at(phase, basin.levels.fine.ensemble)
        return bulk.energy if bulk.exists else None

    def field_of(name: str) -> Array | None:
        is_target = target and name == target.phase
        material = basin.phases.target if is_target else material_of(problem, basin, name)
        return material.x if material else None

    return Known(
        Origin(basin.parent.x, parent.energy),
        parent.phase,
        problem.phases,
        target and target.phase,
        target and target.energy,
        (target and target.driving_force) or 0.0,
        energy_of,
        field_of,
        lambda: problem.cells.uniform_states(basin.levels.fine.ensemble),
        np.array(parent.planes) if parent.dislocations and parent.dislocations.sites else None,
    )
