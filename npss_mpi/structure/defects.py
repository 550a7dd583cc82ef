"""An ordered field's defects: where its pattern is weaker, stronger or more bent than usual."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.features import Features
from npss_mpi.physics.system import System
from npss_mpi.spectral.positions import coordinates, peak_position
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
#: Two defects are of one kind if their changes agree to this share.
ONE_KIND = 0.1


def find_defects(system: System, x: Array, phases: list[Phase]) -> Features | None:
    """Their map adds the changes in amplitude and in bending. None if there is no defect."""
    space = system.space
    if system.features or pattern_of(system, x, phases).perfect:
        return None
    waves = space.with_mean(x, 0.0)
    amplitude, bending = (
        envelope(system, waves),
        envelope(system, np.sqrt(system.stiffness()) * waves) ** 2,
    )
    usual, bent = space.comm.sum([amplitude.sum(), bending.sum()]) / space.box.points
    change = np.abs(amplitude / usual - 1) + np.maximum(bending - bent, 0) / (
        system.typical_curvature * usual**2
    )
    if (greatest := space.comm.max(change.max(initial=0.0))) < LEAST_CHANGE:
        return None
    cores = np.where(change > CORE * greatest, change, 0.0)
    return Features(
        space, {"cores": cores}, system.scales.period, lambda x: np.zeros(space.box.dim)
    )


def places_among(defects: Features) -> list[Place]:
    """The strongest defect, the strongest that is unlike it, and the place furthest from all."""
    space, cores, places = defects.space, defects.maps[0].copy(), list[Place]()
    strengths = [np.inf]
    for _ in range(4 * MOST_DEFECTS):
        strength, site = float(space.comm.max(cores.max(initial=0.0))), peak_position(space, cores)
        if 0 < strength < (1 - ONE_KIND) * strengths[-1] and len(places) < MOST_DEFECTS:
            places.append(Place(site.tolist()))
            strengths.append(strength)
        cores *= sum(x * x for x in coordinates(space, site)) > (2 * defects.period) ** 2
    return places + in_the_bulk(defects)
