"""The first stage: relax both phases, and check that the parent is a minimum."""

from typing import Any

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.case.physics import known_phases
from npss_mpi.case.schema import Case, split_file
from npss_mpi.errors import Failure
from npss_mpi.models.energy import Operator, Point
from npss_mpi.models.landau import Landau
from npss_mpi.models.naming import FAINT, Pattern, name_pattern
from npss_mpi.models.phonons import find_bands
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.nullspace import find_nullspace, symmetry_modes
from npss_mpi.solvers.probe import ProbeState, run_probe, start_probe
from npss_mpi.workflow import advice
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.placing import first_guess, placements
from npss_mpi.workflow.relaxing import relax

PROBE_BUDGET = 5000
NAME_CHECK = 100  # iterations


def _tolerance(case: Case) -> float:
    """The barrier is measured from the parent, so that is converged further than the saddle."""
    return max(case.search.tolerance / 100, 1e-13)


def _relax_phase(case: Case, ledger: Ledger, monitor: Monitor, role: str, name: str) -> None:
    """Relax the "parent" or the "target" on the user's grid, and see what it has become."""
    energy = ledger.levels.fine
    space, wavenumber = energy.space, energy.model.wavenumber
    if role not in ledger:
        parent = ledger.get("parent", Field).x if role == "target" else None
        ledger.hold(role, Field(first_guess(case, energy, name, parent)))
    state = ledger.get(role, Field)
    energy.set_scale(max(energy.mean_curvature(state.x), 1e-3))
    tolerance = _tolerance(case) if role == "parent" else case.search.tolerance
    phases = known_phases(case, wavenumber)

    def is_named(pattern: Pattern) -> bool:
        return bool(split_file(name)) or pattern == Pattern(name, perfect=True)

    def lost(point: Point) -> bool:
        """A phase that falls apart anneals for a long time, and to no purpose."""
        due = state.iteration % NAME_CHECK == 0
        return due and not is_named(name_pattern(space, point.x, wavenumber, phases))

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


def _survey(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    """Choose the coarse level and the preconditioner, and find the nullspace."""
    levels, results = ledger.levels, ledger.results
    roles = ["parent"] + ["target"] * ("target" in ledger and target_trouble(ledger) is None)
    fields = {role: ledger.get(role, Field).x for role in roles}
    energies = {role: results[role]["energy"] for role in roles}
    curvatures = [levels.fine.mean_curvature(x) for x in fields.values()]
    scale = case.search.shift or max(
        curvatures[0], 0.1 * curvatures[-1], 0.01 if len(roles) == 1 else 1e-4
    )
    levels.precondition_with(scale, None)
    ordered = [role for role in roles if results[role]["phase"] != "dis"]
    if case.search.coarse and ordered:
        drive = (
            energies["parent"] - energies["target"] if roles[1:] else 0.02 * abs(energies["parent"])
        )
        levels.choose([fields[r] for r in ordered], [energies[r] for r in ordered], drive)
    band, start = case.certificate.zero_band, levels.down(fields["parent"])
    near = 0.01 * levels.coarse.space.norm(start)

    def has_left(point: Point) -> bool:
        """An unstable parent can fall into another minimum, which must not pass for it."""
        return levels.coarse is not levels.fine and levels.coarse.space.norm(point.x - start) > near

    while True:
        energy = levels.coarse
        state = Field(levels.down(fields["parent"]))
        point = relax(energy, state, monitor, None, _tolerance(case), enough=has_left)
        guesses = symmetry_modes(energy, point.x)
        null, values = find_nullspace(energy, energy.hessian(point.x), guesses, band)
        pinned = len(null) < len(energy.translations(point.x))
        if energy is levels.fine or not (pinned or has_left(point)):
            break
        levels.use(levels.fine.space.box.shape, None)
    target = stack([levels.down(fields[role]) for role in roles[1:]], energy.space.size)
    ledger.hold(
        "landmarks", Landmarks(point.x, point.energy, null, values.tolist(), target), "coarse"
    )
    ledger.drop("target")
    ledger.notes["scale"] = scale
    results["parent"].update(nullity=len(null), zero_modes=values.tolist())


def prepare_preconditioner(ledger: Ledger, near: Array | None = None) -> None:
    """Set both levels' preconditioners for the parent, or for a coarse state that is `near` it.

    A nucleus stiffens the parent's sound waves, by as much as it does its zero modes.
    """
    coarse, scale = ledger.levels.coarse, ledger.notes["scale"]
    null = ledger.get("landmarks", Landmarks).null
    levels = ledger.levels
    if levels.bands is None:
        bands = find_bands(coarse.space, coarse.model, null, scale) if len(null) else None
        levels.precondition_with(scale, bands)
    if near is not None and len(null):
        image, mixed = np.empty(near.size), null.sum(axis=0)
        coarse.hessian(near)(mixed, image)
        levels.stiffen(0.5 * abs(coarse.space.dot(mixed, image)) / len(null))


def _lowest(
    energy: Landau, hessian: Operator, start: Array, constraints: Array, monitor: Monitor
) -> Lobpcg:
    solver = Lobpcg(energy, hessian, [start], constraints)
    solver.converge(lambda values: 0.02 * np.abs(values), 300, monitor.pulse)
    return solver


def _check_stability(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    """Probe on the coarse level; only the user's grid may condemn the parent."""
    levels, marks, band = (
        ledger.levels,
        ledger.get("landmarks", Landmarks),
        case.certificate.zero_band,
    )
    if "probe" not in ledger:
        ledger.hold("probe", start_probe(levels.coarse, marks.null[:0], case.search.seed), "coarse")
    while True:
        level, probe = ledger.level("probe"), ledger.get("probe", ProbeState)
        energy = levels.energy(level)
        x, null = marks.parent, marks.null
        if level == "fine":
            x, null = ledger.get("parent", Field).x, levels.up(null)
        hessian = energy.hessian(x)
        run_probe(
            energy, hessian, probe, null, np.array(marks.null_values), band, PROBE_BUDGET,
            lambda probe=probe: monitor.record("stability", residual=probe.risk),  # type: ignore[misc]
        )  # fmt: skip
        if probe.passed:
            ledger.drop("probe")
            return
        if not probe.negative:
            raise Failure("not_converged", "Whether the parent is a minimum could not be decided.")
        mode = _lowest(energy, hessian, probe.direction, null[:0], monitor).vectors[0]
        fine, parent = levels.fine, ledger.get("parent", Field)
        start = levels.up(mode) if level == "coarse" else mode
        lowest = _lowest(fine, fine.hessian(parent.x), start, fine.translations(parent.x), monitor)
        if lowest.values[0] < -band:
            ledger.results["parent"]["lowest_eigenvalue"] = float(lowest.values[0])
            raise Failure(
                "parent_unstable",
                f"The parent is not a minimum at these parameters: its lowest eigenvalue is "
                f"{lowest.values[0]:.3e}, so it transforms without a barrier.",
            )
        if level == "fine":
            _unpin(case, ledger, monitor)
        ledger.hold("probe", start_probe(fine, fine.space.no_vectors(), case.search.seed))


def _unpin(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    """A poor grid can hold a symmetric parent on top of its pinning potential: slide it off."""
    energy, state = ledger.levels.fine, ledger.get("parent", Field)
    tolerance = _tolerance(case)
    shift = pinning_shift(energy, energy.at(state.x), tolerance, case.certificate.zero_band)
    if shift is None or ledger.notes.get("unpinned"):
        raise Failure("unresolved", "The grid pins the parent in place. Use a larger domain.N.")
    ledger.notes["unpinned"] = True
    state.x = energy.space.shifted(state.x, shift)
    point = relax(energy, state, monitor, None, tolerance)
    ledger.results["parent"].update(energy=point.energy, residual=point.residual)
    marks = ledger.get("landmarks", Landmarks)
    near = relax(ledger.levels.coarse, Field(ledger.levels.down(state.x)), monitor, None, tolerance)
    marks.parent, marks.energy = near.x, near.energy
    marks.target = stack(
        [ledger.levels.coarse.space.shifted(t, shift) for t in marks.target], near.x.size
    )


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
        _survey(case, ledger, monitor)
    prepare_preconditioner(ledger)
    _check_stability(case, ledger, monitor)
    monitor.say(f"The parent is a minimum with {ledger.results['parent']['nullity']} zero modes")
