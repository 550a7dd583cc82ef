"""An ordered phase in the box: how it lies, and what its droplets are made of.

If it fits the box, that is the phase itself, all over the box. If not, it is one crystal with its
own cell that ends at the rim, since a droplet needs no periodicity.
"""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.cell import Bulk, Waves
from npss_mpi.case.schema import split_file
from npss_mpi.errors import InputError
from npss_mpi.multilevel.basin import Material
from npss_mpi.multilevel.levels import strong_modes
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.positions import offsets, peak_position
from npss_mpi.spectral.space import Space
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.patterns import UNKNOWN, name_pattern
from npss_mpi.structure.phases import DISORDERED, Phase
from npss_mpi.structure.placement import (
    matching_angles,
    orientations,
    rotation_matrix,
    strain,
    wave_pairs,
)
from npss_mpi.structure.rotations import best_rotations, nearness

#: A target fits the box up to this strain, which costs a droplet less than a rim would.
FITS = 0.05
#: A packing has so many waves to close that it fits only up to this strain.
PACKING_FITS = 0.02
#: In a box of fewer periods than this a rim takes too much room, and is a last resort.
ROOMY = 6
#: Waves of the two phases count as shared within about this many wavenumbers.
SHARED = 0.12
#: At most this many orientations are compared, since the barrier rises with each wave not shared.
MOST_ORIENTATIONS = 3
#: A crystal is summed wave by wave, so those under this share of the strongest are left out.
FAINTEST_WAVE = 1e-3
#: The crystal fades over this many periods at the rim, which the grid can still carry.
RIM = 0.25


def _orients(problem: Problem, space: Space, parent: Array) -> bool:
    """Return whether the parent's waves can orient the target.

    Those that a wall or a guide leaves in a uniform phase can, and those around a spot cannot.
    """
    name, system = problem.case.transition.parent, problem.system
    if problem.variants(name) or split_file(name):
        return True
    potential = problem.case.potential
    if potential.shape in ("wall", "slit"):
        return True
    if not potential.is_given:
        return False
    imprint = name_pattern(space, parent, system.scales, problem.phases)
    return imprint.phase not in (UNKNOWN, DISORDERED)


def stress_free(problem: Problem, phase: Phase) -> Phase:
    """Return the phase in the cell that it relaxes to."""
    cell = problem.cells.at(phase, problem.parent_ensemble, resize=True)
    return phase.stretched(cell.sizes) if cell.exists else phase


def placements(problem: Problem, name: str, space: Space, parent: Array | None) -> list[Phase]:
    """Return the phase's orientations in the box, best first: as the target if given a `parent`."""
    rotation, box = problem.case.transition.rotation, problem.system.space.box
    wavenumber = problem.system.scales.wavenumber
    variants = [  # where no symmetry fixes a cell's proportions, they are those that it relaxes to
        stress_free(problem, phase) if phase.changes_cell else phase
        for phase in problem.variants(name)
    ]
    if parent is not None and rotation is not None:
        return [
            orientations(variants, box, wavenumber)[0].rotated(rotation_matrix(rotation, box.dim))
        ]
    neighbour, beside = None, []
    if parent is not None and _orients(problem, space, parent):
        neighbour = strong_modes(space, parent)
        beside = problem.variants(problem.case.transition.parent)
    found = orientations(variants, box, wavenumber, neighbour, beside)
    resolved = [phase for phase in found if box.holds(phase.indices(box, wavenumber)).all()]
    if resolved:
        return resolved
    raise InputError(f'domain.N is too coarse to hold the waves of "{name}".')


def periodic(
    problem: Problem, phase: Phase, waves: Waves, space: Space, parent: Array | None
) -> Array:
    """Return the phase all over the box, shifted to match any `parent` or as the case says."""
    lattice = phase.lattice(space.box, problem.system.scales.wavenumber)
    if parent is None:
        return waves.placed(space, lattice)
    offset = problem.case.transition.offset
    if offset is not None:
        return space.shifted(waves.placed(space, lattice), np.array(offset))
    theirs = space.coefficients(parent, (phase.modes @ lattice).T)
    angles = space.comm.decide(lambda: matching_angles(phase.modes, waves.at(phase.modes), theirs))
    return waves.placed(space, lattice, angles)


def fits(problem: Problem, phase: Phase) -> bool:
    """Return whether droplets of the phase are to be periodic in the box.

    Between packings the best orientation is seldom one of the box, so they are not.
    """
    box, wavenumber = problem.system.space.box, problem.system.scales.wavenumber
    if wavenumber * box.lengths.min() < ROOMY:
        return strain(phase, box, wavenumber) <= FITS
    parents = problem.variants(problem.case.transition.parent)
    packed = parents and (parents[0].by_sites or phase.by_sites)
    if packed and not problem.case.transition.rotation:
        return False
    return strain(phase, box, wavenumber) <= (PACKING_FITS if phase.by_sites else FITS)


def distinct_orientations(problem: Problem, name: str, parent: Array) -> list[int]:
    """Return the numbers of the best few `placements` that share different parent waves."""
    space, wavenumber = problem.system.space, problem.system.scales.wavenumber
    if problem.case.transition.rotation:
        return [0]
    choices = placements(problem, name, space, parent)
    theirs = strong_modes(space, parent)
    if not (_orients(problem, space, parent) and space.modulation(parent)):
        # Then only the box tells them apart.
        strains = [round(strain(phase, space.box, wavenumber), 9) for phase in choices]
        return sorted({0, *(strains.index(s) for s in strains if s <= FITS)})[:MOST_ORIENTATIONS]
    if not fits(problem, choices[0]):
        return list(range(MOST_ORIENTATIONS))
    found: dict[bytes, int] = {}
    for number, phase in enumerate(choices):
        shares = wave_pairs(phase.indices(space.box, wavenumber)) & wave_pairs(theirs)
        if not number or (shares and fits(problem, phase)):
            products = np.abs(phase.wavevectors @ space.box.basis @ theirs).ravel() / wavenumber
            found.setdefault(np.rint(np.sort(products) / SHARED + 0.1).tobytes(), number)
    return list(found.values())[:MOST_ORIENTATIONS]


def _sum_of_waves(space: Space, wavevectors: Array, coefficients: Array, centre: Array) -> Array:
    """Return the waves and their conjugates about `centre`, faded at the rim, on this block."""
    phases = 2 * np.pi * wavevectors @ space.box.edges.T
    first, *middle, last = (
        np.exp(1j * np.outer(t.ravel(), along))
        for t, along in zip(offsets(space, centre), phases.T, strict=True)
    )
    values = np.empty(extent(space.block))
    for plane, factors in zip(values, first * coefficients, strict=True):
        plane[...] = 2 * ((middle[0] * factors if middle else factors) @ last.T).real
    for t, length in zip(offsets(space, centre), space.box.lengths, strict=True):
        periods = length * np.linalg.norm(wavevectors[0])
        values *= np.tanh(((0.5 - np.abs(t)) * periods / RIM) ** 2)
    return values


def _rotation_and_shift(
    problem: Problem, phase: Phase, waves: Waves, space: Space, parent: Array, orientation: int
) -> tuple[Array, Array, Array]:
    """Return a crystal's rotation, its phase angles, and its centre.

    The rotation has this rank in sharing waves with the parent. The angles put those waves in step
    at the centre.
    """
    wavenumber, dim = problem.system.scales.wavenumber, space.box.dim
    if not (_orients(problem, space, parent) and space.modulation(parent)):
        return np.eye(dim), np.zeros(len(phase.basis)), np.full(dim, 0.5)
    indices = strong_modes(space, parent)
    centre = peak_position(space, space.scalar.to_grid(space.first(parent)))
    theirs = (space.box.basis @ indices).T / wavenumber
    ours = waves.at(phase.modes)
    values = space.coefficients(parent, indices) * np.exp(2j * np.pi * centre @ indices)

    def choose() -> tuple[Array, Array, Array]:
        rotations = best_rotations(phase.wavevectors, np.abs(ours), theirs, np.abs(values), SHARED)
        matrix = (
            np.eye(dim)
            if problem.case.transition.rotation or phase.is_fixed
            else rotations[orientation % len(rotations)][1]
        )
        weights = nearness(phase.wavevectors @ matrix.T, np.vstack([theirs, -theirs]), SHARED)
        beside = weights @ np.append(values, values.conj())
        return matrix, matching_angles(phase.modes, ours, beside), centre

    return space.comm.decide(choose)


def crystal(
    problem: Problem, phase: Phase, cell: Bulk, space: Space, parent: Array, orientation: int
) -> Material:
    """Return a crystal that has its own `cell`, and ends at the rim of the box."""
    waves = cell.waves
    phase = phase.stretched(cell.sizes)
    matrix, angles, centre = _rotation_and_shift(problem, phase, waves, space, parent, orientation)
    wavevectors = problem.system.scales.wavenumber * waves.modes @ phase.rotated(matrix).basis
    indices = (wavevectors @ space.box.edges.T).T
    factors = np.exp(1j * waves.modes @ angles)
    offset = problem.case.transition.offset
    if offset is not None:
        factors = np.exp(2j * np.pi * (centre - offset) @ indices)
    sizes = np.linalg.norm(waves.coefficients, axis=0)
    kept = space.box.holds(indices) & (sizes > FAINTEST_WAVE * sizes[0])
    parts = [
        space.scalar.from_grid(_sum_of_waves(space, wavevectors[kept], row[kept], centre))
        for row in waves.coefficients * factors
    ]
    return Material(space.with_mean(np.concatenate(parts), waves.mean), centre.tolist())
