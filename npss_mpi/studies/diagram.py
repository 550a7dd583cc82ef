"""The phase diagram over two parameters, with the range in which each phase is metastable."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from npss_mpi.case.loading import load_case
from npss_mpi.case.physics import build_model, known_phases
from npss_mpi.case.schema import Case
from npss_mpi.errors import AGAIN, InputError
from npss_mpi.io.folder import write_table
from npss_mpi.models.model import Model
from npss_mpi.models.naming import name_pattern
from npss_mpi.models.phases import CATALOGUE, DISORDERED
from npss_mpi.parallel.team import Team
from npss_mpi.solvers import unit_cell
from npss_mpi.studies.common import Study, group_of, phases_to_consider
from npss_mpi.workflow.monitor import Control
from npss_mpi.workflow.preflight import require_pencils

#: The most ranks that share one cell, whose grid is small.
LARGEST_GROUP = 4


def bulk_phase(
    case: Case, model: Model, name: str, team: Team, points: int | None, resize: bool
) -> dict[str, Any]:
    """One phase at one point. It has an energy only if it relaxes to itself."""
    # Lamellae and cylinders need no third dimension, so the catalogue's first form serves.
    phases = known_phases(case, model.wavenumber)[: len(case.phases)] + CATALOGUE
    phase = next(p for p in phases if p.name == name)
    space = unit_cell.cell_space(phase, model.wavenumber, team, points)
    bulk = unit_cell.relax_cell(model, phase, space, resize)
    rivals = [phase, *(p for p in phases if p.dim == phase.dim)]
    row: dict[str, Any] = {
        "phase": name,
        "state": "absent",
        "energy": None,
        "size": None,
        "lowest_eigenvalue": None,
    }
    if bulk.residual > 100 * unit_cell.TOLERANCE:
        row["state"] = "not_converged"
    elif name_pattern(space, bulk.x, model.wavenumber, rivals).phase == name:
        lowest = unit_cell.lowest_curvature(model, space, bulk, case.domain.dim)
        state = "metastable" if lowest >= -case.certificate.zero_band else "unstable"
        row.update(state=state, energy=bulk.energy, size=bulk.size, lowest_eigenvalue=lowest)
    space.close()
    return row


def diagram_point(
    case: Case, names: list[str], team: Team, points: int | None, resize: bool
) -> list[dict[str, Any]]:
    """A row for each phase. The lowest of those that exist is marked as the `ground` state."""
    model = build_model(case.model)
    lowest = unit_cell.disorder_curvature(model)
    rows = [
        {
            "phase": DISORDERED,
            "state": "metastable" if lowest > 0 else "unstable",
            "energy": float(model.f(np.zeros(1))[0]),
            "size": None,
            "lowest_eigenvalue": lowest,
        },
        *(bulk_phase(case, model, name, team, points, resize) for name in names),
    ]
    ground = min((row for row in rows if row["energy"] is not None), key=lambda row: row["energy"])
    return [{**row, "ground": row is ground} for row in rows]


def run_diagram(
    case: Case,
    folder: Path,
    team: Team,
    control: Control,
    fresh: bool,
    axes: dict[str, list[float]],
    names: list[str] | None,
    cell_points: int | None,
    resize: bool,
) -> dict[str, Any]:
    """The ranks take different points; where they outnumber the points, they share each cell."""
    if not all(key.lower().startswith("model.") for key in axes) or len(axes) > 2:
        raise InputError("--over takes one or two parameters under model, such as model.tau.")
    names = phases_to_consider(case, names)
    grid = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    cases = [load_case(case, settings) for settings in grid]
    groups = max(min(team.size, len(grid)), -(-team.size // LARGEST_GROUP))
    if groups < team.size:
        require_pencils(team)
    settings = {
        "axes": axes,
        "keys": list(axes),
        "phases": names,
        "cell_points": cell_points,
        "resize": resize,
    }
    study = Study(
        folder / "phases.json", team, control, {"case": case.tables(), "diagram": settings}
    )
    group = group_of(team, groups)
    with study.claimed(fresh), team.split(group) as crew, threadpool_limits(1, "blas"):
        done = study.earlier.get("points", [])
        while len(done) < len(grid):
            if study.must_stop(team):
                return study.save(
                    "interrupted",
                    f"{len(done)} of {len(grid)} points are done. {AGAIN}",
                    points=done,
                )
            i = len(done) + group
            mine: dict[str, Any] | None = None
            if i < len(grid):
                mine = {
                    "at": grid[i],
                    "phases": diagram_point(cases[i], names, crew, cell_points, resize),
                }
            for point in filter(None, team.gather(mine if crew.rank == 0 else None)):
                done.append(point)
                where = ", ".join(f"{key} = {value:.6g}" for key, value in point["at"].items())
                ground = next(row for row in point["phases"] if row["ground"])
                study.say(f"{where or 'Lowest'}: {ground['phase']}, energy {ground['energy']:.12g}")
            control.advanced = True
            study.save("running", "It was under way when this was written.", points=done)
        rows = [{**point["at"], **row} for point in done for row in point["phases"]]
        team.decide(lambda: write_table(folder / "phases.csv", rows))
        unsettled = sum(row["state"] == "not_converged" for row in rows)
        trouble = f", where {unsettled} relaxations did not converge" if unsettled else ""
        message = f"{len(grid)} points are in phases.csv{trouble}."
        return study.save("incomplete" if unsettled else "converged", message, points=done)
