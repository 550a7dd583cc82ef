"""What the search needs of the relaxed phases: a coarse level, a nullspace and a preconditioner."""

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.case.schema import Case
from npss_mpi.models.energy import Point
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.relaxing import relax


def parent_tolerance(case: Case) -> float:
    """The barrier is measured from the parent, so that is converged further than the saddle."""
    return max(case.search.tolerance / 100, 1e-13)


def find_landmarks(case: Case, ledger: Ledger, monitor: Monitor, roles: list[str]) -> None:
    """Choose the coarse level and the preconditioner, and find the nullspace.

    `roles` is the parent, and the target if there is a usable one.
    """
    levels, results = ledger.levels, ledger.results
    fields = {role: ledger.get(role, Field).x for role in roles}
    energies = {role: results[role]["energy"] for role in roles}
    curvatures = [levels.fine.mean_curvature(x) for x in fields.values()]
    scale = case.search.shift or max(
        curvatures[0], 0.1 * curvatures[-1], 0.01 if len(roles) == 1 else 1e-4
    )
    levels.precondition_with(scale)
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
        point = relax(energy, state, monitor, None, parent_tolerance(case), enough=has_left)
        null, values = phase_nullspace(energy, point.x, band)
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
    levels, null = ledger.levels, ledger.get("landmarks", Landmarks).null
    coarse = levels.coarse
    if coarse.phonons is None:
        levels.precondition_with(ledger.notes["scale"], null)
    if near is not None and len(null):
        image, mixed = np.empty(near.size), null.sum(axis=0)
        coarse.hessian(near)(mixed, image)
        levels.stiffen(0.5 * abs(coarse.space.dot(mixed, image)) / len(null))
