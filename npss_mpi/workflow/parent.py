"""The first stage: relax both phases, and check that the parent is a minimum."""

from typing import Any

import numpy as np

from npss_mpi.case.physics import known_phases
from npss_mpi.case.schema import Case, split_file
from npss_mpi.errors import Failure
from npss_mpi.models.energy import Point
from npss_mpi.models.naming import FAINT, Pattern, name_pattern
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.workflow import advice
from npss_mpi.workflow.landmarks import find_landmarks, parent_tolerance, prepare_preconditioner
from npss_mpi.workflow.ledger import Field, Ledger
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.placing import first_guess, placements
from npss_mpi.workflow.relaxing import relax
from npss_mpi.workflow.stability import check_stability

NAME_CHECK = 100  # iterations


def _relax_phase(case: Case, ledger: Ledger, monitor: Monitor, role: str, name: str) -> None:
    """Relax the "parent" or the "target" on the user's grid, and see what it has become."""
    energy = ledger.levels.fine
    space, wavenumber = energy.space, energy.model.wavenumber
    if role not in ledger:
        parent = ledger.get("parent", Field).x if role == "target" else None
        ledger.hold(role, Field(first_guess(case, energy, name, parent)))
    state = ledger.get(role, Field)
    energy.scale_to(state.x)
    tolerance = parent_tolerance(case) if role == "parent" else case.search.tolerance
    phases = known_phases(case, wavenumber)

    def is_named(pattern: Pattern) -> bool:
        return bool(split_file(name)) or pattern == Pattern(name, perfect=True)

    def lost(point: Point) -> bool:
        """A phase that falls apart anneals for a long time, and to no purpose."""
        due = state.iteration % NAME_CHECK == 0
        return due and not is_named(name_pattern(space, point.x, wavenumber, phases))

    point = relax(energy, state, monitor, role, tolerance, enough=lost)
    for _ in range(space.box.dim if role == "parent" and space.norm(point.x) > FAINT else 0):
        # Symmetry can hold the parent on a crest of the grid's pinning potential.
        shift = pinning_shift(energy, point, np.inf, case.certificate.zero_band)
        if shift is None or lost(point):
            break
        state.x = space.shifted(state.x, shift)
        point = relax(energy, state, monitor, role, tolerance, enough=lost)
    if space.norm(point.x) < FAINT:
        state.x = np.zeros(space.size)
        point = energy.at(state.x)
    pattern = name_pattern(space, state.x, wavenumber, phases)
    ledger.results[role] = {
        "energy": point.energy,
        "residual": point.residual,
        "phase": pattern.phase,
    }
    if not is_named(pattern):
        became = "an unknown structure" if pattern.phase == "unknown" else pattern
        ledger.notes[f"{role}_missing"] = (
            f'The {role}, "{name}", does not exist at these parameters: it decays to {became}.'
        )
    else:
        monitor.say(f"{role.capitalize()} {pattern}: energy {point.energy:.12g}")
        advice.warn_of_grid(monitor, space, state.x, role)


def target_trouble(ledger: Ledger) -> Failure | None:
    """Why no nucleus of the target can exist, if none can."""
    results = ledger.results
    if "target_missing" in ledger.notes:
        return Failure("phase_missing", ledger.notes["target_missing"])
    if (
        "target" in results
        and (rise := results["target"]["energy"] - results["parent"]["energy"]) >= 0
    ):
        return Failure(
            "target_above_parent",
            f"The target's energy is {rise:.3e} above the parent's, so no nucleus of it can grow. "
            "Swap transition.from and transition.to, or change the parameters.",
        )
    return None


def run_parent(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    names: dict[str, Any] = dict(
        zip(("parent", "target"), [case.transition.parent, *case.transition.to], strict=False)
    )
    fine = ledger.levels.fine
    for role, name in names.items():
        if role not in ledger.results:
            _relax_phase(case, ledger, monitor, role, name)
        if "parent_missing" in ledger.notes:
            raise Failure("phase_missing", ledger.notes["parent_missing"])
    if "landmarks" not in ledger:
        parent = ledger.get("parent", Field).x
        placed = [
            placements(case, fine, name, parent if role == "target" else None)
            for role, name in names.items()
        ]
        advice.warn_of_strain(
            monitor, fine.space.box, [p[0] for p in placed if p], fine.model.wavenumber
        )
        if trouble := target_trouble(ledger):
            monitor.warn(trouble.status, str(trouble))
        find_landmarks(case, ledger, monitor, ["parent"] if trouble else list(names))
    prepare_preconditioner(ledger)
    check_stability(case, ledger, monitor)
    monitor.say(f"The parent is a minimum with {ledger.results['parent']['nullity']} zero modes")
