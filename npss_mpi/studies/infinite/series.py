"""The infinite system's barrier, from a series of ever larger open boxes.

In the limit a closed system is an open one at the parent's own chemical potential, and open boxes
get there much sooner. Each starts from the nucleus of the one before.
"""

import math
from pathlib import Path

import numpy as np

from npss_mpi.arrays import PerField
from npss_mpi.case.building import build_model, dynamics_in_open_box
from npss_mpi.case.checks import check_capabilities, check_wavenumber
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case, Constraint
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.preflight import check_launch
from npss_mpi.driver.transition import run_single
from npss_mpi.errors import InputError
from npss_mpi.io.conclusion import answer
from npss_mpi.io.folder import SUMMARY, Summary
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.result import (
    BoxResult,
    LimitResult,
    ParentResult,
    RateResult,
    RunResult,
    SaddleResult,
    WarningResult,
)
from npss_mpi.io.states import STATES
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.process_grid import can_split
from npss_mpi.stages.resolution import continuum_energy
from npss_mpi.studies.common import Runner, Study, run_or_recall, start_of, total_cost
from npss_mpi.studies.infinite.boxes import Boxes
from npss_mpi.studies.infinite.extrapolation import (
    extrapolate,
    limit_of_rate,
    volume_of,
)
from npss_mpi.studies.infinite.rate import Prefactors

#: By dimension: the first box's side in periods, and each next side over the last.
FIRST_SIDE, GROWTH = {2: 14.0, 3: 8.4}, {2: 1.5, 3: 1.3}
#: A costly energy starts in a smaller one.
COSTLY_SIDE = {2: 6.0, 3: 4.2}
MOST_BOXES = 12
#: Grid points per period at first, for a model of one shell. A grid is checked against one that is
#: finer by the second factor, and is followed by that if it takes over this share of the accuracy.
POINTS, FINER, GRID_SHARE = 7.5, 1.25, 0.2
#: The harmonics of a costly energy fall more slowly, so it starts with this many.
COSTLY_POINTS = 10.0
#: A nucleus that keeps over this share of its amplitude at the rim is not yet the infinite one.
CRAMPED = 0.25
#: The next side is then this many classical radii, but grows by at most this many steps at once.
ROOM, MOST_SKIPPED = 3.3, 4
#: Saddles on neighbouring sites differ by about this share, which no error is claimed to be under
#: unless the accuracy asks for it.
SITE_SCATTER = 3e-4
#: What the boxes do not need.
FOR_BOXES = {
    "model.ensemble": "open",
    "path.trace": False,
    "path.spectrum": False,
    "run.report": False,
}
#: The sections that the infinite system takes over from a box.
SECTIONS = ("ranks", "fields", "stages", "parent", "target", "saddle", "pathway", "product", "path")


class Series:
    """The boxes of ever larger size, and their barriers so far."""

    def __init__(self, case: Case, comm: Communicator, own: Theory | None) -> None:
        self._model = build_model(case, own)
        self.case = with_thresholds(case, self._model)
        self._comm = comm
        self._own = own
        check_capabilities(case, self._model)
        check_wavenumber(case, self._model)
        self._boxes = comm.decide(lambda: Boxes.of(case, self._model))
        self._side = FIRST_SIDE[case.domain.dim]
        self._points = POINTS * (self._model.shells.max() / self._model.wavenumber) ** 0.3
        if self._model.is_costly:
            self._side = COSTLY_SIDE[case.domain.dim]
            self._points = COSTLY_POINTS * self._model.sharpness
        self.field_count = len(self._model.fields)
        self.solved = list[BoxResult]()

    def next_case(self, folder: Path, ranks: int) -> Case:
        """Return the next box, large enough for the ranks, with the last nucleus as its start."""
        while True:
            lengths = self._boxes.lengths(self._side)
            shape = self._boxes.shape(lengths, self._points)
            if can_split(shape, ranks):
                break
            self._side *= GROWTH[self.case.domain.dim]
        last = [str(folder / box.folder / STATES) for box in self.solved[-1:] if box.used]
        # A search from a nucleus alone would be free.
        start = last if last and self.case.search.constraint is Constraint.NONE else None
        box: Summary = {"domain.L": lengths, "domain.N": shape, "search.start": start}
        box |= {"model.wavenumber": self._boxes.wavenumber}
        if self.case.model.mu is not None and any(self.case.model.closed):
            box["model.mu"] = self._model.users_mu(self._boxes.mu)
        until = "path" if self.case.follows_path else self.case.run.until
        return load_case(self.case.record(), {**FOR_BOXES, **box, "run.until": until})

    def finished(self, box: Case) -> Case:
        """Return the largest box's case, with its path traced."""
        path = self.case.path
        return load_case(box, {"path.trace": path.trace, "path.spectrum": path.spectrum})

    def dynamics(self) -> Summary:
        return dynamics_in_open_box(self.case, self._model.always_conserved)

    def grow_from(self, case: Case, finer: bool, free_radius: float = 0.0) -> None:
        """Plan the box after this one, passing over any too small for the `free_radius`."""
        wavenumber = self._boxes.wavenumber
        growth = GROWTH[case.domain.dim]
        periods = min(case.domain.L) * wavenumber
        needed = ROOM * free_radius * wavenumber / (2 * math.pi)
        self._side = float(np.clip(needed, growth * periods, growth**MOST_SKIPPED * periods))
        self._points *= FINER if finer else 1.0

    def grid_error(self, case: Case, states: Path, mu: PerField, barrier: float) -> float:
        """Return what a finer grid would add to the `barrier` of these stored states."""
        finer = {"domain.N": [fast_size(FINER * n) for n in case.domain.N], "run.until": "parent"}
        with open_problem(
            load_case(case, {**finer, "run.process_grid": None}), self._comm, self._own
        ) as problem:
            energy = problem.system.at_mu(self._model.own_mu(mu))
            space = problem.system.space
            saddle, parent = (
                continuum_energy(energy, read_state(str(states), f"/{name}/u", energy))
                for name in ("saddle", "parent")
            )
        return float((saddle - parent) * space.box.volume - barrier)

    def limit(self, elastic: bool) -> LimitResult:
        """Return the extrapolation. It has no barrier while every box has been too small."""
        used = [box for box in self.solved if box.used]
        volumes = [volume_of(b.L) for b in used]
        barriers = [b.barrier + b.grid_error for b in used]
        barrier, error = extrapolate(volumes, barriers, elastic) if used else (None, None)
        if barrier is not None and error is not None:
            least = min(SITE_SCATTER, self.case.domain.accuracy / 2) * barrier
            error = max(error + abs(used[-1].grid_error), least)
        wavenumber = self._boxes.wavenumber
        return LimitResult(barrier=barrier, error=error, wavenumber=wavenumber, boxes=self.solved)


def first_box(case: Case, ranks: int) -> Case:
    return Series(case, Communicator(), None).next_case(Path(), ranks)


def runner_for(case: Case) -> Runner:
    """Return the function that runs one transition of this case."""
    return run_limit if case.infinite else run_single


class LimitStudy:
    """Runs the boxes of a series in their folders, and keeps the results so far."""

    def __init__(self, series: Series, job: Job) -> None:
        self._series = series
        self._job = job
        self._case = series.case
        self._study = Study(SUMMARY, series.case, job)
        self._result = RunResult(status="running", message="", case=series.case.record())
        self._runs: dict[str, RunResult] = {}  # by their folders
        self._used: dict[str, Case] = {}  # the boxes that had room for their nucleus

    def _update(self, **sections: object) -> None:
        self._result = self._result.model_copy(update=sections)

    def _take_over(self, box: RunResult) -> None:
        """Show this box's states and warnings as the infinite system's."""
        warnings = [WarningResult(kind=w.kind, message=w.finding) for w in box.warnings]
        self._update(**{name: getattr(box, name) for name in SECTIONS}, warnings=warnings)

    def _save(self, status: str, message: str) -> RunResult:
        limit = self._result.limit
        if status != "converged" and limit and limit.barrier is not None:
            message += f" So far: {limit.in_words()}."
        self._update(cost=total_cost(self._runs.values()))
        return self._study.save_result(self._result.ending(status, message))

    def _next_box(self, name: str) -> Case:
        """Return the box of this folder: as it was begun, maybe for other ranks, or the next."""
        job = self._job.within(name)
        box = self._series.next_case(self._job.folder, job.comm.size)
        begun = job.stored(SUMMARY)
        if not begun:
            return box
        keys = ("domain", "L"), ("domain", "N"), ("model", "wavenumber")
        kept = {f"{table}.{key}": begun["case"][table][key] for table, key in keys}
        return load_case(box, kept | {"search.start": start_of(job, box.search.start)})

    def _grid_error(self, name: str, box: Case, mu: PerField, barrier: float) -> float:
        for earlier in self._study.earlier.get("limit", {}).get("boxes", []):
            if earlier["folder"] == name:
                return float(earlier["grid_error"])
        return self._series.grid_error(box, self._job.folder / name / STATES, mu, barrier)

    def _add(self, name: str, box: Case, parent: ParentResult, saddle: SaddleResult) -> bool:
        """Enter a solved box. Return whether the limit is now known; if not, plan the next box."""
        series, accuracy = self._series, self._case.domain.accuracy
        error = self._grid_error(name, box, parent.mu, saddle.barrier)
        has_room = saddle.nucleus.boundary < CRAMPED
        lengths, shape = box.domain.L, box.domain.N
        series.solved.append(
            BoxResult(
                L=lengths,
                N=shape,
                barrier=saddle.barrier,
                folder=name,
                grid_error=error,
                used=has_room,
            )
        )
        limit = series.limit(elastic=bool(parent.nullity))
        self._update(limit=limit)
        if has_room:
            self._used[name] = box
            if (
                limit.barrier
                and limit.error is not None
                and limit.error <= accuracy * limit.barrier
            ):
                return True
        needs_finer_grid = abs(error) > GRID_SHARE * accuracy * saddle.barrier
        series.grow_from(box, needs_finer_grid, 0.0 if has_room else saddle.free_radius or 0.0)
        return False

    def _conclude(self, largest: str) -> RunResult:
        """Trace the largest box's path, and find the rate if that is wanted."""
        limit = self._result.limit
        assert limit is not None
        box = self._used[largest] = self._series.finished(self._used[largest])
        result = self._runs[largest] = run_or_recall(box, self._job.within(largest))
        if not result.converged:
            return self._save(result.status, f"In {largest}: {result.finding}")
        self._take_over(result)
        if self._case.run.until == "rate":
            return self._with_rate(limit)
        return self._save("converged", answer(self._result))

    def _with_rate(self, limit: LimitResult) -> RunResult:
        stored = self._study.earlier.get("rate")
        prefactors = Prefactors(self._used, limit, self._series.dynamics(), self._job)
        name, result = prefactors.find(self._case.rate.accuracy, stored and RateResult(**stored))
        of_path = self._runs[name].warnings
        self._runs[name] = result
        if not result.converged or result.rate is None:
            return self._save(result.status, f"In {name}: {result.finding}")
        rate = limit_of_rate(result.rate, self._used[name].domain.L, limit)
        warnings = self._result.warnings + [w for w in result.warnings if w not in of_path]
        self._update(
            rate=rate.model_copy(update={"box": name}), stages=result.stages, warnings=warnings
        )
        return self._save("converged", answer(self._result))

    def _solve_boxes(self) -> RunResult:
        series, job = self._series, self._job
        for name in (f"box-{number}" for number in range(1, MOST_BOXES + 1)):
            box = self._next_box(name)
            try:
                check_launch(box, job.comm, series.field_count)
            except InputError as refusal:
                advice = "Resume on more nodes, or allow a larger domain.accuracy."
                said = f"The next box does not fit. {refusal.finding} {advice}"
                return self._save("not_converged", said)
            result = self._runs[name] = run_or_recall(box, job.within(name))
            if result.converged or not series.solved:
                self._take_over(result)
            if result.status in ("box_too_small", "unresolved"):
                series.grow_from(box, finer=result.status == "unresolved")
                continue
            sides = " x ".join(f"{side:.4g}" for side in box.domain.L)
            if not (result.converged and result.parent and result.saddle):
                return self._save(result.status, f"In {name}, of L = {sides}: {result.finding}")
            job.say(f"In the box of L = {sides} the barrier is {result.saddle.barrier:.7g}")
            if self._add(name, box, result.parent, result.saddle):
                return self._conclude(name)
            self._save("running", "It was under way when this was written.")
        return self._save("not_converged", f"{MOST_BOXES} boxes did not reach domain.accuracy.")

    def run(self) -> RunResult:
        with self._study.claimed():
            return self._solve_boxes()


def run_limit(case: Case, job: Job) -> RunResult:
    series = Series(case, job.comm, job.own)
    try:
        check_launch(series.next_case(job.folder, job.comm.size), job.comm, series.field_count)
    except InputError as refusal:
        raise InputError(f"The first box does not fit. {refusal.finding}") from None
    return LimitStudy(series, job).run()
