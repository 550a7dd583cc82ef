"""A bulk phase in its own cell: its energy, its best size and its stability.

The cell's reciprocal basis is the phase's own. For a quasicrystal that has more vectors than the
plane has dimensions, which is the projection method: a periodic grid in four dimensions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from npss_mpi.arrays import Array
from npss_mpi.models.landau import Landau
from npss_mpi.models.model import Model
from npss_mpi.models.naming import FAINT
from npss_mpi.models.phases import Phase
from npss_mpi.parallel.team import Team
from npss_mpi.solvers.bulk import relax_waves
from npss_mpi.solvers.minimise import minimise
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

POINTS_PER_WAVE = 14
TOLERANCE = 1e-9
BLOCH_WAVES = 60


@dataclass
class Bulk:
    x: Array
    energy: float
    residual: float
    size: float  # the cell's side over its ideal one


def cell_space(phase: Phase, wavenumber: float, team: Team, points: int | None = None) -> Space:
    """A grid on the phase's cell, with `points` along each edge. Lamellae get a dummy axis."""
    lengths = np.linalg.norm(phase.basis, axis=1)
    shape = [points or 2 * int(np.ceil(POINTS_PER_WAVE / 2 / length)) for length in lengths]
    basis = phase.basis.T
    if len(shape) == 1:
        shape, basis = [*shape, max(4, 2 * team.size)], np.hstack([basis, [[0.0], [4.0]]])
    return Space(Box(tuple(shape), wavenumber * basis), team, exchange="packed")


def _resized(model: Model, size: float) -> Model:
    return replace(
        model, symbol=lambda k2: model.symbol(k2 / size**2), wavenumber=model.wavenumber * size
    )


def relax_cell(model: Model, phase: Phase, space: Space, resize: bool = True) -> Bulk:
    """Relax the phase; with `resize`, in turn with the best uniform scaling of its cell."""
    indices = np.pad(phase.modes, ((0, 0), (0, space.box.dim - len(phase.basis)))).T
    energy, size = Landau(model, space), 1.0
    point = energy.at(relax_waves(energy, indices, phase.amplitudes.astype(complex), TOLERANCE))
    squares = space.per_mode(space.box.k_squared)
    for _ in range(10 if resize and space.norm(point.x) > FAINT else 0):
        power = np.abs(point.x.view(complex)) ** 2

        def stiffness(size: float, power: Array = power) -> float:
            return space.dot(power, model.symbol(squares / size**2))

        before = size
        size = minimize_scalar(stiffness, bounds=(0.8, 1.25), options={"xatol": 1e-8}).x
        energy = Landau(_resized(model, size), space, energy.scale)
        point = minimise(energy, point.x, TOLERANCE, budget=1000)
        if abs(size - before) < 1e-5:
            break
    return Bulk(point.x, point.energy, point.residual, float(size))


def disorder_curvature(model: Model) -> float:
    """The lowest eigenvalue of the disordered phase in infinite space."""
    return float(model.symbol(model.shells() ** 2).min() + model.d2f(np.zeros(1))[0])


def lowest_curvature(model: Model, space: Space, bulk: Bulk, dim: int) -> float:
    """An upper bound on the phase's lowest eigenvalue in infinite space of `dim` dimensions.

    By Bloch's theorem the Hessian couples a wave k only to the waves k + G. The small matrices are
    solved for k all over the shells where D is least, then around the softest found.
    """
    values = model.d2f(space.to_grid(bulk.x))
    mean, field = float(space.team.sum(values.sum())) / space.box.points, space.from_grid(values)
    peaks, coefficients = space.peaks(field, 400)
    table = np.zeros([4 * np.abs(row).max(initial=0) + 1 for row in peaks], complex)
    table[tuple(peaks)], table[tuple(-peaks)] = coefficients, coefficients.conj()
    table.flat[0] = mean
    lattice = np.hstack([np.zeros((len(peaks), 1), int), peaks[:, :150], -peaks[:, :150]]).T
    basis = np.pad(space.box.basis, ((0, dim - len(space.box.basis)), (0, 0)))
    vectors = lattice @ basis.T / bulk.size

    def lowest(waves: Array) -> Array:
        heights = model.symbol(np.maximum(((waves[:, None] + vectors) ** 2).sum(axis=2), 1e-12))
        chosen = np.argsort(heights, axis=1)[:, :BLOCH_WAVES]
        matrices = table[
            tuple(np.moveaxis(lattice[chosen][:, :, None] - lattice[chosen][:, None], 3, 0))
        ]
        matrices += np.take_along_axis(heights, chosen, 1)[:, None] * np.eye(chosen.shape[1])
        return np.asarray(np.linalg.eigvalsh(matrices)[:, 0])

    def search() -> float:
        random, radii = np.random.default_rng(0), model.shells()
        waves = random.normal(size=(80 * (dim - 1) ** 2, dim))
        waves *= (np.resize(radii, len(waves)) / np.linalg.norm(waves, axis=1))[:, None]
        found = lowest(waves)
        # Sound waves are always soft. Starts spread over the softest fifth keep them from crowding
        # out a shallow instability elsewhere.
        order = np.argsort(found)[: len(found) // 5 : dim - 1]
        waves, found = waves[order], found[order]
        for reach in np.geomspace(0.08, 0.005, 12):
            trials = waves + reach * model.wavenumber * random.normal(size=waves.shape)
            heights = lowest(trials)
            waves = np.where((heights < found)[:, None], trials, waves)
            found = np.minimum(heights, found)
        return float(found.min())

    return space.team.decide(search)
