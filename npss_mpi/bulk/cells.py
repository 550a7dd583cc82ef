"""The bulk phases of one model, each relaxed once, and the force that drives one into another."""

import operator
from collections.abc import Hashable
from contextlib import suppress

import numpy as np

from npss_mpi.arrays import PerField
from npss_mpi.bulk.cell import Bulk, UnitCell, Waves
from npss_mpi.errors import Failure, InputError
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory, Uniform
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.structure.phases import DISORDERED, UNIFORM, Phase


class Cells:
    """A phase is an ordered one, or the name of a uniform state.

    The ranks of `comm` share each cell; or, with `alone`, the first relaxes it for them all.
    """

    def __init__(
        self,
        theory: Theory,
        comm: Communicator,
        points: int | None = None,
        monitor: Monitor | None = None,
        alone: bool = False,
    ) -> None:
        self.theory, self._points, self._monitor = theory, points, monitor
        self._sharing, self._telling = (Communicator(), comm) if alone else (comm, Communicator())
        self._cells: dict[Hashable, UnitCell] = {}
        self._uniforms: dict[str, list[Uniform]] = {}
        self._relaxed: dict[Hashable, dict[Hashable, Bulk]] = {}

    def close(self) -> None:
        for cell in self._cells.values():
            cell.space.close()

    def _key(self, phase: Phase) -> Hashable:
        """Under an isotropic energy it is the same however the phase is turned."""
        shape = phase.basis @ phase.basis.T if self.theory.is_isotropic else phase.basis
        return phase.name, phase.modes.tobytes(), *np.round(shape, 12).flat

    def _cell(self, phase: Phase) -> UnitCell:
        if (key := self._key(phase)) not in self._cells:
            self._cells[key] = UnitCell(
                self.theory, phase, self._sharing, self._points, self._monitor
            )
        return self._cells[key]

    def _uniform(self, name: str, mu: PerField | None) -> Bulk:
        if str(mu) not in self._uniforms:
            self._uniforms[str(mu)] = self.theory.uniform_states(mu)
        states = dict(zip((DISORDERED, UNIFORM), self._uniforms[str(mu)], strict=False))
        state, count = states.get(name), len(self.theory.fields)
        mean = np.resize(state.mean if state else 0.0, count)
        waves = Waves(np.empty((0, 0), int), np.empty((count, 0)), mean)
        became = name if state else DISORDERED if states else UNKNOWN
        own = self.theory.mu_at_zero if mu is None else mu
        if np.isnan(own).any():
            own = self.theory.uniform_mu(mean.tolist())
        return Bulk(became, became == name, state.energy if state else np.nan, own, waves)

    def at(self, phase: Phase | str, mu: PerField | None, resize: bool = False) -> Bulk:
        """At zero mean, or at `mu` with its mean free. With `resize`, in a cell free of stress."""
        if isinstance(phase, str):
            return self._uniform(phase, mu)
        known = self._relaxed.setdefault(self._key(phase), {})
        if (key := (str(mu), resize)) not in known:
            near = [bulk for bulk in known.values() if bulk.exists][-1:]
            known[key] = self._telling.decide(lambda: self._cell(phase).relax(mu, resize, *near))
        return known[key]

    def relax_side_by_side(self, phases: list[Phase], mu: PerField) -> None:
        """Relax those that are new ahead of need, each on a rank of its own if they are `alone`."""
        comm, found = self._telling, dict[int, Bulk]()
        new = [phase for phase in phases if self._key(phase) not in self._relaxed]
        for number in range(comm.rank, len(new), comm.size):
            with suppress(Failure, InputError, FloatingPointError):  # `at` raises it on all ranks
                found[number] = self._cell(new[number]).relax(mu, new[number].changes_cell)
        for number, bulk in comm.merge(found, operator.or_).items():
            self._relaxed[self._key(new[number])] = {(str(mu), new[number].changes_cell): bulk}

    def driving_force(
        self, energy: float, mu: PerField, phase: Phase | str, resize: bool
    ) -> float | None:
        """What the phase gains, per volume, on a parent of this grand potential at `mu`.

        A nucleus is small, and the rest is its reservoir, so it takes whatever mean suits it.
        None if the phase does not exist there.
        """
        bulk = self.at(phase, mu, resize)
        return energy - bulk.energy if bulk.exists else None

    def lowest_curvature(self, phase: Phase | str, bulk: Bulk, dim: int) -> float | None:
        """In infinite space of `dim` dimensions; None if it cannot be told."""
        if isinstance(phase, str):
            return self.theory.uniform_curvature(bulk.waves.mean.tolist())
        system = self._cell(phase).system(None, bulk.sizes)
        return system.bloch_curvature(bulk.x, dim, phase.by_sites)
