"""Stripes or hexagons with a defect built in, as a start for their relaxation.

In three dimensions the phase and its defect are the same in every plane of constant z.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from npss_mpi.arrays import Array
from npss_mpi.bulk.cell import Waves
from npss_mpi.errors import InputError
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.positions import coordinates, offsets
from npss_mpi.spectral.space import Space
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.placement import rotation_matrix
from npss_mpi.words import listed

#: The phase is summed wave by wave, so those under this share of the strongest are left out.
FAINTEST_WAVE = 0.01
#: A dislocation's core and a grain boundary are about this many periods wide.
CORE = 0.15
#: A pair may span this share of the box.
WIDEST_PAIR = 0.6
#: A box holds two grains if it strains them by no more than this along their boundaries.
GRAIN_STRAIN = 0.04
#: Their angle may differ by this share from the one that is asked for.
OTHER_ANGLE = 0.35


def spanned_by_its_waves(phase: Phase) -> Phase:
    """Return the same stripes or hexagons, with their first waves as their basis."""
    count = min(len(phase.modes), 2)
    basis = phase.wavevectors[:count]
    modes = np.rint(phase.wavevectors @ np.linalg.pinv(basis)).astype(np.int64)
    return replace(phase, basis=basis, modes=modes)


def _summed(space: Space, waves: Waves, angles: Sequence[Array], core: Array | float = 1) -> Array:
    """Return the grid values of the phase whose basis waves have these local phase `angles`.

    The waves that contain the first of those are multiplied by the `core`.
    """
    values = np.zeros((len(waves.coefficients), *extent(space.block)))
    sizes = np.linalg.norm(waves.coefficients, axis=0)
    for number in np.flatnonzero(sizes > FAINTEST_WAVE * sizes[0]):
        mode = waves.modes[number]
        wave = np.exp(1j * sum(m * angle for m, angle in zip(mode, angles, strict=True)))
        wave = wave * core if mode[0] else wave
        for field, coefficient in zip(values, waves.coefficients[:, number], strict=True):
            field += 2 * (coefficient * wave).real
    return values


def _vector(space: Space, values: Array, waves: Waves) -> Array:
    parts = [space.scalar.from_grid(field) for field in values]
    return space.with_mean(np.concatenate(parts), waves.mean)


def _angles(basis: Array, position: list[Array]) -> list[Array]:
    return [np.asarray(sum(k * x for k, x in zip(row, position, strict=True))) for row in basis]


def dislocation_pair(
    space: Space, basis: Array, waves: Waves, separation: Sequence[float], crest: Array
) -> Array:
    """Return the phase, with its first wave wound by ±2π about two points.

    `basis` has the true wavevectors that the box gives it. The points lie on either side of the
    site `crest`, at which the perfect phase has the origin of its `waves`.
    """
    box = space.box
    wavenumber = float(np.linalg.norm(basis[0]))
    period = 2 * np.pi / wavenumber
    across = complex(*basis[0, :2]) / wavenumber
    half = period / 2 * across * complex(*separation)
    reach = np.abs(np.array([half.real, half.imag]) @ box.basis[:2, :2]) / (2 * np.pi)
    if reach.max() > WIDEST_PAIR / 2:
        raise InputError(
            f"defect.separation = {list(separation)} spans {2 * reach.max():.0%} of the box, and "
            f"may span {WIDEST_PAIR:.0%}. Use a larger domain.L."
        )
    position = coordinates(space, crest, axes=[0, 1])
    z = position[0] + 1j * position[1]
    winding = np.angle((z - half) * np.conj(z + half))
    # It jumps by 2π between the two points, and must be whole there. It fades toward the faces.
    for offset, inner in zip(offsets(space, crest), reach, strict=False):
        winding = (
            winding * np.cos(np.pi * np.clip((abs(offset) - inner) / (1 - 2 * inner), 0, 1)) ** 2
        )
    core = np.tanh(abs(z - half) / (CORE * period)) * np.tanh(abs(z + half) / (CORE * period))
    angles = _angles(basis, position)
    return _vector(space, _summed(space, waves, [angles[0] + winding, *angles[1:]], core), waves)


def _grain(basis: Array, edge: Array, degrees: float) -> tuple[float, float, Array]:
    """Return the nearest turn that repeats along the `edge`, its strain, and the turned basis."""

    def turned(angle: float) -> Array:
        return np.hstack([basis[:, :2] @ rotation_matrix([angle], 2).T, basis[:, 2:]])

    whole = np.rint(turned(degrees) @ edge)
    fit = minimize_scalar(
        lambda angle: np.sum((turned(angle) @ edge - whole) ** 2),
        bounds=(degrees - 15, degrees + 15),
    )
    misfit = np.outer(whole - turned(fit.x) @ edge, edge / (edge @ edge))
    strain = np.linalg.norm(misfit, axis=1).max() / np.linalg.norm(basis[0])
    return float(fit.x), float(strain), turned(fit.x) + misfit


class Bicrystal:
    """Two grains, turned by half the `angle` to either side, between two straight boundaries.

    Those lie along the edge of the box that is most nearly along the first wave's planes. `basis`
    has the phase's true wavevectors.
    """

    def __init__(self, box: Box, phase: Phase, basis: Array, asked: float) -> None:
        self._normal = int(np.argmax(np.abs(box.edges[:2] @ basis[0]) / box.lengths[:2]))
        edge = box.edges[1 - self._normal]
        widest = 180 / len(phase.modes)  # a turn by this leaves the phase as it is
        held = {}
        for half in np.arange(0.25, widest / 2, 0.25):
            (left, first, one), (right, second, other) = (
                _grain(basis, edge, sign * half) for sign in (1, -1)
            )
            if max(first, second) <= GRAIN_STRAIN and 1 < left - right < widest - 1:
                held[round(left - right, 1)] = one, other
        #: The angle between the grains that the box holds.
        self.angle = min(held, key=lambda angle: abs(angle - asked), default=np.inf)
        if abs(self.angle - asked) > OTHER_ANGLE * asked:
            nearest = sorted(sorted(held, key=lambda angle: abs(angle - asked))[:4])
            choices = f"It holds {listed([f'{a:g}' for a in nearest])}. " if held else ""
            raise InputError(
                f"This box holds no two grains of {phase.name} near defect.angle = {asked:g}. "
                f"{choices}A longer one holds more."
            )
        self._bases = held[self.angle]

    def field(self, space: Space, waves: Waves) -> Array:
        middle = np.full(space.box.dim, 0.5)
        face = np.where(np.arange(len(middle)) == self._normal, 0.0, middle)
        inner, outer = (
            _summed(space, waves, _angles(basis, coordinates(space, centre, axes=[0, 1])))
            for basis, centre in zip(self._bases, (middle, face), strict=True)
        )
        periods = space.box.lengths[self._normal] * np.linalg.norm(self._bases[0][0])
        depth = (0.25 - np.abs(offsets(space, middle)[self._normal])) * periods
        return _vector(space, outer + (inner - outer) * (1 + np.tanh(depth / CORE)) / 2, waves)
