"""The parent's basin, as a search sees it: on two levels, with a preconditioner that suits it."""

from dataclasses import dataclass
from typing import ClassVar, final

import numpy as np

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.multilevel.levels import Level, Levels
from npss_mpi.solvers.search import Origin


@final
@dataclass
class Material:
    """What droplets are made of: a phase at the parent's chemical potential."""

    x: Array  # with its own mean, even if the box conserves another
    centre: list[float] | None = None  # of a crystal that does not fit the box, and ends at its rim


@dataclass
class CoarsePhases:
    level: ClassVar[Level] = "coarse"
    parent: Array
    energy: float
    null: Array  # the parent's zero modes
    null_values: list[float]
    target: Material | None
    shift: float  # the preconditioner's σ
    pinned: Array | None = None  # what would be its zero modes, but for a potential

    @property
    def lattice_modes(self) -> Array:
        """The modes whose long modulations are the parent's phonons."""
        return self.null if self.pinned is None else self.pinned


@dataclass(frozen=True)
class Basin:
    levels: Levels
    fine_parent: Origin
    phases: CoarsePhases

    @classmethod
    def of(cls, levels: Levels, fine_parent: Origin, phases: CoarsePhases) -> "Basin":
        """Return the basin, with both levels preconditioned for the parent."""
        levels = levels.preconditioned(phases.parent, phases.lattice_modes, phases.shift)
        return cls(levels, fine_parent, phases)

    @property
    def parent(self) -> Origin:
        """The parent on the coarse level."""
        return Origin(self.phases.parent, self.phases.energy)

    def lower(self, x: Array) -> Array:
        """Return a fine state on the coarse level, with the coarse parent around its nucleus."""
        lowered = self.levels.down(x)
        if not self.levels.single:
            lowered += self.phases.parent - self.levels.down(self.fine_parent.x)
        return lowered

    def near(self, x: Array) -> Levels:
        """Return the levels, preconditioned for states like the coarse `x`.

        A nucleus stiffens the parent's phonons, by about half as much as its zero modes.
        """
        null, coarse = self.phases.lattice_modes, self.levels.coarse
        if not len(null):
            return self.levels
        image = np.empty(x.size)
        mixed = null.sum(axis=0)
        coarse.hessian(x)(mixed, image)
        return self.levels.stiffened(0.5 * abs(coarse.space.dot(mixed, image)) / len(null))


class Lift:
    """Takes states to the fine level. The coarse one lacks their finest harmonics.

    Each gets those of the parent, which are right everywhere but in the nucleus; or those of the
    fine `saddle`, if that is nearer. So a path over the saddle runs exactly through it.
    """

    def __init__(self, basin: Basin, saddle: Array | None = None) -> None:
        self._basin = basin
        self._saddle = basin.fine_parent.x if saddle is None else saddle
        #: The saddle on the coarse level.
        self.top = basin.parent.x if saddle is None else basin.lower(saddle)

    def __call__(self, x: Array) -> Array:
        levels, fine_parent = self._basin.levels, self._basin.fine_parent.x
        space = levels.coarse.space
        change = x - self._basin.parent.x
        if levels.single:
            return x if space.norm(change) else fine_parent
        nucleus = self.top - self._basin.parent.x
        share = min(space.norm(change) / (space.norm(nucleus) or np.inf), 1.0)
        add_scaled(change, -share, nucleus)
        lifted = levels.up(change)
        for weight, state in ((1 - share, fine_parent), (share, self._saddle)):
            if weight:
                add_scaled(lifted, weight, state)
        return lifted
