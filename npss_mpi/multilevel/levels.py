"""The user's grid, and a cheaper space on which most of the work is done.

Nearly all of a field lies in a small ball of wavevectors. The coarse level keeps only that ball, on
the smallest grid that carries it. Whatever is reported is finished on the fine level.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.bulk.repeats import repeat_of
from npss_mpi.physics.capabilities import LatticeRecipes, Recipe, StiffShortWaves
from npss_mpi.physics.preconditioner import SoftModes
from npss_mpi.physics.system import System
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.spaces import Grid, Spaces

Level = Literal["fine", "coarse"]

#: Aliasing may add to a level's error, up to this factor.
ALIASING = 3
#: The width of the shells in which energy is counted, in wavenumbers.
SHELL = 0.05
#: Grid points per period of the cutoff, and of a strong wave: four of those must not add up to the
#: grid's own period, or the grid makes a phase.
POINTS_AT_CUTOFF, POINTS_AT_WAVE = 2.1, 4.1
#: A smaller grid is worth having only under this share of the points.
WORTHWHILE = 0.8
#: For a costly energy it must be smaller still, since a cutoff rules out the fastest Laplacian.
COSTLY_WORTHWHILE = 0.5
#: The waves that make up a phase have over this share of the strongest one's amplitude.
STRONG = 0.35


@dataclass(frozen=True)
class Fidelity:
    """What a level must keep."""

    negligible: float  # the share of the driving force that the modes beyond its cutoff may hold
    margin: float  # the least distance of that cutoff from the strong waves, in wavenumbers


#: A nucleus broadens each peak, and forces its second harmonic.
FOR_SADDLES = Fidelity(1e-3, 1.3)
#: A front feels only the difference of what its two phases lose.
FOR_FRONTS = Fidelity(1.5e-2, 1.0)


@dataclass(frozen=True)
class Levels:
    """One energy on both levels, which may be the same."""

    fine: System
    coarse: System
    resampler: Resampler | None = None
    spaces: Spaces | None = None  # where further copies of the coarse one come from

    @classmethod
    def on(cls, fine: System, grid: Grid | None, spaces: Spaces) -> "Levels":
        if grid is None:
            return cls(fine, fine)
        return cls(fine, fine.on(spaces.get(grid)), spaces.resampler(grid, fine.space), spaces)

    @property
    def single(self) -> bool:
        return self.resampler is None

    def system(self, level: Level) -> System:
        return self.coarse if level == "coarse" else self.fine

    def up(self, vectors: Array) -> Array:
        return vectors.copy() if self.resampler is None else self.resampler.up(vectors)

    def down(self, vectors: Array) -> Array:
        return vectors.copy() if self.resampler is None else self.resampler.down(vectors)

    def up_with_translations(
        self, modes: Array, x: Array, most: int | None = None, precision: type = np.float64
    ) -> Array:
        """Return at `most` so many coarse modes on the fine level.

        The exact translations of the fine state `x` replace their own, which lack the finest
        harmonics.
        """
        exact = self.fine.generators(x)
        space = self.coarse.space
        rows = stack([space.orthonormal(self.down(exact)), modes], space.size)
        count = len(exact)
        others = space.orthonormal(rows, 0.5)[count:most]
        block: Array = np.empty((count + len(others), x.size), precision)
        block[:count] = exact
        del exact, rows  # to make room
        for row, mode in zip(block[count:], others, strict=True):
            row[:] = self.up(mode)
        return block

    def _with(self, make: Recipe) -> "Levels":
        fine = self.fine.preconditioned(make(self.fine))
        coarse = fine if self.single else self.coarse.preconditioned(make(self.coarse))
        return replace(self, fine=fine, coarse=coarse)

    def preconditioned(self, phase: Array, null: Array, shift: float) -> "Levels":
        """Return the levels, preconditioned around this coarse `phase` and its zero modes."""
        recipe = None
        if isinstance(self.coarse, LatticeRecipes):
            recipe = self.coarse.recipe_for(phase, null, shift)
        return self._with(recipe or (lambda system: system.diagonal(shift)))

    def stiffened(self, amount: float) -> "Levels":
        """Return the levels with this amount added to the curvatures of the parent's phonons."""
        return self._with(lambda system: replace(system.preconditioner, stiffening=amount))

    def fine_with_soft(self, modes: Array, curvatures: Array) -> System:
        """Return the fine energy, with a preconditioner that also lifts these coarse modes."""
        if not len(modes):
            return self.fine
        whole = np.arange(modes.shape[1] // 2), modes
        entries, rows = self.resampler.up_sparse(modes) if self.resampler else whole
        rows = rows.astype(self.fine.scales.low_precision, copy=False)
        soft = SoftModes(self.fine.space, entries, rows, curvatures)
        return self.fine.preconditioned(replace(self.fine.preconditioner, soft=soft))

    def without_lattice(self) -> "Levels":
        """Return the levels, preconditioned for states in which little of the parent is left."""
        return self._with(lambda system: replace(system.preconditioner, blocks=None, phonons=None))


def strong_modes(space: Space, x: Array) -> Array:
    """Return the indices (columns) of the waves that make up a phase, without its harmonics."""
    indices, values = space.peaks(x, 64)
    amplitudes = np.abs(values)
    return np.asarray(indices[:, amplitudes > STRONG * amplitudes.max(initial=0.0)])


def choose_coarse(
    fine: System, phases: list[Array], drive: float, spaces: Spaces, keep: Fidelity = FOR_SADDLES
) -> Grid | None:
    """Return the cheapest level that keeps these ordered phases' energies, or None.

    They must be right to a small share of the driving force `drive`.
    """
    if not isinstance(fine, StiffShortWaves):
        return None
    box, wavenumber = fine.space.box, fine.scales.wavenumber
    allowed = keep.negligible * drive
    step = SHELL * wavenumber
    energies = []
    reach = np.zeros(box.dim)
    cutoff = 0.0
    longest = 0.0
    for repeat, x in (repeat_of(fine, phase, spaces) for phase in phases):
        space = repeat.system.space
        shells = (np.sqrt(space.per_mode(space.box.k_squared)) / step).astype(np.int16)
        count = int(space.comm.max(shells.max(initial=0))) + 1
        costs = space.power(np.sqrt(repeat.system.stiffness() / 2) * space.with_mean(x, 0.0))
        spectrum = space.comm.sum(np.bincount(shells, costs, count))
        tail = np.cumsum(spectrum[::-1])[::-1]
        energies.append(repeat.system.value(x))
        strong = strong_modes(space, x) * repeat.copies[:, None]
        reach = np.maximum(reach, np.abs(strong).max(axis=1))
        longest = max(longest, float(np.sqrt(box.k_squared(strong).max())))
        cutoff = max(cutoff, step * (np.count_nonzero(tail > allowed) + 2))
    outermost = float(fine.theory.shells.max())
    if outermost > 1.1 * longest:  # a nucleus may use a shell that neither phase does
        longest = outermost
        reach = outermost * box.lengths
    cutoff = max(cutoff, longest + keep.margin * wavenumber)
    if cutoff >= (fine.space.cutoff or np.inf):
        return None
    needed = np.maximum(POINTS_AT_CUTOFF * cutoff * box.lengths, POINTS_AT_WAVE * reach)
    smaller = [min(fast_size(n), m) for n, m in zip(needed, box.shape, strict=True)]
    is_costly = fine.theory.is_costly
    most = (COSTLY_WORTHWHILE if is_costly else WORTHWHILE) * box.points
    shapes = [smaller] if np.prod(smaller) < most else []
    # On the same grid, a cutoff still shortens the vectors.
    if fine.space.cutoff is None and not is_costly:
        shapes.append(list(box.shape))
    for shape in shapes:
        grid = Grid(shape, float(cutoff))
        levels = Levels.on(fine, grid, spaces)
        repeats = (repeat_of(levels.coarse, levels.down(x), spaces) for x in phases)
        errors = [repeat.system.value(x) for repeat, x in repeats] - np.array(energies)
        if np.abs(errors).max() < ALIASING * allowed:
            return grid
        spaces.release(grid)
    return None
