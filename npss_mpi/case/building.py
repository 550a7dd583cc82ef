"""The model, box and phases that a case describes."""

import numpy as np

from npss_mpi.arrays import Array, PerField
from npss_mpi.case.schema import Case, Domain, ModelTable
from npss_mpi.errors import InputError
from npss_mpi.physics.catalogue import build_theory
from npss_mpi.physics.mobility import Mobility
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.box import Box
from npss_mpi.structure.phases import CATALOGUE, Phase, from_sites, make_phase

#: The edges of a cell that is given by its sites, in wavelengths.
CELL_RANGE = (0.5, 12)


def build_model(table: ModelTable, own: Theory | None = None) -> Theory:
    return build_theory(dict(table), own)


def chemical_potential(case: Case, theory: Theory) -> PerField | None:
    """`model.mu`, for the fields that the package works in."""
    return None if case.model.mu is None else theory.own_mu(case.model.mu)


def build_mobility(case: Case, system: System) -> Mobility:
    """By default a field is conserved if its mean is."""
    table, count = case.rate, len(system.space.fields)
    conserved = [word == "conserved" for word in table.dynamics or []] or system.conserved
    return Mobility(
        np.resize(table.mobility, count).tolist(),
        np.resize(conserved, count).tolist(),
        table.reservoir,
    )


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


def known_phases(case: Case, theory: Theory) -> list[Phase]:
    """The case's own phases, then the catalogue's for its dimension."""
    dim, wavenumber = case.domain.dim, theory.wavenumber
    own = [
        make_phase(name, np.eye(dim) / t.cell / wavenumber, t.modes, t.amplitudes or 1.0)
        if t.sites is None
        else _packing(name, np.eye(dim) * t.cell * wavenumber, t.sites)
        for name, t in case.phases.items()
    ]
    return own + [p for p in CATALOGUE if p.dim == dim and p.name not in case.phases]
