"""Moving a nucleus rigidly through a uniform parent, down the faint force of a distant potential.

A straight step soon leaves the valley of translations, so a climb would creep along it for hundreds
of rounds. A Fourier shift follows the valley exactly.
"""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System

#: The first shift that is tried, in periods. Each next one is twice as long.
FIRST_SHIFT = 1 / 64


def downhill_shift(system: System, point: Point, parent: Array) -> Array | None:
    """Return the shift of x − parent, in fractions of the edges, that lowers the energy most.

    It goes along the force, and no further than the first rise. None if no shift gains.
    """
    space = system.space
    nucleus = point.x - parent
    slopes = space.derivatives(nucleus)
    force, metric = space.gram(slopes, point.gradient), space.gram(slopes, slopes)
    direction = space.comm.decide(lambda: np.linalg.lstsq(metric, force)[0])
    length = 2 * np.pi * np.linalg.norm(direction @ space.box.edges)
    if not length:
        return None
    best, lowest = None, point.energy
    shift = direction * FIRST_SHIFT * system.scales.period / length
    while np.abs(shift).max() < 1 / 2:
        value = system.value(parent + space.shifted(nucleus, shift))
        if value >= lowest:
            break
        best = shift
        lowest = value
        shift = 2 * shift
    return best
