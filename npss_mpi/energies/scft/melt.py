"""A melt of block copolymers apart from any grid: the `Theory` of self-consistent fields."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize_scalar

from npss_mpi.arrays import Array, PerField
from npss_mpi.energies.scft.chain import Chain
from npss_mpi.energies.scft.pressure import KEPT
from npss_mpi.energies.scft.series import series_for
from npss_mpi.energies.scft.system import SelfConsistentField
from npss_mpi.physics.capabilities import StressedCells
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.scales import Scales
from npss_mpi.physics.theory import Ring, Theory, Uniform
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

#: The structure factor's peak is sought among these wavenumbers.
WAVENUMBERS = np.geomspace(0.05, 200, 400)
#: Above the spinodal, chains stretch, and a period grows about as this power of χN. That is only a
#: first guess, since every cell is relaxed.
STRETCHING = 1 / 3
#: From this χN on, a period over an interface's width grows about as this power of χN.
WEAK_CHI_N, SHARPENING = 14, 2 / 3
#: Waves under this share of the peak's wavenumber count as if they were at it.
LONGEST_WAVE = 1e-3
#: The amplitude scale, over that of pure domains. Leibler's quartic term gives about this.
AMPLITUDE = 0.4


@dataclass(frozen=True)
class Melt(Theory, StressedCells):
    """Its energies are in k_BT per chain, above the uniform melt's. Its lengths are in Rg."""

    chain: Chain
    chi_n: float
    given_wavenumber: float | None = None

    is_costly: ClassVar[bool] = True
    has_reservoir: ClassVar[bool] = False

    def system(self, space: Space) -> SelfConsistentField:
        return SelfConsistentField(self, space)

    @cached_property
    def peak(self) -> float:
        """The wavenumber k* at which the uniform melt's structure factor is greatest."""
        structure = self.chain.ideal_structure_factor
        best = int(np.clip(np.argmax(structure(WAVENUMBERS**2)), 1, len(WAVENUMBERS) - 2))
        bounds = WAVENUMBERS[[best - 1, best + 1]]
        found = minimize_scalar(lambda k: -structure(k**2), bounds=bounds, options={"xatol": 1e-9})
        return float(f"{found.x:.7g}")

    @cached_property
    def spinodal(self) -> float:
        """The χN above which the uniform melt is unstable."""
        return float(0.5 / self.chain.ideal_structure_factor(np.array(self.peak**2)))

    @property
    def wavenumber(self) -> float:  # type: ignore[override]
        guess = self.peak * min(self.spinodal / self.chi_n, 1.0) ** STRETCHING
        return self.given_wavenumber or guess

    def at_wavenumber(self, wavenumber: float) -> "Melt":
        return replace(self, given_wavenumber=wavenumber)

    @cached_property
    def scales(self) -> Scales:
        """The curvature is the c for which 1/S₀ rises as c (1 − k²/k*²)² around its minimum."""
        step = 0.01
        k2 = self.peak**2 * np.array([1 - step, 1, 1 + step])
        curvature = np.diff(1 / self.chain.ideal_structure_factor(k2), 2)[0] / (2 * step**2)
        amplitude = AMPLITUDE * np.sqrt(self.chain.f * (1 - self.chain.f))
        return Scales(self.wavenumber, float(f"{curvature:.2g}"), float(f"{amplitude:.2g}"))

    def inverse_structure_factor(self, k: Array) -> Array:
        """Return Leibler's 1/S = 1/S₀ − 2χN, times 2χN S₀.

        That positive factor is 1 at the spinodal. It is there because the unknown is a field, and
        the density only where that is self-consistent.
        """
        ideal = self.chain.ideal_structure_factor((k * k).sum(axis=0))
        return np.asarray(2 * self.chi_n * (1 - 2 * self.chi_n * ideal))[None, None]

    def stiffness(self, k2: Array) -> Array:
        """Return roughly how much more these waves cost than the cheapest, in any phase."""
        ideal = self.chain.ideal_structure_factor(k2 * (self.peak / self.wavenumber) ** 2)
        return np.asarray(2 * self.chi_n * np.abs(1 - 2 * self.spinodal * ideal))

    def density_stiffness(self, k2: Array) -> Array:
        """Return the same for waves of the density, which is Leibler's 1/S₀ less its minimum."""
        k2 = np.maximum(k2 * (self.peak / self.wavenumber) ** 2, (LONGEST_WAVE * self.peak) ** 2)
        return np.asarray(1 / self.chain.ideal_structure_factor(k2) - 2 * self.spinodal)

    @property
    def always_conserved(self) -> list[bool]:
        return [True]

    @property
    def is_bounded(self) -> bool:
        return True

    @cached_property
    def shells(self) -> Array:
        return np.array([self.wavenumber])

    def other_rings(self) -> list[Ring]:
        """Return the further peaks of the structure factor, which a multiblock may have."""
        return Theory.other_rings(self.at_wavenumber(self.peak))

    def uniform_mu(self, mean: PerField) -> PerField:
        return 0.0

    def uniform_states(self, ensemble: Ensemble) -> list[Uniform]:
        return [Uniform(0.0, 0.0)]

    def uniform_curvature(self, mean: PerField) -> float:
        return 2 * self.chi_n * (1 - self.chi_n / self.spinodal)

    def evaluation_cost(self, box: Box) -> tuple[int, int]:
        greatest_k2 = np.sum((np.array(box.shape) / 2 / box.lengths) ** 2)
        terms = 0
        combinations = 0
        for block in self.chain.blocks:
            width = self.chain.diffusivity(block.kind) * greatest_k2 + self.chi_n
            series = series_for(block.length * width / 2)
            terms += 2 * series.length
            combinations += 2 * len(series.combinations)
        # A Hessian keeps its propagators while a gradient has its own.
        return terms, 2 * (terms + combinations) + 2 * KEPT

    @property
    def sharpness(self) -> float:
        return float(max(self.chi_n / WEAK_CHI_N, 1.0) ** SHARPENING)

    def where_phases_exist(self) -> str:
        return (
            f"The uniform melt's spinodal is at model.chiN = {self.spinodal:.4g}. It is metastable "
            "only below that, and ordered phases exist only from a little below it on."
        )

    def digest(self, space: Space | None = None) -> list[float]:
        blocks = [number for block in self.chain.blocks for number in (block.kind, block.length)]
        return [self.chi_n, self.chain.asymmetry, *blocks]
