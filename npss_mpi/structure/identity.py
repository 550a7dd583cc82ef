"""What a state is, from its structure and its energy together, against all that is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.ensemble import CLOSED
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Uniform
from npss_mpi.solvers.search import Origin
from npss_mpi.structure.morphology import morphology
from npss_mpi.structure.nucleus import difference, measure
from npss_mpi.structure.patterns import FAINT, UNKNOWN, Pattern
from npss_mpi.structure.phases import DISORDERED, UNIFORM, UNIFORM_NAMES, Phase
from npss_mpi.structure.regions import RIPPLE, grown_region, pattern_of
from npss_mpi.structure.sameness import same_state

Kind = Literal["phase", "defective", "localised", "coexistence", "unknown"]

#: A state is localised if it fills under this share of the box, and has under the same share of
#: its amplitude at the rim.
LOCALISED = 0.3
#: A phase in under this share of the box does not count as present.
TRACE = 0.001
#: A phase's defects may take this share of the box, or of its gain over the parent, unnoticed.
DEFECT = 0.05
#: A sharp pattern that lacks over this share of its phase's gain is of another structure.
FLAWED = 0.3
#: A grid may move a phase's energy by this share of its depth.
GRID_ERROR = 1e-3
#: Two phases are in balance once the box has used all but this share of the driving force.
BALANCE = 0.3
#: A film of the parent on a potential may take this share of the box, and be no phase of its own.
WETTING = 0.1
#: A move of its defects changes a pattern by up to this share. Another phase changes it by more.
MOVED = 0.6


@dataclass
class Identity:
    phase: str
    kind: Kind
    name: str  # for people
    fractions: dict[str, float] | None = None  # of the volume, in coexistence
    phase_energy: float | None = None  # of the perfect phase that it was checked against


@dataclass(frozen=True)
class Known:
    """What a state is compared with. The vectors are on the space of that state."""

    parent: Origin
    parent_phase: str
    phases: list[Phase]
    target: str | None
    target_energy: float | None  # as it fills the box
    driving_force: float
    #: The energy of a perfect phase in this very cell, if it exists there.
    energy_of: Callable[[Phase], float | None]
    #: A phase by its name, at the parent's chemical potential.
    field_of: Callable[[str], Array | None]
    #: The uniform minima of the system's ensemble, by their names.
    uniform_states: Callable[[], dict[str, Uniform]]
    #: The wavevectors by which the parent's dislocations are counted, if it has any.
    planes: Array | None = None


@dataclass
class Mixture:
    """A new phase beside the parent."""

    phase: str
    fraction: float
    balanced: bool  # whether the mean of u has run out, so that neither phase gains on the other
    region: Array  # of the grid
    recognised: bool  # whether that has the phase's pattern, or is only as dense and as rippled


def drive_left(system: System, x: Array, excess: Array, drive: float) -> float:
    """Return what is left in `x` of the `drive`, as the chemical potential has shifted.

    The new phase's mean is higher than the parent's by `excess`.
    """
    return drive + float((system.chemical_potential(x) - system.mu) @ excess)


def find_mixture(system: System, x: Array, known: Known) -> Mixture | None:
    """Return how much of `x` has left the parent's phase, and for which; or None."""
    space = system.space
    parent = known.parent.x
    name = known.target
    new = known.field_of(name) if name else None
    if name is None or new is None:
        return None
    region = grown_region(system, x, parent, new)
    seen = pattern_of(system, x, known.phases, region).phase
    other = None if seen in (name, known.parent_phase, UNKNOWN) else known.field_of(seen)
    if other is not None:
        name = seen
        new = other
        region = grown_region(system, x, parent, other)
    # The cores of a parent's own defects can look like the new phase, and may swell as they move.
    fraction = space.share_of(region)
    own = space.share_of(grown_region(system, parent, parent, new))
    if own and fraction < 2 * own:
        return None
    left = drive_left(system, x, space.mean(new - parent), known.driving_force)
    recognised = seen == name or not space.modulation(new)
    return Mixture(name, fraction, abs(left) < BALANCE * known.driving_force, region, recognised)


def _described(system: System, x: Array, region: Array | None = None) -> str:
    """Return words for a structure that is no known phase, by the shape of its domains."""
    if system.potential:
        return "an unknown structure"
    return f"{morphology(system, x, region)} of unknown order"


def _bulk_means(system: System, x: Array) -> Array:
    """Return each field's mean, away from any potential."""
    space = system.space
    if system.potential is None:
        return space.mean(x)
    return np.array([system.potential.bulk_mean(u) for u in space.by_field(space.to_grid(x))])


def _uniform(system: System, x: Array, known: Known, before: Pattern) -> str:
    """Return the name of the uniform minimum that `x` is nearest to."""
    means = _bulk_means(system, x)
    states = dict(known.uniform_states())
    is_from_uniform = before.phase == DISORDERED
    if is_from_uniform:
        least = (RIPPLE if system.potential else FAINT) * system.scales.amplitude
        if np.abs(means - _bulk_means(system, known.parent.x)).max() <= least:
            return known.parent_phase if known.parent_phase in UNIFORM_NAMES else DISORDERED
        states.pop(known.parent_phase, None)
    distances = {name: np.abs(means - state.mean).max() for name, state in states.items()}
    return min(
        distances, key=distances.__getitem__, default=UNIFORM if is_from_uniform else DISORDERED
    )


def _is_localised(system: System, x: Array, parent: Array) -> bool:
    shape = measure(system, difference(system, x, parent))
    rim = 0.0 if system.potential else shape.boundary  # a film on a wall reaches it
    return max(shape.volume_fraction, rim) < LOCALISED and not same_state(system.space, x, parent)


def has_energy_of(system: System, energy: float, ideal: float, parent: float) -> bool:
    """Return whether `energy` is the perfect phase's `ideal`, beside its gain on the parent."""
    depth = ideal - system.theory.uniform_states(CLOSED)[0].energy
    return abs(energy - ideal) <= max(DEFECT * abs(parent - ideal), GRID_ERROR * abs(depth))


def _by_energy(system: System, pattern: Pattern, energy: float, known: Known) -> Identity | None:
    """Return what a perfect pattern is, or None if it does not have its phase's energy."""
    name = pattern.phase

    def matches(ideal: float) -> bool:
        return has_energy_of(system, energy, ideal, known.parent.energy)

    in_box = (known.target, known.target_energy), (known.parent_phase, known.parent.energy)
    for phase, ideal in in_box:
        if phase == name and ideal is not None and matches(ideal):
            return Identity(name, "phase", name, phase_energy=ideal)
    if system.potential or pattern.fitted is None:  # its own cell knows nothing of a potential
        return Identity(name, "phase", name)
    ideal = known.energy_of(pattern.fitted)
    if ideal is None:
        return None
    if matches(ideal):
        return Identity(name, "phase", name, phase_energy=ideal)
    flawed = 0 < energy - ideal < FLAWED * (known.parent.energy - ideal)
    return Identity(name, "defective", f"{name} with defects") if flawed else None


def _is_like_target(pattern: Pattern, energy: float, known: Known) -> bool:
    """Return whether a pattern in a potential is the target.

    A potential deforms a perfect phase too. Only its energy tells it from a faulty one.
    """
    if pattern.phase != known.target or known.target_energy is None:
        return False
    gain = known.parent.energy - known.target_energy
    return abs(energy - known.target_energy) <= DEFECT * gain


def _coexistence(system: System, x: Array, energy: float, known: Known) -> Identity | None:
    """Return the identity of two coexisting phases, or None if `x` is no such state.

    Both must be present, and be in balance or lower than either alone.
    """
    mixture = find_mixture(system, x, known) if system.is_closed else None
    if mixture is None or mixture.phase == known.parent_phase:
        return None
    if not TRACE < mixture.fraction < 1 - TRACE:
        return None
    lowest = all(energy < e for e in (known.parent.energy, known.target_energy) if e is not None)
    if mixture.fraction < 1 - DEFECT:
        coexists = lowest or mixture.balanced
    else:  # so little of the parent may be a mere defect
        coexists = lowest and mixture.recognised
    if not coexists:
        return None
    phase = mixture.phase if mixture.recognised else UNKNOWN
    name = phase if mixture.recognised else _described(system, x, mixture.region)
    share = round(mixture.fraction, 3)
    fractions = {phase: share, known.parent_phase: round(1 - share, 3)}
    return Identity(phase, "coexistence", f"{name} coexisting with {known.parent_phase}", fractions)


def _beside_potential(system: System, x: Array, energy: float, known: Known) -> Identity | None:
    """Return the coexistence of two phases, if the parent's remains reach far beyond a potential.

    In a closed box the target itself may relax to that, so its energy does not tell.
    """
    if not (system.potential and system.is_closed):
        return None
    mixture = find_mixture(system, x, known)
    if mixture is None or system.potential.share_outside(~mixture.region) <= WETTING:
        return None
    return _coexistence(system, x, energy, replace(known, target_energy=None))


def _has_parents_faults(
    system: System, x: Array, pattern: Pattern, before: Pattern, known: Known
) -> bool:
    """Return whether `x` is a faulty parent's phase still, with no new phase in it.

    Dislocations can blur a pattern past naming. Then most of `x` must be the parent as it was.
    """
    if pattern.perfect or before.perfect or known.parent_phase == UNKNOWN:
        return False
    if pattern.phase != known.parent_phase:
        if pattern.phase != UNKNOWN or known.planes is None:
            return False
        change = system.space.modulation(difference(system, x, known.parent.x))
        if change > MOVED * system.space.modulation(known.parent.x):
            return False
    return find_mixture(system, x, known) is None


def identify(system: System, x: Array, energy: float, known: Known) -> Identity:
    """Return what the minimum `x` is. Its `energy` is that on the user's grid, as the known are."""
    pattern, before = (pattern_of(system, y, known.phases) for y in (x, known.parent.x))
    if system.potential and _is_like_target(pattern, energy, known):
        perfect = Identity(pattern.phase, "phase", pattern.phase, phase_energy=known.target_energy)
        return _beside_potential(system, x, energy, known) or perfect
    localised = (not pattern.perfect or pattern == before) and _is_localised(
        system, x, known.parent.x
    )
    if pattern.phase == DISORDERED:
        name = _uniform(system, x, known, before)
        if name != known.parent_phase or not localised:
            return Identity(name, "phase", name)
    elif pattern.perfect and not localised:
        found = _by_energy(system, pattern, energy, known)
        if found and found.kind == "phase":
            return _beside_potential(system, x, energy, known) or found
        pattern = Pattern(found.phase if found else UNKNOWN, False)
    mixed = _coexistence(system, x, energy, known)
    if mixed:
        return mixed
    if _has_parents_faults(system, x, pattern, before, known):
        phase = known.parent_phase
        return Identity(phase, "defective", f"the parent {phase} with its defects moved")
    if localised:
        return Identity("localised", "localised", "a localised state")
    if pattern.phase == UNKNOWN:
        return Identity(UNKNOWN, "unknown", _described(system, x))
    return Identity(pattern.phase, "defective", str(pattern))
