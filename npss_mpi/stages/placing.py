"""Named phases, relaxed in their own cells and set into the box."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.cell import OwnCell, UnitCell, Waves
from npss_mpi.case.schema import split_file
from npss_mpi.errors import InputError
from npss_mpi.io.given_fields import read_field
from npss_mpi.models.phases import Phase
from npss_mpi.models.placement import matching_angles, orientations, rotation
from npss_mpi.multilevel.levels import strong_modes
from npss_mpi.spectral.space import Space
from npss_mpi.stages.problem import Problem


def is_ordered(problem: Problem, name: str) -> bool:
    return any(phase.name == name for phase in problem.phases)


def orients(problem: Problem) -> bool:
    """Whether the parent's waves can tell the target how to lie. Those around a spot cannot."""
    name, potential = problem.case.transition.parent, problem.case.potential
    return (
        is_ordered(problem, name) or bool(split_file(name)) or potential.shape in ("wall", "slit")
    )


def _stress_free(problem: Problem, phase: Phase) -> Phase:
    """Where no symmetry fixes a cell's proportions, those that it relaxes to."""
    if not (phase.free_edges or phase.by_sites):
        return phase
    cell = own_cell(problem, phase, problem.case.model.mu, resize=True)
    return phase.stretched(cell.sizes) if cell.name == phase.name else phase


def placements(
    problem: Problem, name: str, space: Space, parent: Array | None = None
) -> list[Phase]:
    """The ways to set a phase into the box, best first: as the target if there is a `parent`."""
    case, wavenumber, box = problem.case, problem.energy.model.wavenumber, problem.energy.space.box
    variants = [_stress_free(problem, phase) for phase in problem.phases if phase.name == name]
    if parent is not None and case.transition.rotation is not None:
        phase = orientations(variants, box, wavenumber)[0]
        return [phase.rotated(rotation(case.transition.rotation, box.dim))]
    neighbour = strong_modes(space, parent) if parent is not None and orients(problem) else None
    found = orientations(variants, box, wavenumber, neighbour)
    if held := [phase for phase in found if box.holds(phase.indices(box, wavenumber)).all()]:
        return held
    raise InputError(f'domain.N is too coarse to hold the waves of "{name}".')


def own_cell(problem: Problem, phase: Phase, mu: float | None, resize: bool = False) -> OwnCell:
    """At zero mean, or at `mu` with its mean free."""

    def relax() -> OwnCell:
        cell = UnitCell(problem.energy.model, phase)
        bulk = cell.relax(mu, resize)
        return OwnCell(cell.waves(bulk), bulk.energy, bulk.name, bulk.sizes)

    key = (phase.name, *np.round(phase.basis @ phase.basis.T, 12).flat, mu, resize)
    if key not in problem.cells:
        problem.cells[key] = problem.energy.space.comm.decide(relax)
    return problem.cells[key]


def strained_cell(problem: Problem, phase: Phase, mu: float | None) -> OwnCell:
    """The same, in the cell that the box forces on it: all but the relaxed state of the box."""
    energy = problem.energy
    return own_cell(problem, phase.fitted(energy.space.box, energy.model.wavenumber), mu)


def place(
    problem: Problem, phase: Phase, waves: Waves, space: Space, parent: Array | None = None
) -> Array:
    """The phase in the box; if there is a `parent`, shifted to match it or as the case says."""
    lattice, offset = (
        phase.lattice(space.box, problem.energy.model.wavenumber),
        problem.case.transition.offset,
    )
    if parent is None:
        return waves.placed(space, lattice)
    if offset is not None:
        return space.shifted(waves.placed(space, lattice), np.array(offset))
    theirs = space.coefficients(parent, (phase.modes @ lattice).T)
    angles = space.comm.decide(lambda: matching_angles(phase.modes, waves.at(phase.modes), theirs))
    return waves.placed(space, lattice, angles)


def from_file(problem: Problem, file: tuple[str, str], parent: Array | None = None) -> Array:
    space, offset = problem.energy.space, problem.case.transition.offset
    x = read_field(*file, space)
    if parent is not None and offset is not None:
        return space.shifted(x, np.array(offset))
    if parent is not None and space.modulation(parent) and space.modulation(x):
        return problem.energy.aligned(x, parent)
    return x
