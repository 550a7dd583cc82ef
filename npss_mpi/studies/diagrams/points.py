"""The bulk phases at one point of a diagram, and the boundaries between two points."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cache, partial
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.bulk.cell import POINTS_PER_WAVE, Bulk
from npss_mpi.bulk.cells import Cells, ensemble_for
from npss_mpi.bulk.coexistence import BulkPhases
from npss_mpi.bulk.orienting import phases_of
from npss_mpi.case.building import build_model, parent_ensemble
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import Thresholds
from npss_mpi.driver.identity import require_same_digests
from npss_mpi.errors import Failure, InputError, closing_in_step
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.memory import shortage
from npss_mpi.physics.theory import Theory
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.structure.phases import CATALOGUE, DISORDERED, Phase
from npss_mpi.studies.family import Family, ModelSource
from npss_mpi.studies.roots import find_root, last_positive

#: A root is found to this share of the way between two points. Where a phase, or its stability,
#: ends between them, that place is found to the second share.
ROOT, RESOLUTION = 1e-7, 0.002

#: A costly energy's root is found to this share. Only its lowest phases' boundaries are sought.
COSTLY_ROOT = 2e-3

#: With under the first number of points to a wave the grid makes the phase, and under the second
#: it still shifts its energy.
FEWEST_POINTS, DOUBTFUL_POINTS = 4.5, 7
#: A relaxation's memory for each point of its cell.
CELL_BYTES = 300

Point = dict[str, Any]
Measure = Callable[[BulkPhases, Case], float | None]


@dataclass(frozen=True)
class Diagram:
    case: Case
    names: list[str]  # beside the disordered phase
    comm: Communicator
    cell_points: int | None
    resize: bool
    quick: bool = False  # energies alone: no stability, driving forces or coexistence
    source: ModelSource = None
    monitor: Monitor | None = None  # it hears of every step, and may stop the work
    starts: dict[Hashable, Bulk] = field(default_factory=dict)  # as `Cells` keeps them

    def _named(self, case: Case, model: Theory) -> dict[str, Phase | str]:
        """Return the diagram's phases by name.

        Lamellae and cylinders need no third dimension, so the catalogue's first form serves.
        """
        known = phases_of(load_case(case, {"transition.via": self.names}), model, self.comm)
        if model.is_isotropic:
            known = [p for p in known if p.name in case.phases or p.is_quasicrystal] + CATALOGUE
        return {n: next((p for p in known if p.name == n), n) for n in (DISORDERED, *self.names)}

    def check_cells(self, own: Theory | None) -> list[str]:
        """Refuse `cell_points` that cannot serve, and return warnings of those that hardly do."""
        points = self.cell_points
        if points is None:
            return []
        phases = self._named(self.case, build_model(self.case, own))
        warnings = []
        for phase in (phase for phase in phases.values() if isinstance(phase, Phase)):
            waves = 1 / np.linalg.norm(phase.basis, axis=1).min()  # along the cell's longest edge
            said = (
                f"--cell-points {points} gives {phase.name} {points / waves:.2g} points to a wave"
            )
            advice = f"Use about {POINTS_PER_WAVE * waves:.0f}, or leave it out."
            if points < FEWEST_POINTS * waves:
                raise InputError(f"{said}, which cannot hold it. {advice}")
            short = shortage(self.comm, CELL_BYTES * points ** len(phase.basis) / self.comm.size)
            if short:
                raise InputError(f"--cell-points {points} {short} {advice}")
            if points < DOUBTFUL_POINTS * waves:
                warnings.append(f"{said}, so its energy may be off by a few percent. {advice}")
        return warnings

    def _digests(self, at: dict[str, float]) -> dict[str, list[float]]:
        if self.source is None:
            return {}
        case, own = Family(self.case, self.source).at(at)
        return {"model": build_model(case, own).digest()}

    def confirms(self, point: Point, folder: Path) -> bool:
        """Return whether a stored point is whole, and known to be of this model.

        Another's is refused.
        """
        found = self._digests(point["at"])
        require_same_digests(point.get("digests", {}), found, folder, self.case)
        return "coexistence" in point and found.keys() <= point.get("digests", {}).keys()

    @contextmanager
    def _phases(self, at: dict[str, float]) -> Iterator[tuple[BulkPhases, Case]]:
        case, own = Family(self.case, self.source).at(at)
        theory = build_model(case, own)
        phases = self._named(case, theory)
        ensemble = parent_ensemble(case, theory)
        for phase in phases.values():
            ensemble = ensemble_for(phase, ensemble, theory)
        cells = Cells(theory, self.comm, self.cell_points, self.monitor, starts=self.starts)
        with closing_in_step(cells):
            yield BulkPhases(cells, phases, self.resize, ensemble), case

    def _row(self, phases: BulkPhases, name: str, case: Case) -> dict[str, Any]:
        row = {"phase": name, "state": "absent"} | dict.fromkeys(
            ("energy", "size", "lowest_eigenvalue", "mu", "edges")
        )
        try:
            state = phases.own(name)
        except Failure:
            return row | {"state": "not_converged"}
        if state is None or not state.converged:
            return row | ({} if state is None else {"state": "not_converged"})
        row.update(energy=state.energy, size=state.size, mu=phases.cells.theory.users_mu(state.mu))
        phase = phases.phases[name]
        if isinstance(phase, Phase) and len(phase.basis) <= phase.dim:
            ideal = np.linalg.norm(np.linalg.pinv(phase.basis), axis=0) * state.sizes
            row["edges"] = (ideal * phases.cells.theory.scales.period).tolist()
        if self.quick:
            return row | {"state": "exists"}
        lowest = phases.lowest_curvature(name, case.domain.dim)
        if lowest is None:
            return row | {"state": "exists"}
        stable = lowest > 0 if state.size is None else lowest >= -Thresholds.of(case).zero_band
        return row | {"state": "metastable" if stable else "unstable", "lowest_eigenvalue": lowest}

    def point(self, at: dict[str, float]) -> Point:
        """Return a row for each phase, marking the `ground` state; and any lower mixture."""
        names = [DISORDERED, *self.names]
        with self._phases(at) as (phases, case):
            rows = [self._row(phases, name, case) for name in names]
            ground = min(
                (r for r in rows if r["energy"] is not None),
                key=lambda r: r["energy"],
                default=None,
            )
            forces = {
                row["phase"]: {
                    n: phases.driving_force(row["phase"], n) for n in names if n != row["phase"]
                }
                for row in rows
                if row["state"] == "metastable"
            }
            mixture = phases.coexistence(ground["phase"]) if ground and not self.quick else None
        return {
            "at": at,
            "phases": [row | {"ground": row is ground} for row in rows],
            "driving_forces": forces,
            "coexistence": mixture and asdict(mixture),
            **({"digests": self._digests(at)} if self.source else {}),
        }

    def boundaries(self, first: Point, second: Point) -> Iterator[dict[str, Any]]:
        """Yield the boundaries between two points that differ in their last parameter."""
        key = list(first["at"])[-1]
        ends = first["at"][key], second["at"][key]

        width = abs(ends[1] - ends[0])
        case, own = Family(self.case, self.source).at(first["at"])
        if build_model(case, own).is_costly:
            yield from self._ground_boundaries(first, second)
            return

        def root(measure: Measure, ending: bool) -> dict[str, float] | None:
            """Return where `measure` passes through zero; or with `ending`, also where its phase
            ends.
            """

            @cache
            def value(parameter: float) -> float | None:
                with self._phases(first["at"] | {key: parameter}) as (phases, case):
                    return measure(phases, case)

            if not _changes_sign([value(end) for end in ends]):
                return None
            found = find_root(value, ends, ROOT * width, RESOLUTION * width)
            if found is None and ending:
                outside, inside = sorted(ends, key=lambda end: (value(end) or 0) > 0)
                found = last_positive(value, inside, outside, RESOLUTION * width)
            return None if found is None else first["at"] | {key: found}

        rows = [{row["phase"]: row for row in point["phases"]} for point in (first, second)]
        minima = {
            name for side in rows for name, row in side.items() if row["state"] == "metastable"
        }
        asked: list[tuple[str, list[str], Measure]] = [
            ("spinodal", [name], partial(self._stability, name))
            for name in rows[0]
            if name in minima and rows[0][name]["state"] != rows[1][name]["state"]
        ]
        for a, b in permutations(rows[0], 2):
            gaps = [_gap(side[a]["energy"], side[b]["energy"]) for side in rows]
            if (a < b or None in gaps) and {a, b} & minima and _changes_sign(gaps):
                asked.append(("equal_energy", [a, b], partial(_energy_gap, a, b)))
            forces = [point["driving_forces"].get(a) for point in (first, second)]
            if a in minima and (None in forces or _changes_sign([force[b] for force in forces])):
                asked.append(("nucleation", [a, b], partial(_driving_force, a, b)))
        for kind, names, measure in asked:
            at = root(measure, ending=kind == "spinodal")
            if at:
                yield {"kind": kind, "phases": names, "at": at}

    def _ground_boundaries(self, first: Point, second: Point) -> Iterator[dict[str, Any]]:
        """Yield where the lowest phase of one point has the energy of the other's lowest."""
        key = list(first["at"])[-1]
        ends = first["at"][key], second["at"][key]
        sides = [{row["phase"]: row["energy"] for row in p["phases"]} for p in (first, second)]
        a, b = (next(r["phase"] for r in p["phases"] if r["ground"]) for p in (first, second))
        if a == b:
            return

        def gap(parameter: float) -> float | None:
            if parameter in ends:
                return _gap(*(sides[ends.index(parameter)][name] for name in (a, b)))
            with self._phases(first["at"] | {key: parameter}) as (phases, case):
                return _energy_gap(a, b, phases, case)

        tolerance = COSTLY_ROOT * abs(ends[1] - ends[0])
        found = find_root(gap, ends, tolerance / 10, tolerance)
        kind, place = ("unlocated", sum(ends) / 2) if found is None else ("equal_energy", found)
        yield {"kind": kind, "phases": sorted([a, b]), "at": first["at"] | {key: place}}

    def _stability(self, name: str, phases: BulkPhases, case: Case) -> float | None:
        """Return what changes sign at a spinodal: a uniform state's lowest eigenvalue.

        An ordered phase's is zero while it is stable, so that gets 1 or None.
        """
        row = self._row(phases, name, case)
        if row["size"] is None and row["lowest_eigenvalue"] is not None:
            return float(row["lowest_eigenvalue"])
        return 1.0 if row["state"] == "metastable" else None


def _changes_sign(values: list[float | None]) -> bool:
    return len({(value or 0) > 0 for value in values}) == 2


def _gap(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else first - second


def _energy_gap(first: str, second: str, phases: BulkPhases, _: Case) -> float | None:
    try:
        a, b = phases.own(first), phases.own(second)
    except Failure:
        return None
    return _gap(a and a.energy, b and b.energy)


def _driving_force(parent: str, target: str, phases: BulkPhases, _: Case) -> float | None:
    return phases.driving_force(parent, target)
