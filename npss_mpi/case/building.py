"""The model, box and phases that a case describes."""

from dataclasses import replace

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import Case, Domain, PhaseTable
from npss_mpi.energies.catalogue import build_theory
from npss_mpi.errors import InputError
from npss_mpi.physics.ensemble import CLOSED, Ensemble
from npss_mpi.physics.mobility import Mobility
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.box import Box
from npss_mpi.structure.anisotropy import stretched_to_fit
from npss_mpi.structure.phases import (
    CATALOGUE,
    ON_REQUEST,
    ON_RINGS,
    Phase,
    from_sites,
    make_phase,
    variants,
)
from npss_mpi.structure.quasicrystals import MOST_VECTORS, lattice_of_waves, on_rings

#: The edges of a cell that is given by its sites, in wavelengths.
CELL_RANGE = (0.5, 12)


def build_model(case: Case, own: Theory | None = None) -> Theory:
    return build_theory(dict(case.model) | {"dim": case.domain.dim}, own)


def parent_ensemble(case: Case, theory: Theory) -> Ensemble:
    """Return the ensemble that the parent is relaxed in.

    With no `model.mu` it keeps its means, even in an open box, whose μ is then the parent's own.
    """
    if case.model.mu is None:
        return CLOSED
    return Ensemble.at(theory.own_mu(case.model.mu), case.model.closed)


def build_mobility(case: Case, system: System) -> Mobility:
    """Return the mobility of [rate]. By default a field is conserved if its mean is."""
    table = case.rate
    count = len(system.space.fields)
    conserved = [word == "conserved" for word in table.dynamics or []] or system.conserved
    return Mobility(
        np.resize(table.mobility, count).tolist(),
        np.resize(conserved, count).tolist(),
        table.reservoir,
    )


def dynamics_in_open_box(case: Case, always_conserved: list[bool]) -> dict[str, object]:
    """Return the keys with which an open box moves as this case's infinite system does."""
    closed = np.logical_or(case.model.closed, always_conserved)
    by_ensemble = ["conserved" if is_closed else "relaxing" for is_closed in closed]
    return {"rate.dynamics": case.rate.dynamics or by_ensemble, "rate.reservoir": True}


def build_box(domain: Domain) -> Box:
    cosines = np.eye(domain.dim)
    pairs = [(0, 1)] if domain.dim == 2 else [(1, 2), (0, 2), (0, 1)]
    for (i, j), angle in zip(pairs, domain.angles or [], strict=False):
        cosines[i, j] = cosines[j, i] = round(np.cos(np.radians(angle)), 15)
    if np.linalg.eigvalsh(cosines)[0] < 1e-6:
        raise InputError(f"domain.angles = {domain.angles} make a flat box or none. Use nearer 90.")
    lengths, shape = (np.resize(values, domain.dim) for values in (domain.L, domain.N))
    return Box.from_edges(lengths[:, None] * np.linalg.cholesky(cosines), shape.tolist())


def _packing(name: str, edges: Array, sites: list[list[float]]) -> Phase:
    if not CELL_RANGE[0] < edges.diagonal().min() <= edges.max() < CELL_RANGE[1]:
        raise InputError(
            f"phases.{name}.cell must span from {CELL_RANGE[0]} to {CELL_RANGE[1]} wavelengths. "
            "An edge is 2*pi times its entry, as for domain.L."
        )
    return from_sites(name, edges, np.array(sites))


def _lattice(name: str, table: PhaseTable, dim: int) -> tuple[Array, Array]:
    """Return the basis, in true wavevectors, and the modes of a phase that is given by waves."""
    if table.waves is None:
        return np.eye(dim) / np.array(table.cell), np.array(table.modes)
    found = lattice_of_waves(np.array(table.waves))
    if found is None:
        raise InputError(
            f"phases.{name}.waves lie on no lattice: they are not small whole combinations of up "
            f'to {MOST_VECTORS} vectors. Write them exactly, as in "cos(pi/5)".'
        )
    return found


def _own_phase(name: str, table: PhaseTable, dim: int, theory: Theory) -> Phase:
    """Return the phase of a [phases.NAME] table."""
    unmixing = np.linalg.inv(theory.mixing)
    count = len(theory.fields)
    amplitudes = table.amplitudes or 1.0
    if table.sites is not None:
        phase = _packing(name, np.eye(dim) * np.array(table.cell) * theory.wavenumber, table.sites)
    else:
        basis, modes = _lattice(name, table, dim)
        phase = make_phase(name, basis / theory.wavenumber, modes)
        if np.ndim(amplitudes) < 2 and np.size(amplitudes) in (1, len(modes)):
            phase = replace(phase, amplitudes=phase.amplitudes * amplitudes)
        else:
            rows = unmixing @ np.reshape(amplitudes, (count, -1))
            sizes = np.linalg.norm(rows, axis=0)
            phase = replace(phase, amplitudes=sizes, fields=rows / sizes)
    return replace(phase, mean=unmixing @ np.resize(table.mean, count)) if table.mean else phase


def quasicrystals_of(theory: Theory, dim: int) -> dict[str, Phase]:
    """Return those of `ON_RINGS` whose rings the model has, each at the scale of those."""
    shells = theory.shells / theory.wavenumber
    found = (on_rings(phase, shells) for name in ON_RINGS for phase in variants(name, dim))
    return {phase.name: phase for phase in found if phase}


def known_phases(case: Case, theory: Theory) -> list[Phase]:
    """Return the case's own phases, and then the catalogue's for its dimension."""
    dim, asked = case.domain.dim, case.transition
    fitting = quasicrystals_of(theory, dim)
    named = {asked.parent, *asked.to, *(asked.via or []), *case.model.kind.phases, *fitting}
    left_out = {*case.phases, *(set(ON_REQUEST) - named)}
    usual = [phase for phase in CATALOGUE if phase.dim == dim and phase.name not in left_out]
    usual = [fitting.get(phase.name, phase) for phase in usual]
    own = [_own_phase(name, table, dim, theory) for name, table in case.phases.items()]
    return own + (usual if theory.is_isotropic else stretched_to_fit(usual, theory))
