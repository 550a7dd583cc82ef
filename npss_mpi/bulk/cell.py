"""An ordered phase in its own cell, at zero mean or at a chemical potential.

The cell's reciprocal basis is the phase's own. For a quasicrystal that has more vectors than the
plane has dimensions, which is the projection method: a periodic grid in four dimensions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import final

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize, minimize_scalar

from npss_mpi.arrays import Array, PerField, per_field
from npss_mpi.bulk.relaxing import TRIAL, relax_phase
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.energy import Point
from npss_mpi.physics.ensemble import CLOSED, Ensemble
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory
from npss_mpi.solvers.lbfgs import Lbfgs
from npss_mpi.solvers.minimise import STRIDE, energy_after_one_step, has_run_away
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.space import Space
from npss_mpi.structure.patterns import UNKNOWN, name_pattern
from npss_mpi.structure.phases import CATALOGUE, ON_REQUEST, Phase

#: Grid points per wave along each edge; and fewer, for a cell that would have over LARGE points.
POINTS_PER_WAVE, FEWER_POINTS, LARGE = 14, 10, 40_000
#: A cell of more axes than this has only this many points beyond four to each main wave.
MOST_FINE_AXES, SPARE_POINTS = 4, 4
#: A costly energy starts with this many, and takes more by this factor until that would change its
#: energy by under this many energy scales; but not beyond this many points to a wave.
FIRST_POINTS, FINER, RESOLVED, MOST_POINTS = 8, 1.35, 3e-5, 80
#: What a phase is said to have become if its energy fell without bound.
RUNS_AWAY = "runaway"
#: The tolerance on the gradient, in gradient scales.
TOLERANCE = 1e-10
#: A relaxation has converged within this many times that.
SLACK = 1000
#: A phase that decays is started again, with these multiples of its first amplitude.
RESTARTS = (1.0, 1.5, 2.2, -1.5)
#: Steps in which the harmonics and the mean adapt, while the main waves are constrained.
CONSTRAINED_STEPS = 12
#: The range of a cell's size over its ideal one, and the change at which it has settled.
SIZES, SIZE_TOLERANCE = (0.8, 1.25), 1e-7
#: The two tolerances of a costly energy. They still leave only 1e-8 in a phase's energy.
COSTLY_TOLERANCES = (1e-5, 2e-4)
#: Cell and field are relaxed in turn, at most this often. Meanwhile the field's tolerance is this
#: share of the cell's last change.
ROUNDS, LOOSE = 60, 1e-3


@dataclass
class Waves:
    """A bulk phase apart from any grid. Mode m has the wavevector m @ phase.basis."""

    modes: Array  # as rows
    coefficients: Array  # a row for each field
    mean: Array

    def at(self, modes: Array) -> Array:
        """Return the first field's coefficients of these modes."""
        same, opposite = ((modes[:, None] == s * self.modes).all(axis=2) for s in (1, -1))
        return np.asarray(same @ self.coefficients[0] + opposite @ self.coefficients[0].conj())

    def placed(self, space: Space, lattice: Array, angles: Array | None = None) -> Array:
        """Return the phase in a box, with its basis on the modes `lattice`, shifted by `angles`."""
        rotated = self.coefficients * np.exp(0 if angles is None else 1j * self.modes @ angles)
        return space.with_mean(space.from_modes((self.modes @ lattice).T, rotated), self.mean)


@final
@dataclass
class Bulk:
    """A relaxed bulk phase. Its `energy` is E at zero mean, or else E − μ mean(u)."""

    name: str  # of what it has become
    exists: bool  # whether that is the phase that it was started as
    energy: float
    mu: PerField
    waves: Waves
    converged: bool = True
    #: Of an ordered phase: its field in the cell, and each of the cell's edges over its ideal one.
    x: Array = field(default_factory=lambda: np.empty(0))
    sizes: Array = field(default_factory=lambda: np.empty(0))

    @property
    def size(self) -> float | None:
        """The geometric mean of `sizes`, or None for a uniform phase."""
        return float(np.exp(np.log(self.sizes).mean())) if len(self.sizes) else None


def scaled_seed(system: System, indices: Array, coefficients: Array) -> Array:
    """Return these waves at the amplitude, of either sign, that the model prefers.

    That is the lowest minimum of the energy along them, zero aside. Where there is none, harmonics
    may yet hold the phase up, so it is the amplitude at which the energy rises least.
    """
    x = system.space.from_modes(indices, coefficients)
    x /= system.space.norm(x)
    amplitudes = system.scales.amplitude * np.outer([1, -1], np.geomspace(1e-3, 100, 400))
    heights = np.nan_to_num(system.ray(x, amplitudes.ravel()), nan=np.inf).reshape(2, -1)
    inner = heights[:, 1:-1]
    dips = (inner < heights[:, :-2]) & (inner < heights[:, 2:])
    merit = np.where(dips, inner, np.inf) if dips.any() else inner / amplitudes[:, 1:-1] ** 2
    best = float(amplitudes[:, 1:-1].ravel()[np.argmin(merit)])
    x *= abs(best)
    if best > 0:
        return x
    flipped = system.value(-x)
    if flipped < system.value(x) - 1e-6 * abs(flipped):
        x *= -1  # only if that is truly lower, and not the same phase shifted
    return x


class UnitCell:
    """A grid on the phase's cell, with `points` along each edge. Lamellae get a dummy axis."""

    def __init__(
        self,
        theory: Theory,
        phase: Phase,
        comm: Communicator | None = None,
        points: int | None = None,
        monitor: Monitor | None = None,
    ) -> None:
        self.phase = phase
        self._theory = theory
        self._comm = comm or Communicator()
        self._monitor = monitor or Monitor()
        self._points = points
        self._tolerances = COSTLY_TOLERANCES if theory.is_costly else (TOLERANCE, SIZE_TOLERANCE)
        self._lay_out(FIRST_POINTS * theory.sharpness if theory.is_costly else POINTS_PER_WAVE)

    def _lay_out(self, per_wave: float) -> None:
        """Make the grid, with this many points to a wave unless their number is given."""
        theory, phase, points = self._theory, self.phase, self._points
        lengths = np.linalg.norm(phase.basis, axis=1)
        shape = [points or 2 * round(per_wave / 2 / length + 0.4) for length in lengths]
        if theory.is_costly:
            shape = [points or fast_size(per_wave / length) for length in lengths]
        elif not points and len(lengths) > MOST_FINE_AXES:
            shape = (4 * np.abs(phase.modes).max(axis=0) + SPARE_POINTS).tolist()
        elif not points and phase.by_sites and np.prod(shape) > LARGE:
            shape = [fast_size(FEWER_POINTS / length) for length in lengths]
        basis = phase.basis.T
        if len(shape) == 1:
            shape = [*shape, 4]
            basis = np.hstack([basis, 4 * null_space(basis.T)[:, :1]])
        box = Box(tuple(shape), theory.wavenumber * basis)
        # For a cheap energy, planning the transforms would take longer than the work.
        engine = "scipy" if self._comm.size == 1 and not theory.is_costly else None
        self.space = Space(
            box, self._comm, fields=theory.fields, exchange="packed", engine=engine, spare=True
        )
        self._per_wave = per_wave
        self._system = theory.system(self.space)

    def system(self, ensemble: Ensemble, sizes: Array) -> System:
        """Return the energy in this ensemble, with the edges stretched by these factors."""
        space = self.space.stretched(np.resize(sizes, self.space.box.dim))
        return self._system.on(space).in_ensemble(ensemble)

    def _minimise(self, system: System, x: Array, tolerance: float = 0.0) -> Point:
        tolerance = max(tolerance, self._tolerances[0]) * system.scales.gradient
        return relax_phase(system, Relaxation(x), tolerance, self._monitor, budget=TRIAL).point

    def _name(self, system: System, x: Array) -> str:
        """Return the name of the phase that `x` is."""
        x = system.density_of(x)
        if self.phase.by_sites:  # a user's packing may be one of the catalogue, by another name
            own = name_pattern(self.space, x, system.scales, [self.phase]).phase
            if own != UNKNOWN:
                return own
        left_out = set(ON_REQUEST) - {self.phase.name}
        others = [p for p in CATALOGUE if p.dim == self.phase.dim and p.name not in left_out]
        return name_pattern(self.space, x, system.scales, [self.phase, *others]).phase

    def _exists(self, system: System, x: Array) -> bool:
        return self._name(system, x) == self.phase.name

    def _seeds(self, system: System) -> Iterator[Array]:
        """Yield the phase's main waves; then only its strongest, if it has weaker ones.

        Those may be too stiff to help, as for squares in a model of one wavenumber.
        """
        phase, space = self.phase, self.space
        indices = np.pad(phase.modes, ((0, 0), (0, space.box.dim - len(phase.basis)))).T
        fields = phase.fields
        if fields is None:
            _, fields = system.theory.softest(space.box.basis @ indices)
        coefficients = fields * phase.amplitudes + 0j
        yield scaled_seed(system, indices, coefficients)
        sizes = np.abs(phase.amplitudes)
        if np.ptp(sizes) and not phase.by_sites:
            yield scaled_seed(system, indices, np.where(sizes == sizes.max(), coefficients, 0))

    def _start(self, system: System) -> Point:
        """Return the phase, relaxed from its main waves, or else what it first decayed to.

        Their amplitude is constrained at first. Without its harmonics and its mean, a phase near
        the end of its range would slide into the disordered state.
        """
        phase, space = self.phase, self.space
        mean = system.constrain(space.uniform(0.0 if phase.mean is None else phase.mean))
        decayed = []
        for seed in self._seeds(system):
            norm = space.norm(seed)
            for factor in RESTARTS:
                point = system.at(mean + factor * seed)
                solver = Lbfgs(system.suited_to(factor * seed), 5)
                solver.begin(point, seed[None] / norm)
                for _ in range(CONSTRAINED_STEPS):
                    solver.step(STRIDE * norm)
                point = self._minimise(system, point.x)
                if self._exists(system, point.x) and not has_run_away(system, point):
                    return point
                decayed.append(point)
        return decayed[0]

    def _placed(self, waves: Waves) -> Array:
        """Return the waves of the same phase, from a cell of another size or grid."""
        return waves.placed(
            self.space, np.eye(len(self.phase.basis), self.space.box.dim, dtype=int)
        )

    def _best_sizes(self, system: System, x: Array, present: Array) -> Array:
        """Return the factors on the edges at which these coefficients have no stress.

        The `system` has the `present` ones.
        """
        energy = system.stretching(x)
        unit = self._system.scales.curvature * self.space.modulation(x) ** 2

        def stiffness(sizes: Array) -> float:
            return energy(sizes / present) / unit

        if self.phase.free_edges:
            found = minimize(stiffness, present, jac="3-point", options={"gtol": 1e-9}).x
        else:
            found = minimize_scalar(stiffness, bounds=SIZES, options={"xatol": 1e-9}).x
        return self.space.comm.decide(lambda: np.resize(np.clip(found, *SIZES), len(present)))

    def relax(
        self, ensemble: Ensemble = CLOSED, resize: bool = False, near: Bulk | None = None
    ) -> Bulk:
        """Return the phase, relaxed in this ensemble.

        With `resize` the cell is scaled until it is free of stress. `near` is a start.
        """
        bulk = self._relax(ensemble, resize, near)
        adapts = self._theory.is_costly and not self._points
        while adapts and bulk.exists and self._per_wave < MOST_POINTS:
            per_wave = self._per_wave
            self._regrid(FINER * per_wave)
            system = self.system(ensemble, bulk.sizes)
            x = self._placed(bulk.waves)
            gain = bulk.energy - energy_after_one_step(system.suited_to(x), x)
            if abs(gain) < RESOLVED * system.scales.energy:
                self._regrid(per_wave)
                return replace(bulk, energy=bulk.energy - gain)
            bulk = self._relax(ensemble, resize, bulk)
        return bulk

    def _regrid(self, per_wave: float) -> None:
        self.space.close()
        self._lay_out(per_wave)

    def _relax(self, ensemble: Ensemble, resize: bool, near: Bulk | None) -> Bulk:
        space = self.space
        edges = len(self.phase.basis)
        sizes = np.resize(near.sizes if near and resize else 1.0, space.box.dim)
        system = self.system(ensemble, sizes)
        point = None
        if near is not None:
            x = self._placed(near.waves) if self._theory.is_costly else near.x.copy()
            point = self._minimise(system, system.constrain(x))
        if point is None or not self._exists(system, point.x):
            point = self._start(system)
        for _ in range(ROUNDS if resize and self._exists(system, point.x) else 0):
            before = sizes
            sizes = self._best_sizes(system, point.x, sizes)
            system = self.system(ensemble, sizes)
            change = float(np.abs(sizes - before).max())
            point = self._minimise(system, point.x, LOOSE * change)
            if change < self._tolerances[1] or not space.modulation(point.x):
                break
        name = RUNS_AWAY if has_run_away(system, point) else self._name(system, point.x)
        indices = space.strongest(space.power(point.x), space.box.points)
        coefficients = space.coefficients(space.parts(point.x), indices)
        enough = max(SLACK * TOLERANCE, self._tolerances[0])
        return Bulk(
            name,
            name == self.phase.name,
            point.energy,
            system.chemical_potential(point.x) if not ensemble.is_open else per_field(system.mu),
            Waves(indices[:edges].T, coefficients, space.mean(point.x)),
            point.residual <= system.accuracy.attainable(enough * system.scales.gradient),
            point.x,
            sizes[:edges],
        )
