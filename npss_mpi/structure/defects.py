"""An ordered field's defects: where its pattern is weaker, stronger or more bent than usual."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.heterogeneity import Heterogeneity
from npss_mpi.physics.system import System
from npss_mpi.spectral.positions import coordinates, peak_position
from npss_mpi.spectral.space import Space
from npss_mpi.structure.nucleus import envelope
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.places import Place, in_the_bulk
from npss_mpi.structure.regions import pattern_of

ON_DEFECT = "on a defect"
#: A defect changes the pattern by over this share somewhere.
LEAST_CHANGE = 0.03
#: It spans the region where that change is over this share of the greatest.
CORE = 0.3
#: Nuclei are tried on at most this many defects.
MOST_DEFECTS = 2
#: At most this many cores are located.
MOST_PEAKS = 8
#: Two defects are of one kind if their changes agree to this share.
ONE_KIND = 0.1


class Defects(Heterogeneity):
    """The cores of a state's defects, as a map of how much the pattern is changed there."""

    def __init__(self, space: Space, cores: Array, period: float) -> None:
        super().__init__(space, {"cores": cores}, period, lambda x: np.zeros(space.box.dim))

    def peaks(self) -> list[tuple[float, list[float]]]:
        """Return the strength and the site of each core, from the strongest on."""
        space = self.space
        cores = self.maps[0].copy()
        found = []
        for _ in range(MOST_PEAKS):
            strength = float(space.comm.max(cores.max(initial=0.0)))
            if not strength:
                break
            site = peak_position(space, cores)
            found.append((strength, site.tolist()))
            cores *= sum(x * x for x in coordinates(space, site)) > (2 * self.period) ** 2
        return found

    def places(self) -> list[Place]:
        """Return the strongest defect, the strongest unlike it, and the place furthest from all."""
        places = list[Place]()
        last = np.inf
        for strength, site in self.peaks():
            if strength < (1 - ONE_KIND) * last:
                places.append(Place(site))
                last = strength
        return places[:MOST_DEFECTS] + in_the_bulk(self)


def find_defects(system: System, x: Array, phases: list[Phase]) -> Defects | None:
    """Return the defects of an ordered state, or None if it has none.

    Their map adds the local changes in the pattern's amplitude and in its bending.
    """
    space = system.space
    if system.potential or pattern_of(system, x, phases).perfect:
        return None
    waves = space.with_mean(x, 0.0)
    amplitude = envelope(system, waves)
    bending = envelope(system, np.sqrt(system.stiffness()) * waves) ** 2
    usual, bent = space.comm.sum([amplitude.sum(), bending.sum()]) / space.box.points
    change = np.abs(amplitude / usual - 1) + np.maximum(bending - bent, 0) / (
        system.typical_curvature * usual**2
    )
    greatest = space.comm.max(change.max(initial=0.0))
    if greatest < LEAST_CHANGE:
        return None
    cores = np.where(change > CORE * greatest, change, 0.0)
    return Defects(space, cores, system.scales.period)
