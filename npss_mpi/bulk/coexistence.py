"""Several bulk phases of one model: which can grow in which, and which two coexist.

A phase of energy E(m) at the mean m has the grand potential ω(μ) = min over m of E(m) − μ m. A
nucleus of B can grow in A where ω of B is the lower at A's own μ. Two phases coexist at the μ where
their ω are equal, which is the common tangent of their E(m), if zero lies between their means.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import final

import numpy as np

from npss_mpi.bulk import bloch
from npss_mpi.bulk.cell import TOLERANCE, Bulk, UnitCell
from npss_mpi.bulk.uniform import uniform_states
from npss_mpi.models.model import Model
from npss_mpi.models.phases import DISORDERED, Phase
from npss_mpi.models.scales import conserves_mean, scales_of
from npss_mpi.parallel.communicator import Communicator

#: Newton steps for a common tangent, and the step in μ at which it is found, in gradient scales.
STEPS, SETTLED = 30, 1e-9
#: A relaxation has converged within this many times its tolerance.
SLACK = 1000


@final
@dataclass
class State:
    energy: float
    mean: float
    mu: float
    size: float | None = None
    converged: bool = True
    edges: list[float] | None = None  # of a periodic phase's cell


@dataclass
class Coexistence:
    mu: float
    energy: float  # of the mixture at zero mean, without its interface
    fractions: dict[str, float]
    means: dict[str, float]


class BulkPhases:
    """The `phases` by name, each None if it is uniform. With `mu` the system is open."""

    def __init__(
        self,
        model: Model,
        phases: dict[str, Phase | None],
        comm: Communicator,
        points: int | None,
        resize: bool,
        mu: float | None = None,
        watch: Callable[[], object] = lambda: None,
    ) -> None:
        self._watch = watch
        self._model, self._phases, self._mu = model, phases, mu
        self._comm, self._points, self._resize = comm, points, resize
        self._gradient = scales_of(model).gradient
        self._cells: dict[str, UnitCell] = {}
        self._relaxed: dict[tuple[str, float | None], Bulk] = {}

    def close(self) -> None:
        for cell in self._cells.values():
            cell.space.close()

    def _bulk(self, name: str, phase: Phase, mu: float | None) -> Bulk:
        if name not in self._cells:
            self._cells[name] = UnitCell(self._model, phase, self._comm, self._points, self._watch)
        if (name, mu) not in self._relaxed:
            near = [b for (other, _), b in self._relaxed.items() if other == name and b.exists]
            self._relaxed[name, mu] = self._cells[name].relax(mu, self._resize, *near[-1:])
        return self._relaxed[name, mu]

    def at(self, name: str, mu: float | None) -> State | None:
        """The phase at `mu`, or at zero mean; None if it does not exist there."""
        if (phase := self._phases[name]) is not None:
            bulk = self._bulk(name, phase, mu)
            converged = bulk.residual <= SLACK * TOLERANCE * self._gradient
            state = State(bulk.energy, bulk.mean, bulk.mu, bulk.size, converged)
            if len(phase.basis) == phase.dim:
                ideal = np.linalg.norm(np.linalg.inv(phase.basis), axis=0) / self._model.wavenumber
                state.edges = (2 * np.pi * ideal * bulk.sizes).tolist()
            return state if bulk.exists or not converged else None
        if mu is None:
            energy, slope = (float(f(np.zeros(1))[0]) for f in (self._model.f, self._model.df))
            return State(energy, 0.0, slope) if name == DISORDERED else None
        uniform = uniform_states(self._model, mu).get(name)
        return uniform and State(uniform.energy, uniform.mean, mu)

    def own(self, name: str) -> State | None:
        """The phase as it fills the system."""
        return self.at(name, self._mu)

    def lowest_curvature(self, name: str, dim: int) -> float | None:
        if (state := self.own(name)) is None:
            return None
        if (phase := self._phases[name]) is None:
            return bloch.uniform_curvature(self._model, state.mean)
        return bloch.lowest_curvature(self._cells[name], self._bulk(name, phase, self._mu), dim)

    def driving_force(self, parent: str, target: str) -> float | None:
        first = self.own(parent)
        second = first and self.at(target, first.mu)
        return None if first is None or second is None else first.energy - second.energy

    def _common_tangent(self, pair: tuple[str, str], mu: float) -> Coexistence | None:
        for _ in range(STEPS):
            a, b = (self.at(name, mu) for name in pair)
            if a is None or b is None or a.mean == b.mean:
                return None
            step = (a.energy - b.energy) / (a.mean - b.mean)  # since dω/dμ is less the mean
            if abs(step) < SETTLED * self._gradient:
                share, means = (
                    b.mean / (b.mean - a.mean),
                    dict(zip(pair, (a.mean, b.mean), strict=True)),
                )
                fractions = dict(zip(pair, (share, 1 - share), strict=True))
                return Coexistence(mu, a.energy, fractions, means) if 0 < share < 1 else None
            # Half steps at first: a phase may not exist at an overshoot.
            mu += step if abs(step) < 1e-2 * self._gradient else step / 2
        return None

    def coexistence(self, ground: str) -> Coexistence | None:
        """The lowest mixture of two phases, if one lies below the `ground` state of zero mean."""
        state = self.own(ground)
        if state is None or self._mu is not None or conserves_mean(self._model):
            return None
        rivals = [
            n for n in self._phases if n != ground and (self.driving_force(ground, n) or 0) > 0
        ]
        pairs = [(a, b) for i, b in enumerate(rivals) for a in (ground, *rivals[:i])]
        found = filter(None, (self._common_tangent(pair, state.mu) for pair in pairs))
        return min(found, key=lambda mixture: mixture.energy, default=None)
