"""The third stage: the saddle's index. A higher one than 1 sends the run back to the search."""

from typing import Any

import numpy as np

from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.solvers.certificate import Demands, Spectrum
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.workflow import spectra
from npss_mpi.workflow.landmarks import prepare_preconditioner
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger, Saddle
from npss_mpi.workflow.lowering import MOST_SLIDES, step_down
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.saddle import reopen_search


def describe_spectrum(state: Spectrum, band: float) -> dict[str, Any]:
    soft = [value for value in state.values if abs(value) <= band]
    return {
        "eigenvalues": state.values,
        "eigenvalue_residuals": state.residuals,
        "zero_band": band,
        "soft_modes": soft,
        "risk": state.probe.risk if state.probe is not None and state.certified else None,
    }


def _go_back(case: Case, ledger: Ledger, index: int) -> None:
    """Hand the search a start that leaves this saddle along its further unstable modes."""
    levels, results, band = ledger.levels, ledger.results, case.certificate.zero_band
    spectrum, x = ledger.get("spectrum", Spectrum), ledger.get("saddle", Saddle).x
    left = results["search"].setdefault("left", [])
    if len(left) >= MOST_SLIDES:
        raise Failure(
            "higher_index", f"Every saddle reached had an index above 1; the last has {index}."
        )
    left.append({"index": index, "barrier": results["saddle"]["barrier"]})
    along, mode = np.arange(1, index) ** -0.5 @ spectrum.modes[1:index], spectrum.modes[:1]
    fine, step = levels.fine, case.search.step
    # A faint instability, or one that has come back, may be one that the coarse level lacks.
    if spectrum.values[1] < -100 * band and len(left) % 2:
        space, parent = levels.coarse.space, ledger.get("landmarks", Landmarks).parent
        way = levels.down(along), space.orthonormal(levels.down(mode))
        ledger.hold("search", step_down(space, levels.down(x), parent, way, step), "coarse")
    else:
        space, parent = fine.space, ledger.get("parent", Field).x
        state = ledger.hold("search", step_down(space, x, parent, (along, mode), step))
        shift = pinning_shift(fine, fine.at(x), np.inf, 2 * band)
        if shift is not None:  # it is the grid that holds the saddle on a crest
            state.x, state.modes = space.shifted(x, shift), space.shifted(mode[0], shift)[None]
    reopen_search(ledger)
    notes = ledger.notes["search"]
    task = "climb" if ledger.level("search") == "coarse" else "polish"
    notes.update(task=task, checked=True, attempt=min(notes["attempt"], case.search.attempts - 1))


def run_certificate(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    levels, saddle = ledger.levels, ledger.get("saddle", Saddle)
    demands = Demands(case.certificate.zero_band, case.certificate.max_iterations, width=3)
    prepare_preconditioner(ledger, levels.down(saddle.x))
    if "spectrum" not in ledger:
        spectra.start_spectrum(
            ledger, levels.down(saddle.x), levels.down(saddle.mode[None]), case.search.seed
        )
    spectra.lift_spectrum(ledger, monitor, saddle.x, demands)
    index = spectra.certifier(ledger, monitor, saddle.x, demands, "eigenvalues").certify()
    state = ledger.get("spectrum", Spectrum)
    ledger.results["saddle"].update(describe_spectrum(state, demands.band), index=index)
    if index is None:
        raise Failure(
            "not_certified",
            f"The spectrum had not converged after {demands.budget} iterations, so the index is "
            "unknown. Raise certificate.max_iterations to go on.",
        )
    values = ", ".join(f"{value:.3e}" for value in state.values)
    monitor.say(f"Index {index}: lowest eigenvalues {values}")
    if index == 0:
        raise Failure("not_a_saddle", "The state reached has no eigenvalue below the zero band.")
    if index > 1:
        _go_back(case, ledger, index)
        return
    saddle.mode = state.modes[0].copy()
    ledger.drop("spectrum")
