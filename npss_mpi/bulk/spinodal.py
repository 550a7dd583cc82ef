"""How far a phase is from its spinodal, the limit of its metastability.

The distance is a term s u²/2 that is added to f. In the Landau-Brazovskii model it adds s to τ.
"""

from itertools import pairwise

from npss_mpi.bulk.cells import Cells
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.capabilities import Spinodals
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.theory import Theory
from npss_mpi.structure.phases import Phase

#: The distances that are tried on either side, in curvature scales.
TRIALS = (0.004, 0.016, 0.05, 0.12, 0.3, 0.8)
#: The halvings that follow, for an ordered phase and for a uniform one.
HALVINGS = {True: 7, False: 45}


def is_metastable(
    theory: Theory, phase: Phase | str, ensemble: Ensemble, dim: int, band: float
) -> bool | None:
    """Return whether the phase is a local minimum in its own cell, or None if unknown."""
    cells = Cells(theory, Communicator())
    bulk = cells.at(phase, ensemble)
    if not bulk.exists:
        return False
    lowest = cells.lowest_curvature(phase, bulk, dim)
    return None if lowest is None else lowest > (0 if isinstance(phase, str) else -band)


def spinodal(
    theory: Theory, phase: Phase | str, ensemble: Ensemble, dim: int, band: float
) -> tuple[float, float] | None:
    """Return the s of the nearest spinodal, and an s on its metastable side.

    Both are 0 if an ordered phase is metastable as it is. The result is None if the phase is not
    seen to be metastable anywhere nearby. This works on one process.
    """

    if not isinstance(theory, Spinodals):
        return None

    def holds(s: float) -> bool:
        return bool(is_metastable(theory.with_terms(0.0, s), phase, ensemble, dim, band))

    ordered = isinstance(phase, Phase)
    if ordered and holds(0.0):
        return 0.0, 0.0
    sizes = [0.0, *(theory.scales.curvature * trial for trial in TRIALS)]
    brackets = ((sign * a, sign * b) for a, b in pairwise(sizes) for sign in (1, -1))
    found = next((pair for pair in brackets if holds(pair[1])), None)
    if not found:
        return None
    outside, inside = found
    for _ in range(HALVINGS[ordered]):
        middle = (outside + inside) / 2
        outside, inside = (outside, middle) if holds(middle) else (middle, inside)
    return (outside + inside) / 2, found[1]
