"""Relaxing a phase from its plane waves."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.landau import Landau
from npss_mpi.models.model import Model
from npss_mpi.parallel.team import Team
from npss_mpi.solvers.minimise import minimise
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space


def scaled_seed(energy: Landau, indices: Array, coefficients: Array) -> Array:
    """The waves at the amplitude, of either sign, that the model prefers.

    That is the lowest minimum of the energy along them, zero aside. Where there is none,
    harmonics may yet hold the phase up, so it is the amplitude at which the energy rises least.
    """
    space, model = energy.space, energy.model
    x = space.from_modes(indices, coefficients)
    x /= space.norm(x)
    values = space.to_grid(x)
    top = float(space.team.max(np.abs(values).max()))
    counts, edges = np.histogram(values, 1000, (-top, top))
    weights = space.team.sum(counts) / space.box.points
    levels = (edges[1:] + edges[:-1]) / 2
    levels -= weights @ levels
    stiffness = space.dot(x, energy.symbol * x)
    amplitudes = np.outer([1, -1], np.geomspace(1e-3, 100, 400))
    with np.errstate(all="ignore"):
        local = model.f(amplitudes[..., None] * levels) @ weights - model.f(np.zeros(1))
    heights = np.nan_to_num(stiffness * amplitudes**2 / 2 + local, nan=np.inf)
    inner = heights[:, 1:-1]
    dips = (inner < heights[:, :-2]) & (inner < heights[:, 2:])
    merit = np.where(dips, inner, np.inf) if dips.any() else inner / amplitudes[:, 1:-1] ** 2
    best = float(amplitudes[:, 1:-1].ravel()[np.argmin(merit)])
    x *= abs(best)
    if best < 0 and (flipped := energy.value(-x)) < energy.value(x) - 1e-6 * abs(flipped):
        x *= -1  # only if that is truly lower: the waves were placed to match the parent
    return x


def relax_waves(energy: Landau, indices: Array, coefficients: Array, tolerance: float) -> Array:
    x = scaled_seed(energy, indices, coefficients)
    energy.scale_to(x)
    return minimise(energy, x, tolerance, budget=1000).x


def relaxed_seed(energy: Landau, indices: Array, coefficients: Array) -> Array:
    """A start for the phase: relaxed in one small cell and tiled, if it repeats."""
    space, box = energy.space, energy.space.box
    shape = np.array(box.shape)
    repeats = np.gcd.reduce(indices, axis=1)
    repeats = np.where(repeats == 0, np.maximum(shape // 4, 1), repeats)
    cell = Box(tuple((-(-shape // repeats) + 1).tolist()), box.basis * repeats)
    if cell.points * 4 * space.team.size > box.points:
        return scaled_seed(energy, indices, coefficients)
    cells = space.team.decide(
        lambda: _relax_cell(energy.model, cell, indices // repeats[:, None], coefficients)
    )
    return space.from_modes(cells[0] * repeats[:, None], cells[1])


def _relax_cell(
    model: Model, cell: Box, indices: Array, coefficients: Array
) -> tuple[Array, Array]:
    space = Space(cell, Team(), engine="scipy")
    x = relax_waves(Landau(model, space), indices, coefficients, 1e-11)
    return space.modes.indices.astype(np.int64), x.view(complex) / np.sqrt(2)
