"""The user's grid, and a cheaper space on which most of the work is done.

Nearly all of a field lies in a small ball of wavevectors. The coarse level keeps only that ball, on
the smallest grid that carries it. Whatever is reported is finished on the fine level.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.landau import Landau
from npss_mpi.models.phonons import Phonons, find_bands
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.process_grid import fits
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space

#: The share of the energy that drives the transition which the coarse level may miss.
NEGLIGIBLE = 1e-3


class Levels:
    def __init__(self, fine: Landau, exchange: str = "auto") -> None:
        self.fine = self.coarse = fine
        self.exchange = exchange
        self._resampler: Resampler | None = None

    def energy(self, level: str) -> Landau:
        return self.coarse if level == "coarse" else self.fine

    def up(self, vectors: Array) -> Array:
        return vectors.copy() if self._resampler is None else self._resampler.up(vectors)

    def down(self, vectors: Array) -> Array:
        return vectors.copy() if self._resampler is None else self._resampler.down(vectors)

    def describe(self) -> dict[str, Any]:
        return {"shape": list(self.coarse.space.box.shape), "cutoff": self.coarse.space.cutoff}

    def use(self, shape: Sequence[int], cutoff: float | None) -> None:
        """Set the coarse level. A grid too small for the ranks gives way to the user's."""
        self._drop_coarse()
        if cutoff is None:
            return
        fine = self.fine.space
        grid = fine.layout.grid
        box = fine.box.regridded(shape) if fits(shape, grid) else fine.box
        chosen = {exchange.name for exchange in fine.layout.exchanges} - {"none"}
        exchange = chosen.pop() if len(chosen) == 1 and chosen != {"shared"} else self.exchange
        space = Space(box, fine.team, grid=grid, cutoff=cutoff, exchange=exchange)
        self.coarse = Landau(self.fine.model, space, self.fine.scale)
        self._resampler = Resampler(space, fine)

    def choose(self, phases: list[Array], energies: list[float], drive: float) -> None:
        """Pick the coarse level that keeps these phases' `energies` to a small share of `drive`."""
        space = self.fine.space
        box, allowed = space.box, NEGLIGIBLE * drive
        step = self.fine.model.wavenumber / 20
        shells = (np.sqrt(space.per_mode(box.k_squared)) / step).astype(np.int16)
        count = int(space.team.max(shells.max())) + 1
        reach, cutoff, longest = np.zeros(box.dim), 0.0, 0.0
        for x in phases:
            power = np.abs(x.view(complex)) ** 2
            spectrum = space.team.sum(np.bincount(shells, power * self.fine.symbol[::2] / 2, count))
            tail = np.cumsum(np.abs(spectrum[::-1]))[::-1]
            strong = strong_modes(space, x)
            reach = np.maximum(reach, np.abs(strong).max(axis=1))
            longest = max(longest, float(np.sqrt(box.k_squared(strong).max())))
            cutoff = max(cutoff, step * (np.count_nonzero(tail > allowed) + 2))
        outermost = float(self.fine.model.shells().max())
        if outermost > 1.1 * longest:  # a nucleus may use a shell that neither phase does
            longest, reach = outermost, outermost * box.lengths
        # It also broadens each peak, and forces the second harmonics of the strong ones.
        cutoff = max(cutoff, longest + 26 * step)
        # Four strong waves must not add up to the grid's own period, or the grid makes a phase.
        needed = np.maximum(2.1 * cutoff * box.lengths, 4.1 * reach)
        smaller = [min(fast_size(n), m) for n, m in zip(needed, box.shape, strict=True)]
        for shape in [smaller, box.shape] if np.prod(smaller) < 0.8 * box.points else [box.shape]:
            self.use(shape, cutoff)
            errors = [
                self.coarse.at(self.down(x)).energy - e
                for x, e in zip(phases, energies, strict=True)
            ]
            if max(np.abs(errors)) < 3 * allowed:
                return
        self._drop_coarse()

    def precondition_with(self, scale: float, null: Array | None = None) -> None:
        """Use the shift `scale`, and the sound waves of a phase with this coarse nullspace."""
        bands = None
        if null is not None and len(null):
            bands = find_bands(self.coarse.space, self.coarse.model, null, scale)
        for energy in dict.fromkeys((self.fine, self.coarse)):
            energy.set_scale(scale)
            energy.phonons = None if bands is None else Phonons(energy.space, bands, scale)

    def stiffen(self, amount: float) -> None:
        for energy in (self.fine, self.coarse):
            if energy.phonons is not None:
                energy.phonons.stiffening = amount

    def _drop_coarse(self) -> None:
        if self.coarse is not self.fine:
            self.coarse.space.close()
        self.coarse, self._resampler = self.fine, None

    def close(self) -> None:
        self._drop_coarse()
        self.fine.space.close()


def strong_modes(space: Space, x: Array) -> Array:
    """The indices (columns) of the waves that make up a phase, without their harmonics."""
    indices, values = space.peaks(x, 64)
    amplitudes = np.abs(values)
    return np.asarray(indices[:, amplitudes > 0.35 * amplitudes.max(initial=0.0)])
