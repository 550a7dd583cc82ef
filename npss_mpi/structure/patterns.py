"""Naming a field by its diffraction pattern, in any orientation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.scales import Scales
from npss_mpi.spectral.space import Space
from npss_mpi.structure.phases import DISORDERED, Phase
from npss_mpi.structure.rotations import best_rotations

UNKNOWN = "unknown"
#: Modes within this distance, in units of the wavenumber, are one broadened peak.
PEAK_WIDTH = 0.2
#: Up to this many waves must all be there, and hold this share of the power.
FEW, MOST = 6, 0.6
#: More must hold this share, each within the second number of wavenumbers of its
#: place, and their amplitudes must have the third number as their correlation.
HALF, STRAINED, MATCHED = 0.5, 0.15, 0.8
#: A field that varies by less than this many amplitude scales is uniform.
FAINT = 1e-5
#: A phase is perfect if single modes hold this share of its peaks.
SHARP = 0.998
#: A field whose simple phase holds this share of its power is no packing.
NEARLY_ALL = 0.92
#: A packing's waves may be off by about this many wavenumbers, and their amplitudes must have this
#: correlation with the field's. If it is perfect, they have the third.
MISPLACED, ALIKE, SAME = 0.06, 0.7, 0.88
#: Peaks with under this share of the strongest one's power are not compared.
FAINT_PEAK = 0.01


@dataclass(frozen=True)
class Pattern:
    phase: str
    perfect: bool
    #: The phase as it is rotated and strained here.
    fitted: Phase | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return self.phase if self.perfect or self.phase == UNKNOWN else f"{self.phase} with defects"


def clustered_peaks(wavevectors: Array, power: Array, width: float, most: int) -> tuple[Array, ...]:
    """Return each cluster's centre, its power, and that of its strongest mode.

    The strongest cluster comes first.
    """
    found: list[tuple[float, ...]] = []
    while len(power) and len(found) < most:
        side = np.where(wavevectors @ wavevectors[0] < 0, -1, 1)[:, None] * wavevectors
        near = np.linalg.norm(side - wavevectors[0], axis=1) < width
        found.append((power[near].sum(), power[0], *np.average(side[near], 0, power[near])))
        wavevectors = wavevectors[~near]
        power = power[~near]
    table = np.array(sorted(found, reverse=True))
    return table[:, 2:], table[:, 0], table[:, 1]


def _shape(wavevectors: Array) -> Array:
    """Return invariants of a set of ±wavevectors under rotation and scaling."""
    gram = wavevectors @ wavevectors.T
    return np.sort(np.abs(gram).ravel() / np.mean(np.diag(gram)))


def _overlay(
    phase: Phase, centres: Array, powers: Array, width: float
) -> tuple[float, Array, Phase]:
    """Lay the phase's waves over the peaks, in the best orientation.

    Return the correlation of their amplitudes, the power that each wave has found, and the phase
    strained so as to lie on those peaks.
    """
    weights = np.abs(phase.amplitudes) / np.linalg.norm(phase.amplitudes)
    ours = np.average(np.linalg.norm(phase.wavevectors, axis=1), weights=weights**2)
    theirs = np.average(np.linalg.norm(centres, axis=1), weights=powers)
    phase = replace(phase, basis=phase.basis * theirs / ours)
    likeness, rotation = best_rotations(
        phase.wavevectors, weights, centres, np.sqrt(powers), width
    )[0]
    phase = phase.rotated(rotation)
    misses = np.vstack([centres, -centres]) - phase.wavevectors[:, None]
    nearest = np.linalg.norm(misses, axis=2).argmin(axis=1)
    misses = misses[range(len(nearest)), nearest]
    near = np.linalg.norm(misses, axis=1) < 2 * width
    strain = np.linalg.lstsq(phase.modes * near[:, None], misses)[0]
    return likeness, np.tile(powers, 2)[nearest] * near, replace(phase, basis=phase.basis + strain)


def _borne_out(phase: Phase, centres: Array, powers: Array) -> Phase | None:
    """Return the phase fitted to these peaks, or None if it is not truly there.

    The peaks have about the angles of its waves. But so do other orders: `_shape` alone would take
    a faulty gyroid or a glass for A15, and two sets of hexagons for a lamellar quasicrystal.
    """
    _, found, fitted = _overlay(phase, centres, powers, STRAINED / 2)
    if len(centres) <= FEW:
        return fitted if found.all() and powers.sum() > MOST else None
    weights = np.abs(phase.amplitudes) / np.linalg.norm(phase.amplitudes)
    return (
        fitted if found.sum() > HALF and weights @ np.sqrt(found / powers.sum()) > MATCHED else None
    )


def _name_simple(
    wavevectors: Array, power: Array, phases: list[Phase], sharp: float
) -> tuple[Pattern, float]:
    """Return the richest phase whose waves are the strong peaks, and their share of the power."""
    centres, powers, tops = clustered_peaks(wavevectors, power, PEAK_WIDTH, 60)
    for phase in sorted(phases, key=lambda p: -len(p.modes)):
        n = len(phase.modes)
        if n > len(powers):
            continue
        contrast = (np.abs(phase.amplitudes).min() / np.abs(phase.amplitudes).max()) ** 2
        has_enough_peaks = powers[n - 1] > 0.04 * contrast * powers[0]
        has_no_more = n == len(powers) or powers[n] < 0.5 * powers[0]
        has_its_angles = np.abs(_shape(centres[:n]) - _shape(phase.wavevectors)).max() < 0.15
        if not (has_enough_peaks and has_no_more and has_its_angles):
            continue
        fitted = _borne_out(phase, centres[:n], powers[:n])
        if fitted:
            share = float(powers[:n].sum())
            return Pattern(phase.name, bool(tops[:n].sum() > sharp * share), fitted), share
    return Pattern(UNKNOWN, False), 0.0


def _name_packing(wavevectors: Array, power: Array, phases: list[Phase], sharp: float) -> Pattern:
    """Return the packing whose diffraction pattern is most like the field's, if any is.

    A large cell has too many waves to count off, so its pattern is laid over the field's.
    """
    if not phases:
        return Pattern(UNKNOWN, False)
    centres, powers, tops = clustered_peaks(wavevectors, power, PEAK_WIDTH / 2, 100)

    strong = powers > FAINT_PEAK * powers[0]

    overlays = (_overlay(phase, centres[strong], powers[strong], MISPLACED) for phase in phases)
    best, _, fitted = max(overlays, key=lambda overlay: overlay[0])
    if best < ALIKE:
        return Pattern(UNKNOWN, False)
    return Pattern(fitted.name, bool(best > SAME and tops.sum() > sharp * powers.sum()), fitted)


def name_pattern(
    space: Space, x: Array, scales: Scales, phases: Sequence[Phase], sharp: float = SHARP
) -> Pattern:
    """Return which of the `phases` the field is.

    It is perfect if single modes hold a `sharp` share of its peaks.
    """
    phases = [phase for phase in phases if phase.dim == len(space.box.basis)]
    first = _name_field(space.scalar, space.first(x), scales, phases, sharp)
    if not space.fields[1:]:
        return first
    # A phase may have some of its waves in one field, and some in another.
    amplitudes = space.scalar.zeros()
    amplitudes[::2] = np.sqrt(space.power(space.with_mean(x, 0.0)))
    whole = _name_field(space.scalar, amplitudes, scales, phases, sharp)
    waves = [len(pattern.fitted.modes) if pattern.fitted else 0 for pattern in (first, whole)]
    return whole if waves[1] > waves[0] or first.phase == DISORDERED else first


def _name_field(
    space: Space, x: Array, scales: Scales, phases: list[Phase], sharp: float
) -> Pattern:
    total = space.modulation(x) ** 2
    wavenumber = scales.wavenumber
    if total < (FAINT * scales.amplitude) ** 2:
        return Pattern(DISORDERED, True)
    indices, values = space.peaks(x, 2000)
    if not indices.size:
        return Pattern(UNKNOWN, False)
    power = 2 * np.abs(values) ** 2
    wavevectors = (space.box.basis @ indices).T / wavenumber
    simple, share = _name_simple(
        wavevectors, power / total, [p for p in phases if not p.by_sites], sharp
    )
    if simple.perfect and share > NEARLY_ALL:
        return simple
    # The strongest waves of a large cell can pass for those of a small one, as sigma's for A15's.
    packing = _name_packing(wavevectors, power / total, [p for p in phases if p.by_sites], sharp)
    return simple if packing.phase == UNKNOWN else packing
