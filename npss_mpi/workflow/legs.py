"""Running the ledger's search until it converges, on whichever level it is."""

import numpy as np

from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.models.landau import Landau
from npss_mpi.solvers.grid_slide import pinned, pinning_shift
from npss_mpi.solvers.hisd import Hisd
from npss_mpi.solvers.npss import Npss
from npss_mpi.solvers.search import Goal, Origin, Search, SearchState
from npss_mpi.solvers.steppers import QuasiNewton, SemiImplicit, Stepper
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger
from npss_mpi.workflow.monitor import Monitor

#: How far the barrier settles where a saddle is wanted only to see which site it is on.
ROUGH = 1e-4
LARGE = 2_000_000  # grid points


def _solver(case: Case, ledger: Ledger, rough: bool) -> Search:
    settings, band, levels = case.search, case.certificate.zero_band, ledger.levels
    energy, marks = levels.energy(ledger.level("search")), ledger.get("landmarks", Landmarks)
    origin, goal, memory = Origin(marks.parent, marks.energy), Goal(settings.tolerance, band), 12
    if ledger.level("search") == "fine":
        origin = Origin(ledger.get("parent", Field).x, ledger.results["parent"]["energy"])
        large = energy.space.box.points > LARGE and energy is not levels.coarse
        if large and "left" not in ledger.results["search"]:
            memory = 4  # full-size vectors are dear, and little is left to learn
    elif energy is not levels.fine:
        goal = Goal(np.inf, band, ROUGH if rough else goal.settled)
    stepper: Stepper
    if settings.stepper == "semi-implicit":
        stepper = SemiImplicit(energy, settings.beta, settings.zeta)
    else:
        stepper = QuasiNewton(energy, band, memory)
    state = ledger.get("search", SearchState)
    if settings.method == "hisd":
        return Hisd(stepper, origin, goal, state)
    return Npss(stepper, origin, goal, state, settings.renew_below)


def _slide_over_grid(search: Search, energy: Landau) -> None:
    shift = pinning_shift(energy, search.point, search.goal.tolerance, search.goal.band)
    if shift is not None:
        state = search.state
        state.x = energy.space.shifted(state.x, shift)
        state.modes = np.array([energy.space.shifted(mode, shift) for mode in state.modes])
        search.point = energy.at(state.x)


def converge(case: Case, ledger: Ledger, monitor: Monitor, rough: bool = False) -> Search:
    """One leg of the search, which is added to its log. A lost search raises `Astray`."""
    search = _solver(case, ledger, rough)
    log, notes = ledger.results["search"], ledger.notes["search"]
    level, state = ledger.level("search"), search.state

    def spent() -> dict[str, float]:
        transforms, seconds = int(monitor.total("transforms")), monitor.total("seconds")
        return {"iterations": log["iterations"], "transforms": transforms, "seconds": seconds}

    before = notes.setdefault("leg", spent())
    while not search.converged:
        if log["iterations"] >= case.search.max_iterations:
            raise Failure(
                "not_converged",
                f"The search was at a gradient of {search.point.residual:.1e} after "
                f"{log['iterations']} iterations. Raise search.max_iterations to go on.",
            )
        search.step()
        log["iterations"] += 1
        task = "polish" if level == "fine" else "stage I" if state.stage == 1 else "stage II"
        monitor.record(task, search.point, state.curvatures[0])
        search.check()
        due = level == "fine" and state.iteration % (2 * search.stepper.pace) == 0
        if due and not search.converged and pinned(ledger.levels.fine, search.point):
            _slide_over_grid(search, ledger.levels.fine)
    leg = {key: amount - before[key] for key, amount in spent().items()}
    log["legs"].append({"level": level, "k": len(state.modes), **leg})
    if state.segments[1:] or "segments" not in log:
        log["segments"] = state.segments
    del notes["leg"]
    return search
