"""First guesses at the parent and the target, from their names or files."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.physics import known_phases
from npss_mpi.case.schema import Case, split_file
from npss_mpi.errors import InputError
from npss_mpi.io.states import read_field
from npss_mpi.models.landau import Landau
from npss_mpi.models.phases import DISORDERED, Phase
from npss_mpi.models.placement import best_shift, matching_coefficients, orientations, rotation
from npss_mpi.solvers.bulk import relaxed_seed
from npss_mpi.workflow.levels import strong_modes


def placements(case: Case, energy: Landau, name: str, parent: Array | None) -> list[Phase]:
    """The ways to set a phase into the box, best first: as the target if there is a `parent`."""
    box, wavenumber = energy.space.box, energy.model.wavenumber
    variants = [phase for phase in known_phases(case, wavenumber) if phase.name == name]
    if not variants:
        return []
    if parent is not None and case.transition.rotation is not None:
        phase = orientations(variants, box, wavenumber)[0]
        return [phase.rotated(rotation(case.transition.rotation, box.dim))]
    neighbour = None if parent is None else strong_modes(energy.space, parent)
    found = orientations(variants, box, wavenumber, neighbour)
    return [phase for phase in found if box.holds(phase.indices(box, wavenumber)).all()]


def first_guess(
    case: Case, energy: Landau, name: str, parent: Array | None = None, choice: int = 0
) -> Array:
    """The state called `name`; if there is a `parent`, turned and shifted to match it."""
    space, offset = energy.space, None if parent is None else case.transition.offset
    if name == DISORDERED:
        return np.zeros(space.size)
    if file := split_file(name):
        x = read_field(*file, space)
        if parent is not None and offset is None and min(space.norm(parent), space.norm(x)) > 0:
            x = space.shifted(x, best_shift(space, parent, x))
    else:
        choices = placements(case, energy, name, parent)
        if not choices:
            raise InputError(f'domain.N is too coarse to hold the waves of "{name}".')
        phase = choices[choice % len(choices)]
        indices = phase.indices(space.box, energy.model.wavenumber)
        coefficients = phase.amplitudes.astype(complex)
        x = relaxed_seed(energy, indices, coefficients)
        if parent is not None and offset is None:
            # The model may prefer the opposite sign, which no shift of the waves undoes.
            sign = np.sign(space.coefficients(x, indices).real @ phase.amplitudes) or 1.0
            theirs = sign * space.coefficients(parent, indices)
            matched = space.team.decide(lambda: matching_coefficients(phase, theirs))
            if np.abs(matched - coefficients).max() > 1e-6:
                x = relaxed_seed(energy, indices, sign * matched)
    return x if offset is None else space.shifted(x, np.array(offset))
