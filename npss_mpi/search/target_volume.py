"""How much of the target a state has, and a spring that constrains that volume.

The volume is the power of u − parent near the Bragg peaks that the target has and the parent lacks:

    A(u) = Σ_k W(k) |û(k) − p̂(k)|²,  with W a Gaussian around each such peak.

Neither a phonon of the parent nor a slide of the nucleus changes it. So a nucleus on the spring can
only change its shape, and is a minimum of E + ½ K (A − V)².
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.multilevel.levels import strong_modes
from npss_mpi.physics.energy import Energy, Modified
from npss_mpi.physics.system import System
from npss_mpi.spectral.space import Space

#: The Gaussians' width in wavenumbers. It must cover the peaks of a nucleus two periods wide.
PEAK_WIDTH = 0.25
#: They end at this many widths, which is at most the distance to the parent's nearest peak.
PEAK_REACH = 3.0
#: A peak of the target is new if it lies this many wavenumbers from all of the parent's.
NEW_PEAK = 0.4
#: K V² over the barrier. The energy's own curvature at the top is −2/3 in these units.
STIFFNESS = 20.0


@dataclass
class NewPeaks:
    """The target's Bragg peaks that the parent lacks."""

    wavevectors: list[list[float]]  # both of each pair ±k
    width: float  # of W's Gaussians


def _peaks(space: Space, x: Array) -> Array:
    """Return the wavevectors ±k (columns) of a phase's strong waves."""
    half = space.box.basis @ strong_modes(space, x)
    return np.hstack([half, -half])


def new_peaks(system: System, parent: Array, target: Array) -> NewPeaks | None:
    """Return the peaks that the target has and the parent lacks, if both are ordered."""
    space, wavenumber = system.space, system.scales.wavenumber
    if not (space.modulation(parent) and space.modulation(target)):
        return None
    old, new = _peaks(space, parent), _peaks(space, target)
    gaps = np.linalg.norm(new[:, :, None] - old[:, None, :], axis=0).min(axis=1)
    is_new = gaps > NEW_PEAK * wavenumber
    if not is_new.any():
        return None
    width = min(PEAK_WIDTH * wavenumber, gaps[is_new].min() / PEAK_REACH)
    return NewPeaks(new[:, is_new].T.tolist(), float(width))


class TargetVolume:
    """A(u) on one space. It touches only the `entries` of a vector at which W is not zero."""

    def __init__(self, space: Space, parent: Array, peaks: NewPeaks) -> None:
        centres = np.array(peaks.wavevectors)
        reach = PEAK_REACH * peaks.width
        furthest = np.linalg.norm(centres, axis=1).max() + reach
        near = np.flatnonzero(space.per_mode(lambda m: space.box.k_squared(m) < furthest**2, bool))
        k = space.box.basis @ space.modes.indices[:, near]
        squares = reduce(np.minimum, (np.square(k.T - centre).sum(axis=1) for centre in centres))
        weights = np.exp(-squares / (2 * peaks.width**2)) - np.exp(-(PEAK_REACH**2) / 2)
        #: Among the complex entries of the first field.
        self.entries = near[weights > 0]
        self._space = space
        self._weights = weights[weights > 0]
        self._parent = complex_view(parent)[self.entries]

    def with_gradient(self, x: Array) -> tuple[float, Array]:
        """Return A, and its gradient at the `entries`."""
        change = complex_view(x)[self.entries] - self._parent
        weighted = self._weights * change
        return float(self._space.comm.sum(np.vdot(change, weighted).real)), 2 * weighted

    def of(self, x: Array) -> float:
        return self.with_gradient(x)[0]

    def gradient(self, x: Array) -> Array:
        vector = self._space.zeros()
        complex_view(vector)[self.entries] = self.with_gradient(x)[1]
        return vector


class Spring(Modified):
    """E + ½ K (A − V)², with V = `wanted`. `barrier` is an estimate, which sets K."""

    def __init__(self, energy: Energy, volume: TargetVolume, wanted: float, barrier: float) -> None:
        super().__init__(energy)
        self._volume, self._wanted = volume, wanted
        self._stiffness = STIFFNESS * barrier / wanted**2

    def evaluate(self, x: Array, gradient: Array) -> float:
        share = self._energy.evaluate(x, gradient)
        volume, rise = self._volume.with_gradient(x)
        stretch = volume - self._wanted
        complex_view(gradient)[self._volume.entries] += self._stiffness * stretch * rise
        return share + self._stiffness * stretch**2 / 2 / self.space.comm.size

    def stored_energy(self, volume: float) -> float:
        """Return ½ K (A − V)², for a state of this volume A."""
        return self._stiffness * (volume - self._wanted) ** 2 / 2

    def slope(self, volume: float) -> float:
        """Return dE/d ln A along the minima, which is what the spring's force balances."""
        return self._stiffness * (self._wanted - volume) * volume
