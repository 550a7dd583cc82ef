"""The lattice behind a set of waves, and the rings that a quasicrystal needs of a model.

A quasicrystal's waves are whole combinations of more basis vectors than space has dimensions. A box
rounds each of those to one of its own modes, which gives the approximant that it holds.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.structure.phases import Phase

#: A wave is a combination of others if it is so within this share, as with three digits.
SAME_WAVE = 2e-3
#: Such combinations have whole factors up to this, of up to this many basis vectors.
GREATEST_FACTOR, MOST_VECTORS = 2, 6
#: With fewer vectors than this, larger factors can be told from chance too.
FEW_VECTORS, FACTOR_OF_FEW = 4, 6
#: A model has a ring if its waves are soft within this share of it.
ON_RING = 0.03


def _combination(basis: Array, wave: Array) -> Array | None:
    """Return the least whole factors that make the wave of the basis' rows, if there are any."""
    most = FACTOR_OF_FEW if len(basis) < FEW_VECTORS else GREATEST_FACTOR
    factors = np.array(list(product(range(-most, most + 1), repeat=len(basis))))
    misses = np.linalg.norm(factors @ basis - wave, axis=1)
    fitting = factors[misses < SAME_WAVE * np.linalg.norm(wave)]
    return fitting[np.abs(fitting).sum(axis=1).argmin()] if len(fitting) else None


def _with_wave(basis: Array, wave: Array) -> Array:
    """Return a basis that also makes this wave."""
    for multiple in (1, 2, 3):
        factors = _combination(basis, multiple * wave)
        if factors is not None and multiple == 1:
            return basis
        if factors is not None and (np.abs(factors) == 1).any():  # it stands in for that vector
            return np.vstack([np.delete(basis, np.argmax(np.abs(factors) == 1), axis=0), wave])
    return np.vstack([basis, wave])


def lattice_of_waves(waves: Array) -> tuple[Array, Array] | None:
    """Return a basis, and the whole numbers `modes` for which `modes @ basis` are these waves.

    The result is None if that takes too many vectors, or factors that are too large.
    """
    first, *others = waves[np.argsort(np.linalg.norm(waves, axis=1).round(3), kind="stable")]
    basis = first[None]
    for wave in others:
        basis = _with_wave(basis, wave)
        if len(basis) > MOST_VECTORS:
            return None
    found = [_combination(basis, wave) for wave in waves]
    if any(factors is None for factors in found):
        return None
    modes = np.array(found)
    return np.linalg.lstsq(modes, waves)[0], modes


def ratio_of_rings(phase: Phase) -> float:
    """Return the length of the phase's longest wavevectors over that of its shortest."""
    lengths = np.linalg.norm(phase.wavevectors, axis=1)
    return float(lengths.max() / lengths.min())


def on_rings(phase: Phase, shells: Array) -> Phase | None:
    """Return a quasicrystal at the scale at which its two rings are among the `shells`, or None.

    Those are in units of the model's wavenumber, which is taken as the inner ring if it can be.
    """
    for inner in sorted(shells, key=lambda shell: abs(shell - 1)):
        if np.abs(shells / (inner * ratio_of_rings(phase)) - 1).min() < ON_RING:
            return replace(phase, basis=inner * phase.basis)
    return None


def turning_step(phase: Phase) -> float:
    """Return half the least angle between two of a plane phase's shortest waves, in degrees.

    Each multiple of it takes a wave, or the line between two, to where one of those was.
    """
    waves = phase.wavevectors
    lengths = np.linalg.norm(waves, axis=1)
    x, y = waves[lengths < (1 + ON_RING) * lengths.min()].T
    angles = np.sort(np.degrees(np.arctan2(y, x)) % 180)
    return float(np.diff(angles, append=angles[0] + 180).min().round(2) / 2)
