"""Finding a saddle's further unstable modes, and stepping off along them."""

import numpy as np

from npss_mpi.arrays import Array, add_scaled, stack
from npss_mpi.case.schema import Case
from npss_mpi.solvers.certificate import Demands, Spectrum
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.search import SearchState
from npss_mpi.spectral.space import Space
from npss_mpi.workflow import spectra
from npss_mpi.workflow.ledger import Landmarks, Ledger
from npss_mpi.workflow.monitor import Monitor

#: The step along a further unstable mode, over the distance from the parent.
SLIDE = 0.15
MOST_SLIDES = 12
#: Eigensolver iterations spent on the sliding modes, unless they decide sooner.
LOOK = 16

#: A direction to leave by, and the modes that are still to be climbed.
Exit = tuple[Array, Array]


def step_down(space: Space, x: Array, parent: Array, way: Exit, trust: float) -> SearchState:
    along, modes = way
    x = x.copy()
    add_scaled(x, SLIDE * space.norm(x - parent) / space.norm(along), along)
    return SearchState.near_saddle(x, modes.copy(), trust)


def find_slide(case: Case, ledger: Ledger, monitor: Monitor) -> Exit | None:
    """A symmetric start often ends on the wrong lattice site, and a short look finds that."""
    energy, band = ledger.levels.coarse, case.certificate.zero_band
    space, state = energy.space, ledger.get("search", SearchState)
    parent = ledger.get("landmarks", Landmarks).parent
    if not space.norm(parent):
        return None
    known = space.orthonormal(stack([state.modes, energy.translations(state.x)], space.size))
    slides = spectra.slides_of(energy, state.x, state.modes[0], parent)
    solver = Lobpcg(energy, energy.hessian(state.x), slides, known)

    lowest = [solver.values[0]]

    def decided() -> bool:
        """It is clearly negative, or after a fair look no longer on its way there."""
        monitor.pulse()
        lowest.append(solver.values[0])
        falling = lowest[-1] - 8 * (lowest[-2] - lowest[-1]) < -band
        return bool(lowest[-1] < -3 * band or (len(lowest) > LOOK and not falling))

    solver.converge(np.abs, 3 * LOOK, decided)
    if solver.values[0] >= -band:
        return None
    monitor.say("This site has a second unstable mode; sliding off it")
    # A little of each other mode breaks the symmetries that the first one keeps.
    weights = np.where(solver.values < -band, 1.0, 0.1) / np.sqrt(1 + np.arange(len(solver.values)))
    return weights @ solver.vectors, state.modes


def count_unstable(case: Case, ledger: Ledger, monitor: Monitor) -> Exit | None:
    """HiSD's downward search: from index k, step along the k-th mode and climb the others."""
    state, band = ledger.get("search", SearchState), case.certificate.zero_band
    if "spectrum" not in ledger:
        spectra.start_spectrum(ledger, state.x, state.modes, case.search.seed)
    demands = Demands(band, case.certificate.max_iterations, warm_up=spectra.WARM_UP)
    certified = spectra.certifier(ledger, monitor, state.x, demands, "index").certify()
    spectrum = ledger.get("spectrum", Spectrum)
    ledger.drop("spectrum")
    ledger.results["search"]["legs"][-1]["index"] = certified
    index = spectrum.negative(band)
    monitor.say(f"HiSD with k = {len(state.modes)} reached a saddle with {index} unstable modes")
    return (spectrum.modes[index - 1], spectrum.modes[: index - 1]) if index > 1 else None
