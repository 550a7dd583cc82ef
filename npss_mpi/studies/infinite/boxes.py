"""Boxes for the infinite system: each fits the parent's stress-free cell, and nearly the target."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from npss_mpi.arrays import Array, PerField
from npss_mpi.bulk.cells import Cells
from npss_mpi.bulk.orienting import phases_of
from npss_mpi.case.building import parent_ensemble
from npss_mpi.case.schema import Case
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.engines import fast_size
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.placement import signed_permutations

#: An edge may be this many times as long as asked, if the phases then fit it better.
LEEWAY = 1.3
#: A misfit under the first is exact, and one under the second is as good as any.
EXACT, GOOD = 1e-9, 2e-3
#: Beyond this many points to a period, the harmonic that they alias is too faint to pin anything.
PINNING = 10


def _misfit(phase: Phase | None, axis: int, lengths: Array) -> Array:
    """Return how far each length moves the phase's basis along this axis, in wavenumbers."""
    if phase is None:
        return 0 * lengths
    exact = np.outer(lengths, phase.basis[:, axis])
    return np.asarray(np.abs(exact - np.rint(exact)).max(axis=1) / lengths)


def _edge(
    parent: Phase | None, target: Phase | None, axis: int, least: float
) -> tuple[float, float]:
    """Return an edge's length in periods, from `least` on, and the target's misfit along it."""
    reaches = [np.abs(p.basis[:, axis]).max() for p in (parent, target) if p is not None]
    unit = 1 / next((reach for reach in reaches if reach > EXACT), 1.0)
    first = int(np.ceil(least / unit - EXACT))
    lengths = unit * np.arange(first, max(first + 2, int(LEEWAY * first) + 1))
    ours, theirs = _misfit(parent, axis, lengths), _misfit(target, axis, lengths)
    best = np.lexsort((lengths, np.maximum(theirs, GOOD), np.maximum(ours, EXACT)))[0]
    return float(lengths[best]), float(theirs[best])


def _shared(parent: Phase | None, target: Phase | None) -> int:
    """Return how many waves the two phases have in common."""
    if parent is None or target is None:
        return 0
    ours = parent.wavevectors[:, None]
    theirs = target.wavevectors
    gaps = np.minimum(*(np.linalg.norm(ours - sign * theirs, axis=2) for sign in (1, -1)))
    return int(np.count_nonzero(gaps < 1e-6))


@dataclass(frozen=True)
class Boxes:
    dim: int
    wavenumber: float  # at which the parent, or a target in a uniform parent, is free of stress
    pairs: list[tuple[Phase | None, Phase | None]]  # the orientations that share most waves
    mu: PerField  # the parent's

    @classmethod
    def of(cls, case: Case, model: Theory) -> "Boxes":
        phases = phases_of(case, model, Communicator())
        dim = case.domain.dim
        names = [case.transition.parent, next(iter(case.transition.to), None)]
        parents, targets = ([p for p in phases if p.name == name] for name in names)
        cells = Cells(model, Communicator())
        ensemble = parent_ensemble(case, model)
        mu = model.mu_at_zero
        if not parents:
            mu = mu if ensemble.is_closed else cells.at(case.transition.parent, ensemble).mu
            ensemble = Ensemble.at(mu)
        size = 1.0
        if parents or targets:
            bulk = cells.at((parents or targets)[0], ensemble, resize=True)
            mu = bulk.mu
            size = bulk.size if bulk.exists and bulk.size else size
            free = parents or targets
            if bulk.exists and free[0].free_edges:
                free[0] = free[0].stretched(bulk.sizes / size)
        rotated = [
            t.rotated(rotation)
            for t in targets
            for rotation in signed_permutations(dim)[: 1 if t.is_fixed else None]
        ]
        ours: list[Phase | None] = [*parents] or [None]
        theirs: list[Phase | None] = [*(rotated if parents else targets[:1])] or [None]
        pairs = list(product(ours, theirs))
        most = max(_shared(*pair) for pair in pairs)
        best = [pair for pair in pairs if _shared(*pair) == most]
        return cls(dim, model.wavenumber / size, best, mu)

    def shape(self, lengths: list[float], points: float) -> list[int]:
        """Return domain.N for at least this many points per period.

        A whole number of points to a period would pin the phase to the grid, and is passed over.
        """
        shape = []
        phase = next(filter(None, self.pairs[0]), None)
        for axis, length in enumerate(lengths):
            size = fast_size(points * self.wavenumber * length)
            periods = self.wavenumber * length
            index = (
                0 if phase is None else round(np.abs(phase.wavevectors[:, axis]).max() * periods)
            )
            while index > 2 and size % index == 0 and size // index <= PINNING:
                size = fast_size(size + 1)
            shape.append(size)
        return shape

    def lengths(self, periods: float) -> list[float]:
        """Return domain.L of a box whose edges are at least this many periods long."""
        boxes = [[_edge(*pair, axis, periods) for axis in range(self.dim)] for pair in self.pairs]
        best = min(boxes, key=lambda edges: max(GOOD, *(misfit for _, misfit in edges)))
        return [length / self.wavenumber for length, _ in best]
