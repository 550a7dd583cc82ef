"""How far a phase is from its spinodal, the limit of its metastability.

The distance is a term s u²/2 that is added to f. In the Landau-Brazovskii model it adds s to τ.
"""

from itertools import pairwise

from npss_mpi.bulk.cells import Cells
from npss_mpi.parallel.communicator import Communicator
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
    """None if it cannot be told."""
    cells = Cells(theory, Communicator())
    if not (bulk := cells.at(phase, ensemble)).exists:
        return False
    lowest = cells.lowest_curvature(phase, bulk, dim)
    return None if lowest is None else lowest > (0 if isinstance(phase, str) else -band)


def spinodal(
    theory: Theory, phase: Phase | str, ensemble: Ensemble, dim: int, band: float
) -> tuple[float, float] | None:
    """The s of the nearest one, and an s on its metastable side: 0 if the phase is so as it is.

    None if it is not seen to be metastable anywhere nearby. This works on one process.
    """

    def holds(s: float) -> bool:
        return bool(is_metastable(theory.with_terms(0.0, s), phase, ensemble, dim, band))

    if (ordered := isinstance(phase, Phase)) and holds(0.0):
        return 0.0, 0.0
    sizes = [0.0, *(theory.scales.curvature * trial for trial in TRIALS)]
    brackets = ((sign * a, sign * b) for a, b in pairwise(sizes) for sign in (1, -1))
    if not (found := next((pair for pair in brackets if holds(pair[1])), None)):
        return None
    outside, inside = found
    for _ in range(HALVINGS[ordered]):
        middle = (outside + inside) / 2
        outside, inside = (outside, middle) if holds(middle) else (middle, inside)
    return (outside + inside) / 2, found[1]
