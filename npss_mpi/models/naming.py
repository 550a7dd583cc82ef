"""Naming a field by its diffraction pattern, in any orientation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.phases import DISORDERED, Phase
from npss_mpi.spectral.space import Space

UNKNOWN = "unknown"
#: Modes within this distance, in units of the wavenumber, are one broadened peak.
PEAK_WIDTH = 0.2
#: A field of a smaller root mean square is disordered.
FAINT = 1e-5


@dataclass(frozen=True)
class Pattern:
    phase: str
    perfect: bool

    def __str__(self) -> str:
        return self.phase if self.perfect or self.phase == UNKNOWN else f"{self.phase} with defects"


def _peaks(wavevectors: Array, power: Array, width: float) -> tuple[Array, Array, Array]:
    """Each cluster's centre, its power and that of its strongest mode; strongest first."""
    found: list[tuple[float, ...]] = []
    while len(power) and len(found) < 60:
        side = np.where(wavevectors @ wavevectors[0] < 0, -1, 1)[:, None] * wavevectors
        near = np.linalg.norm(side - wavevectors[0], axis=1) < width
        found.append((power[near].sum(), power[0], *np.average(side[near], 0, power[near])))
        wavevectors, power = wavevectors[~near], power[~near]
    table = np.array(sorted(found, reverse=True))
    return table[:, 2:], table[:, 0], table[:, 1]


def _shape(wavevectors: Array) -> Array:
    """Invariants of a set of ±wavevectors under rotation and scaling."""
    gram = wavevectors @ wavevectors.T
    return np.sort(np.abs(gram).ravel() / np.mean(np.diag(gram)))


def name_pattern(space: Space, x: Array, wavenumber: float, phases: Sequence[Phase]) -> Pattern:
    """The richest of `phases` whose waves are the field's strong peaks, and carry most of it."""
    total = space.dot(x, x)
    if total < FAINT**2:
        return Pattern(DISORDERED, True)
    indices, values = space.peaks(x, 2000)
    if not indices.size:
        return Pattern(UNKNOWN, False)
    power = 2 * np.abs(values) ** 2
    centres, powers, tops = _peaks((space.box.basis @ indices).T, power, PEAK_WIDTH * wavenumber)
    for phase in sorted(phases, key=lambda p: -len(p.modes)):
        n = len(phase.modes)
        if n > len(powers):
            continue
        contrast = (np.abs(phase.amplitudes).min() / np.abs(phase.amplitudes).max()) ** 2
        if (
            powers[:n].sum() > 0.6 * total
            and powers[n - 1] > 0.04 * contrast * powers[0]
            and np.abs(_shape(centres[:n]) - _shape(phase.wavevectors)).max() < 0.15
            and (n == len(powers) or powers[n] < 0.5 * powers[0])
        ):
            return Pattern(phase.name, bool(tops[:n].sum() > 0.998 * powers[:n].sum()))
    return Pattern(UNKNOWN, False)
