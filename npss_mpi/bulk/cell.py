"""An ordered phase in its own cell, at zero mean or at a chemical potential.

The cell's reciprocal basis is the phase's own. For a quasicrystal that has more vectors than the
plane has dimensions, which is the projection method: a periodic grid in four dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize, minimize_scalar

from npss_mpi.arrays import Array
from npss_mpi.models.energy import Point
from npss_mpi.models.landau import Landau
from npss_mpi.models.model import Model
from npss_mpi.models.naming import UNKNOWN, name_pattern
from npss_mpi.models.phases import CATALOGUE, Phase
from npss_mpi.models.scales import conserves_mean, scales_of
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.solvers.lbfgs import Lbfgs
from npss_mpi.solvers.minimise import STRIDE, has_run_away, minimise
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.space import Space

#: Along each edge. A cell that would have more points than the third number gets the second.
POINTS_PER_WAVE, FEWER_POINTS, LARGE = 14, 10, 40_000
#: What a phase is said to have become if its energy fell without bound.
RUNS_AWAY = "runaway"
#: On the gradient, in gradient scales; and the most iterations.
TOLERANCE, BUDGET = 1e-10, 1000
#: A phase that decays is started again, with these multiples of its first amplitude.
RESTARTS = (1.0, 1.5, 2.2, -1.5)
#: Steps in which the harmonics and the mean adapt, before the main waves are let go.
HELD_STEPS = 12
#: The range of a cell's size over its ideal one, and the change at which it has settled.
SIZES, SIZE_TOLERANCE = (0.8, 1.25), 1e-7
#: Cell and field are relaxed in turn, at most this often. Meanwhile the field's tolerance is this
#: share of the cell's last change.
ROUNDS, LOOSE = 60, 1e-3


@dataclass
class Bulk:
    """`energy` is E at zero mean, or else the grand potential E − μ mean(u)."""

    x: Array
    energy: float
    residual: float
    mean: float
    mu: float
    sizes: Array  # each of the cell's edges over its ideal one
    name: str  # of what it has become
    exists: bool  # whether that is the phase that it was started as

    @property
    def size(self) -> float:
        return float(np.exp(np.log(self.sizes).mean()))


@dataclass
class Waves:
    """A bulk phase apart from any grid. Mode m has the wavevector m @ phase.basis."""

    modes: Array  # as rows
    coefficients: Array
    mean: float

    def at(self, modes: Array) -> Array:
        """The coefficients of these modes."""
        same, opposite = ((modes[:, None] == s * self.modes).all(axis=2) for s in (1, -1))
        return np.asarray(same @ self.coefficients + opposite @ self.coefficients.conj())

    def placed(self, space: Space, lattice: Array, angles: Array | None = None) -> Array:
        """The phase in a box, on whose modes `lattice` its basis falls, shifted by `angles`."""
        turned = self.coefficients * np.exp(0 if angles is None else 1j * self.modes @ angles)
        return space.with_mean(space.from_modes((self.modes @ lattice).T, turned), self.mean)


@dataclass
class OwnCell:
    """What all ranks can know of a phase in its own cell."""

    waves: Waves
    energy: float
    name: str  # of what it relaxed to
    sizes: Array


def scaled_seed(energy: Landau, indices: Array, coefficients: Array) -> Array:
    """The waves at the amplitude, of either sign, that the model prefers.

    That is the lowest minimum of the energy along them, zero aside. Where there is none,
    harmonics may yet hold the phase up, so it is the amplitude at which the energy rises least.
    """
    space, model = energy.space, energy.model
    x = space.from_modes(indices, coefficients)
    x /= space.norm(x)
    values = space.to_grid(x)
    top = float(space.comm.max(np.abs(values).max(initial=0.0)))
    counts, edges = np.histogram(values, 200, (-top, top))
    weights = space.comm.sum(counts) / space.box.points
    levels = (edges[1:] + edges[:-1]) / 2
    levels -= weights @ levels
    stiffness = space.dot(x, energy.symbol * x)
    amplitudes = energy.scales.amplitude * np.outer([1, -1], np.geomspace(1e-3, 100, 400))
    with np.errstate(all="ignore"):
        local = model.f(amplitudes[..., None] * levels) @ weights - model.f(np.zeros(1))
    heights = np.nan_to_num(stiffness * amplitudes**2 / 2 + local, nan=np.inf)
    inner = heights[:, 1:-1]
    dips = (inner < heights[:, :-2]) & (inner < heights[:, 2:])
    merit = np.where(dips, inner, np.inf) if dips.any() else inner / amplitudes[:, 1:-1] ** 2
    best = float(amplitudes[:, 1:-1].ravel()[np.argmin(merit)])
    x *= abs(best)
    if best < 0 and (flipped := energy.value(-x)) < energy.value(x) - 1e-6 * abs(flipped):
        x *= -1  # only if that is truly lower, and not the same phase shifted
    return x


class UnitCell:
    """A grid on the phase's cell, with `points` along each edge. Lamellae get a dummy axis."""

    def __init__(
        self,
        model: Model,
        phase: Phase,
        comm: Communicator | None = None,
        points: int | None = None,
        watch: Callable[[], object] = lambda: None,
    ) -> None:
        self._watch = watch
        self.model, self.phase, comm = model, phase, comm or Communicator()
        lengths = np.linalg.norm(phase.basis, axis=1)
        shape = [points or 2 * round(POINTS_PER_WAVE / 2 / length + 0.4) for length in lengths]
        if not points and phase.by_sites and np.prod(shape) > LARGE:
            shape = [fast_size(FEWER_POINTS / length) for length in lengths]
        basis = phase.basis.T
        if len(shape) == 1:
            shape = [*shape, 4]
            basis = np.hstack([basis, 4 * null_space(basis.T)[:, :1]])
        box = Box(tuple(shape), model.wavenumber * basis)
        engine = "scipy" if comm.size == 1 else None  # planning would take longer than the work
        self.space = Space(box, comm, free_mean=True, exchange="packed", engine=engine, spare=True)

    def _energy(self, mu: float | None, sizes: Array) -> Landau:
        energy = Landau(self.model, self.space, size=sizes)
        fixed = mu is None or conserves_mean(self.model)
        return energy.at_fixed_mean() if fixed else energy.at_mu(mu or 0.0)

    def _minimise(self, energy: Landau, x: Array, tolerance: float = TOLERANCE) -> Point:
        tolerance *= energy.scales.gradient
        return minimise(
            energy.suited_to(x), x, tolerance, budget=BUDGET, watch=lambda _: self._watch()
        )

    def _name(self, energy: Landau, x: Array) -> str:
        rivals = [self.phase, *(p for p in CATALOGUE if p.dim == self.phase.dim)]
        if self.phase.by_sites:  # a user's packing may be one of the catalogue, by another name
            own = name_pattern(self.space, x, energy.scales, [self.phase]).phase
            if own != UNKNOWN:
                return own

        return name_pattern(self.space, x, energy.scales, rivals).phase

    def _exists(self, energy: Landau, x: Array) -> bool:
        return self._name(energy, x) == self.phase.name

    def _start(self, energy: Landau) -> Point:
        """Relax from the main waves, which are held at first: without its harmonics and its mean,
        a phase near the end of its range would slide into the disordered state."""
        phase, space = self.phase, self.space
        indices = np.pad(phase.modes, ((0, 0), (0, space.box.dim - len(phase.basis)))).T
        seed = scaled_seed(energy, indices, phase.amplitudes.astype(complex))
        norm, failed = space.norm(seed), []
        for factor in RESTARTS:
            point, solver = energy.at(factor * seed), Lbfgs(energy.suited_to(factor * seed), 5)
            solver.begin(point, seed[None] / norm)
            for _ in range(HELD_STEPS):
                solver.step(STRIDE * norm)
            point = self._minimise(energy, point.x)
            if self._exists(energy, point.x) and not has_run_away(energy, point):
                return point
            failed.append(point)
        return failed[0]

    def _best_sizes(self, x: Array, sizes: Array) -> Array:
        """Those at which this field, as it is, has no stress."""
        indices, values = self.space.peaks(x, self.space.box.points)
        basis, power = self.space.box.basis, np.abs(values) ** 2 / np.sum(np.abs(values) ** 2)
        unit = scales_of(self.model).curvature

        def stiffness(sizes: float | Array) -> float:
            squares = np.square(basis / sizes @ indices).sum(axis=0)
            return float(power @ self.model.symbol(squares)) / unit

        def search() -> Array:
            if not self.phase.free_edges:
                found = minimize_scalar(stiffness, bounds=SIZES, options={"xatol": 1e-9})
                return np.full(len(sizes), found.x)
            found = minimize(stiffness, sizes, jac="3-point", options={"gtol": 1e-9})
            return np.asarray(np.clip(found.x, *SIZES))

        return self.space.comm.decide(search)

    def relax(
        self, mu: float | None = None, resize: bool = False, near: Bulk | None = None
    ) -> Bulk:
        """The phase at zero mean, or at `mu` with its mean free.

        With `resize` the cell is scaled until it is free of stress. `near` is a start.
        """
        sizes = np.resize(near.sizes if near and resize else 1.0, self.space.box.dim)
        energy, point = self._energy(mu, sizes), None
        if near is not None and near.exists:
            start = self.space.with_mean(near.x, 0.0 if mu is None else near.mean)
            point = self._minimise(energy, start)
        if point is None or not self._exists(energy, point.x):
            point = self._start(energy)
        if resize and self._exists(energy, point.x):
            for _ in range(ROUNDS):
                before, sizes = sizes, self._best_sizes(point.x, sizes)
                energy, change = self._energy(mu, sizes), float(np.abs(sizes - before).max())
                point = self._minimise(energy, point.x, max(LOOSE * change, TOLERANCE))
                if change < SIZE_TOLERANCE or not self.space.modulation(point.x):
                    break
        own = energy.chemical_potential(point.x) if mu is None else mu
        mean = self.space.mean(point.x)
        name = RUNS_AWAY if has_run_away(energy, point) else self._name(energy, point.x)
        sizes = sizes[: len(self.phase.basis)]
        return Bulk(
            point.x, point.energy, point.residual, mean, own, sizes, name, name == self.phase.name
        )

    def waves(self, bulk: Bulk) -> Waves:
        indices, values = self.space.peaks(bulk.x, self.space.box.points)
        return Waves(indices[: len(self.phase.basis)].T, values, bulk.mean)
