"""The third stage: the saddle's index. A higher one than 1 sends the run back to the search."""

from typing import Any

import numpy as np

from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.solvers.certificate import Demands, Spectrum
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.workflow import spectra
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger, Saddle
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.parent import prepare_preconditioner
from npss_mpi.workflow.saddle import MOST_SLIDES, step_down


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
    energy, results = ledger.levels.fine, ledger.results
    modes, x = ledger.get("spectrum", Spectrum).modes, ledger.get("saddle", Saddle).x
    left = results["search"].setdefault("left", [])
    if len(left) >= MOST_SLIDES:
        raise Failure(
            "higher_index", f"Every saddle reached had an index above 1; the last has {index}."
        )
    left.append({"index": index, "barrier": results["saddle"]["barrier"]})
    along = np.arange(1, index) ** -0.5 @ modes[1:index]
    state = step_down(energy, x, ledger.get("parent", Field).x, along, modes[:1], case.search.step)
    shift = pinning_shift(energy, energy.at(x), case.search.tolerance, case.certificate.zero_band)
    if shift is not None:  # it is the grid that pins the saddle on a crest
        state.x = energy.space.shifted(x, shift)
    del results["saddle"], results["search"]["candidates"][0]
    ledger.drop("saddle", "spectrum")
    ledger.hold("search", state)
    ledger.notes["search"].update(task="polish", leaving=True)
    ledger.notes["done"].remove("saddle")


def run_certificate(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    levels, saddle = ledger.levels, ledger.get("saddle", Saddle)
    demands = Demands(case.certificate.zero_band, case.certificate.max_iterations, width=3)
    prepare_preconditioner(ledger, levels.down(saddle.x))
    if "spectrum" not in ledger:
        marks, mode = ledger.get("landmarks", Landmarks), levels.down(saddle.mode[None])
        start = spectra.suspects(
            levels.coarse, levels.down(saddle.x), mode, marks, case.search.seed
        )
        ledger.hold("spectrum", Spectrum(start), "coarse")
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
    ledger.results["saddle"]["curvature"] = state.values[0]
    ledger.drop("spectrum")
