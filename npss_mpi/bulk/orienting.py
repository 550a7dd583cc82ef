"""Phases in the orientation and the cell that cost them least, where no symmetry gives those."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import optimize

from npss_mpi.arrays import Array
from npss_mpi.bulk.cell import Bulk, UnitCell
from npss_mpi.case.building import known_phases, parent_ensemble
from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.capabilities import StressedCells
from npss_mpi.physics.ensemble import CLOSED, Ensemble
from npss_mpi.physics.theory import Theory
from npss_mpi.structure.phases import Phase

#: Cell and field are relaxed in turn, at most this often, until the cell changes by under this.
ROUNDS, SETTLED = 30, 1e-6
#: A cell changes by at most this much in one round.
STRIDE = 0.1
#: Two orientations are as good within this share of the phase's depth.
EQUAL = 1e-6
#: The phases that any case may meet, beside those that it names.
USUAL = ("lam", "hex", "bcc")


def _strain(theory: Theory, phase: Phase, bulk: Bulk) -> Array:
    """Return the linear map of the wavevectors that lowers the energy of this field most."""
    dim = phase.dim
    waves = (bulk.waves.modes @ phase.basis)[:200] * theory.wavenumber
    parts = bulk.waves.coefficients[:, :200]
    weights = np.einsum("ak,bk->abk", parts, parts.conj()).real
    weights /= theory.scales.curvature * np.einsum("aak", weights).sum()

    def cost(change: Array) -> float:
        """A little is charged for the change itself, so that a free rotation stays put."""
        moved = waves @ (np.eye(dim) + change.reshape(dim, dim))
        return float(
            np.sum(weights * theory.inverse_structure_factor(moved.T)) + 1e-6 * change @ change
        )

    change = optimize.minimize(cost, np.zeros(dim**2), jac="3-point", options={"gtol": 1e-9}).x
    return np.asarray(
        np.eye(dim) + change.reshape(dim, dim) * min(1, STRIDE / max(np.abs(change).max(), 1e-30))
    )


def _relaxed(theory: Theory, phase: Phase, ensemble: Ensemble) -> tuple[float, Phase]:
    """Return the phase's energy and the phase, once its cell is free of stress.

    The energy is infinite if the phase does not exist in this orientation.
    """
    bulk = None
    points = UnitCell(theory, phase).space.box.shape[0]
    for _ in range(ROUNDS):
        bulk = UnitCell(theory, phase, points=points).relax(ensemble, near=bulk)
        if not bulk.exists:
            return np.inf, phase
        strain = _strain(theory, phase, bulk)
        phase = replace(phase, basis=phase.basis @ strain)
        if np.abs(strain - np.eye(phase.dim)).max() < SETTLED:
            break
    assert bulk is not None
    return bulk.energy, phase


@lru_cache(32)
def _best(theory: Theory, variants: "_Variants", ensemble: Ensemble) -> list[Phase]:
    """Return the variants of lowest energy, or all of them if none exists.

    A phase that does not exist at zero mean may yet do so with its mean free.
    """
    for tried in [CLOSED, theory.open_at_zero] if ensemble.is_closed else [ensemble]:
        found = [_relaxed(theory, phase, tried) for phase in variants.phases]
        lowest = min(energy for energy, _ in found)
        if lowest < np.inf:
            slack = EQUAL * abs(lowest - theory.uniform_states(CLOSED)[0].energy)
            return [phase for energy, phase in found if energy <= lowest + slack]
    return variants.phases


class _Variants:
    """The orientations of one phase, as a key for the cache."""

    def __init__(self, phases: list[Phase]) -> None:
        self.phases = phases
        self._key = tuple(phase.wavevectors.tobytes() for phase in phases)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Variants) and self._key == other._key


def phases_of(case: Case, theory: Theory, comm: Communicator) -> list[Phase]:
    """Return every phase that the case can name. Its own are taken as they are given."""
    phases = known_phases(case, theory)
    asked = case.transition
    if theory.is_isotropic:
        return phases
    wanted = {asked.parent, *asked.to, *(USUAL if asked.via is None else asked.via)}
    ensemble = parent_ensemble(case, theory)
    result = [replace(phase, is_fixed=True) for phase in phases if phase.name in case.phases]
    for name in dict.fromkeys(phase.name for phase in phases if phase.name not in case.phases):
        variants = [phase for phase in phases if phase.name == name]
        if name in wanted:
            variants = comm.decide(partial(_best, theory, _Variants(variants), ensemble))
        result += variants
    return result


@lru_cache(32)
def _own_size(theory: Theory, variants: _Variants) -> float:
    """Return the phase's stress-free cell over its ideal one, or 1 if it does not exist."""
    try:
        bulk = UnitCell(theory, variants.phases[0]).relax(resize=True)
    except Failure:  # the stage that needs the phase meets it again, and reports it
        return 1.0
    return bulk.size if bulk.exists and bulk.size else 1.0


def at_own_period(case: Case, theory: Theory, comm: Communicator) -> Theory:
    """Return the theory at the wavenumber of its stress-free parent, if that is needed.

    For a parent that is uniform or from a file, the target's is taken.
    """
    if not isinstance(theory, StressedCells) or case.model.wavenumber:
        return theory
    known = known_phases(case, theory)
    names = case.transition.parent, *case.transition.targets
    ordered = [phase for name in names for phase in known if phase.name == name]
    if not ordered:
        return theory
    size = comm.decide(lambda: _own_size(theory, _Variants(ordered[:1])))
    return theory.at_wavenumber(float(f"{theory.wavenumber / size:.6g}"))
