"""The bulk phases of one model, each relaxed once, and the force that drives one into another."""

import operator
from collections.abc import Hashable
from contextlib import suppress

import numpy as np

from npss_mpi.arrays import PerField, per_field
from npss_mpi.bulk.cell import Bulk, UnitCell, Waves
from npss_mpi.errors import Failure, InputError
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.capabilities import BlochAnalysis, StressedCells
from npss_mpi.physics.ensemble import CLOSED, Ensemble
from npss_mpi.physics.theory import Theory, Uniform
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.structure.phases import DISORDERED, UNIFORM_NAMES, Phase


class Cells:
    """The relaxed bulk phases of a theory. A phase is a `Phase`, or a uniform state's name.

    The ranks of `comm` share each cell; or, with `alone`, the first relaxes it for them all.
    A costly energy's phases begin at any `starts`, which it keeps up to date. Those may be from
    other parameters.
    """

    def __init__(
        self,
        theory: Theory,
        comm: Communicator,
        points: int | None = None,
        monitor: Monitor | None = None,
        alone: bool = False,
        starts: dict[Hashable, Bulk] | None = None,
    ) -> None:
        self.theory = theory
        self._starts = {} if starts is None else starts
        self._points = points
        self._monitor = monitor
        self._sharing, self._telling = (Communicator(), comm) if alone else (comm, Communicator())
        self._cells: dict[Hashable, UnitCell] = {}
        self._uniforms: dict[Ensemble, list[Uniform]] = {}
        self._relaxed: dict[tuple[Hashable, ...], dict[Hashable, Bulk]] = {}

    def close(self) -> None:
        for cell in self._cells.values():
            cell.space.close()

    def _key(self, phase: Phase) -> tuple[Hashable, ...]:
        """Return the key of a phase's cell. For an isotropic energy no rotation changes it."""
        shape = phase.basis @ phase.basis.T if self.theory.is_isotropic else phase.basis
        return phase.name, phase.modes.tobytes(), *np.round(shape, 12).flat

    def _cell(self, phase: Phase) -> UnitCell:
        key = self._key(phase)
        if key not in self._cells:
            self._cells[key] = UnitCell(
                self.theory, phase, self._sharing, self._points, self._monitor
            )
        return self._cells[key]

    def uniform_states(self, ensemble: Ensemble) -> dict[str, Uniform]:
        """Return the uniform minima by their names."""
        if ensemble not in self._uniforms:
            self._uniforms[ensemble] = self.theory.uniform_states(ensemble)
        return dict(zip(UNIFORM_NAMES, self._uniforms[ensemble], strict=False))

    def _uniform(self, name: str, ensemble: Ensemble) -> Bulk:
        states = self.uniform_states(ensemble)
        count = len(self.theory.fields)
        state = states.get(name)
        mean = np.resize(state.mean if state else 0.0, count)
        waves = Waves(np.empty((0, 0), int), np.empty((count, 0)), mean)
        if ensemble.is_open:
            mu = per_field(np.resize(ensemble.mu, count))
        else:
            mu = self.theory.uniform_mu(mean.tolist())
        if state is None:
            return Bulk(DISORDERED if states else UNKNOWN, False, np.nan, mu, waves)
        return Bulk(name, True, state.energy, mu, waves)

    def at(self, phase: Phase | str, ensemble: Ensemble, resize: bool = False) -> Bulk:
        """Return the phase, relaxed in this ensemble. With `resize`, its cell is free of stress."""
        if isinstance(phase, str):
            return self._uniform(phase, ensemble)
        resize = resize or isinstance(self.theory, StressedCells)
        ensemble = ensemble if self.theory.has_reservoir else CLOSED
        known = self._relaxed.setdefault(self._key(phase), {})
        waves = self._key(phase)[:2]  # whatever the shape of their cell
        if (ensemble, resize) not in known:
            near = [bulk for bulk in known.values() if bulk.exists][-1:]
            if not near and self.theory.is_costly and waves in self._starts:
                near = [self._starts[waves]]
            bulk = self._telling.decide(lambda: self._cell(phase).relax(ensemble, resize, *near))
            known[ensemble, resize] = bulk
            if bulk.exists:
                self._starts[waves] = bulk
        return known[ensemble, resize]

    def resizes(self, phase: Phase) -> bool:
        """Return whether the phase's ideal cell is only a start, and is always relaxed."""
        return phase.changes_cell or isinstance(self.theory, StressedCells)

    def relax_side_by_side(self, phases: list[Phase], mu: PerField) -> None:
        """Relax those that are new ahead of need, each on a rank of its own if they are `alone`."""
        comm = self._telling
        ensemble = Ensemble.at(mu) if self.theory.has_reservoir else CLOSED
        found = dict[int, Bulk]()
        new = [phase for phase in phases if self._key(phase) not in self._relaxed]
        for number in range(comm.rank, len(new), comm.size):
            with suppress(Failure, InputError, FloatingPointError):  # `at` raises it on all ranks
                found[number] = self._cell(new[number]).relax(ensemble, self.resizes(new[number]))
        for number, bulk in comm.merge(found, operator.or_).items():
            self._relaxed[self._key(new[number])] = {(ensemble, self.resizes(new[number])): bulk}

    def driving_force(
        self, energy: float, mu: PerField, phase: Phase | str, resize: bool
    ) -> float | None:
        """Return what the phase gains, per volume, on a parent of this grand potential at `mu`.

        A nucleus is small, and the rest is its reservoir, so it takes whatever mean suits it. The
        result is None if the phase does not exist there.
        """
        bulk = self.at(phase, Ensemble.at(mu), resize)
        return energy - bulk.energy if bulk.exists else None

    def lowest_curvature(self, phase: Phase | str, bulk: Bulk, dim: int) -> float | None:
        """Return the lowest eigenvalue in infinite space of `dim` dimensions, if known."""
        if isinstance(phase, str):
            return self.theory.uniform_curvature(bulk.waves.mean.tolist())
        system = self._cell(phase).system(CLOSED, bulk.sizes)
        if not isinstance(system, BlochAnalysis):
            return None
        return system.bloch_curvature(bulk.x, dim, phase.by_sites)


def ensemble_for(phase: Phase | str, ensemble: Ensemble, theory: Theory) -> Ensemble:
    """Return the `ensemble`, or an open one for a uniform state that cannot have zero mean."""
    needs_reservoir = ensemble.is_closed and phase in UNIFORM_NAMES[1:]
    return theory.open_at_zero if needs_reservoir else ensemble
