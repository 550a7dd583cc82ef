"""The infinite system's barrier, from a series of ever larger open boxes.

In the limit a closed system is an open one at the parent's own chemical potential, and open boxes
get there much sooner. Each starts from the nucleus of the one before.
"""

import math
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.case.building import build_model
from npss_mpi.case.checks import check_wavenumber
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.preflight import check_launch
from npss_mpi.driver.transition import run_single
from npss_mpi.errors import InputError
from npss_mpi.io.folder import SUMMARY, Summary
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.states import STATES
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.process_grid import can_split
from npss_mpi.stages.rate import in_words
from npss_mpi.studies.boxes import Boxes
from npss_mpi.studies.common import Runner, Study, run_or_recall, start_of, total_cost
from npss_mpi.studies.extrapolation import continuum_energy, extrapolate, limit_of_rate, volume_of
from npss_mpi.studies.limit_rate import Prefactors

#: By dimension: the first box's side in periods, and each next side over the last.
FIRST_SIDE, GROWTH = {2: 14.0, 3: 8.4}, {2: 1.5, 3: 1.3}
MOST_BOXES = 12
#: Grid points per period at first, for a model of one shell. A grid is checked against one that is
#: finer by the second factor, and is followed by that if it takes over this share of the accuracy.
POINTS, FINER, GRID_SHARE = 7.5, 1.25, 0.2
#: A nucleus that keeps over this share of its amplitude at the rim is not yet the infinite one.
CRAMPED = 0.25
#: The next side is then this many classical radii, but grows by at most this many steps at once.
ROOM, MOST_SKIPPED = 3.3, 4
#: Saddles on neighbouring sites differ by about this share, which no error is claimed to be under
#: unless the accuracy asks for it.
SITE_SCATTER = 3e-4
#: What the boxes do not need.
BRIEF = {"model.ensemble": "open", "path.trace": False, "path.spectrum": False, "run.report": False}
SECTIONS = (
    "ranks",
    "fields",
    "stages",
    "parent",
    "target",
    "saddle",
    "pathway",
    "product",
    "path",
    "warnings",
)


@dataclass
class SolvedBox:
    L: list[float]
    N: list[int]
    barrier: float
    folder: str
    grid_error: float  # what a finer grid would add to the barrier
    used: bool  # in the extrapolation

    @property
    def volume(self) -> float:
        return volume_of(self.L)


class Series:
    def __init__(self, case: Case, comm: Communicator, own: Theory | None) -> None:
        self._model = build_model(case, own)
        self.case, self._comm, self._own = with_thresholds(case, self._model), comm, own
        check_wavenumber(case, self._model)
        self._boxes = comm.decide(lambda: Boxes.of(case, self._model))
        self._side = FIRST_SIDE[case.domain.dim]
        self._points = POINTS * (self._model.shells.max() / self._model.wavenumber) ** 0.3
        self.field_count, self.solved = len(self._model.fields), list[SolvedBox]()

    def next_case(self, folder: Path, ranks: int) -> Case:
        """The next box, large enough for the ranks, with the last nucleus as its start."""
        while True:
            lengths = self._boxes.lengths(self._side)
            shape = self._boxes.shape(lengths, self._points)
            if can_split(shape, ranks):
                break
            self._side *= GROWTH[self.case.domain.dim]
        last = [str(folder / box.folder / STATES) for box in self.solved[-1:] if box.used]
        start = None if self.case.search.held else last or None  # a nucleus alone holds no way
        box: Summary = {"domain.L": lengths, "domain.N": shape, "search.start": start}
        box |= {"model.wavenumber": self._boxes.wavenumber}
        if self.case.model.mu is not None and any(self.case.model.closed):
            box["model.mu"] = self._model.users_mu(self._boxes.mu)
        until = "path" if self.case.follows_way else self.case.run.until
        return load_case(self.case.record(), {**BRIEF, **box, "run.until": until})

    def finished(self, box: Case) -> Case:
        """The largest box with its path."""
        path = self.case.path
        return load_case(box, {"path.trace": path.trace, "path.spectrum": path.spectrum})

    def dynamics(self) -> list[str]:
        """Those of the system that the open boxes stand for."""
        closed = np.logical_or(self.case.model.closed, self._model.poles)
        by_ensemble = ["conserved" if is_closed else "relaxing" for is_closed in closed]
        return list(self.case.rate.dynamics or by_ensemble)

    def grow_from(self, case: Case, finer: bool, free_radius: float = 0.0) -> None:
        """Boxes that are too small for a nucleus of the `free_radius` are passed over."""
        wavenumber, growth = self._boxes.wavenumber, GROWTH[case.domain.dim]
        periods = min(case.domain.L) * wavenumber
        needed = ROOM * free_radius * wavenumber / (2 * math.pi)
        self._side = float(np.clip(needed, growth * periods, growth**MOST_SKIPPED * periods))
        self._points *= FINER if finer else 1.0

    def grid_error(self, case: Case, states: Path, summary: dict[str, Any]) -> float:
        finer = {"domain.N": [fast_size(FINER * n) for n in case.domain.N], "run.until": "parent"}
        with open_problem(
            load_case(case, {**finer, "run.process_grid": None}), self._comm, self._own
        ) as problem:
            energy, space = (
                problem.energy.at_mu(self._model.own_mu(summary["parent"]["mu"])),
                problem.energy.space,
            )
            saddle, parent = (
                continuum_energy(energy, read_state(str(states), f"/{name}/u", energy))
                for name in ("saddle", "parent")
            )
        return float((saddle - parent) * space.box.volume - summary["saddle"]["barrier"])

    def limit(self, elastic: bool) -> dict[str, Any]:
        """With no barrier while every box has been too small for its nucleus."""
        used = [box for box in self.solved if box.used]
        volumes, barriers = [b.volume for b in used], [b.barrier + b.grid_error for b in used]
        barrier, error = extrapolate(volumes, barriers, elastic) if used else (None, None)
        if barrier is not None and error is not None:
            least = min(SITE_SCATTER, self.case.domain.accuracy / 2) * barrier
            error = max(error + abs(used[-1].grid_error), least)
        boxes = [asdict(box) for box in self.solved]
        return {
            "barrier": barrier,
            "error": error,
            "wavenumber": self._boxes.wavenumber,
            "boxes": boxes,
        }


def _in_words(limit: dict[str, Any]) -> str:
    error = ", with no error yet," if limit["error"] is None else f" ± {limit['error']:.2g}"
    return f"Barrier {limit['barrier']:.6g}{error} in the infinite system"


def _without_box(message: str) -> str:
    """A box's message, less the sentences about keys that this case does not have."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join(
        [sentences[0], *(s for s in sentences[1:] if not re.search(r"domain\.[LN]", s))]
    )


def _sections(summary: Summary) -> Summary:
    """What the infinite system takes over from a box."""
    warnings = [w | {"message": _without_box(w["message"])} for w in summary.get("warnings", [])]
    return {
        key: warnings if key == "warnings" else summary[key] for key in SECTIONS if key in summary
    }


def first_box(case: Case, ranks: int) -> Case:
    return Series(case, Communicator(), None).next_case(Path(), ranks)


def runner_for(case: Case) -> Runner:
    """What runs one transition of this case."""
    return run_limit if case.infinite else run_single


def run_limit(case: Case, job: Job) -> Summary:
    folder, comm, series = job.folder, job.comm, Series(case, job.comm, job.own)
    try:
        check_launch(series.next_case(folder, comm.size), comm, series.field_count)
    except InputError as refusal:
        raise InputError(f"The first box does not fit. {_without_box(str(refusal))}") from None
    study, accuracy = Study(SUMMARY, series.case, job), case.domain.accuracy
    results: dict[str, Any] = {}
    summaries: dict[str, Summary] = {}
    used: dict[str, Case] = {}

    def end(status: str, message: str) -> dict[str, Any]:
        if status != "converged" and results.get("limit", {}).get("barrier") is not None:
            message += f" So far: {_in_words(results['limit'])}."
        cost = total_cost(list(summaries.values()))
        return study.save(status, _without_box(message), **results, cost=cost)

    def conclude(largest: str, limit: Summary) -> Summary:
        """Trace the largest box's path, and find the rate if that is wanted."""
        said = f"{_in_words(limit)}. In its largest box: {summaries[largest]['message']}"
        used[largest] = series.finished(used[largest])
        summary = summaries[largest] = run_or_recall(used[largest], job.within(largest))
        if summary["status"] != "converged":
            return end(summary["status"], f"In {largest}: {summary['message']}")
        results.update(_sections(summary))
        if case.run.until != "rate":
            return end("converged", said)
        prefactors = Prefactors(used, limit, series.dynamics(), job)
        name, summary = prefactors.find(case.rate.accuracy, study.earlier.get("rate"))
        of_path, summaries[name] = summaries[name]["warnings"], summary
        if summary["status"] != "converged":
            return end(summary["status"], f"In {name}: {summary['message']}")
        results["rate"] = limit_of_rate(summary["rate"], used[name].domain.L, limit) | {"box": name}
        results["stages"] = summary["stages"]
        results["warnings"] += [
            warning for warning in summary["warnings"] if warning not in of_path
        ]
        return end("converged", f"{said} In the infinite system, {in_words(results['rate'])}")

    with study.claimed():
        known = {box["folder"]: box for box in study.earlier.get("limit", {}).get("boxes", [])}
        for name in (f"box-{number}" for number in range(1, MOST_BOXES + 1)):
            box = series.next_case(folder, comm.size)
            if begun := job.within(name).stored(SUMMARY):  # maybe for another number of ranks
                keys = ("domain", "L"), ("domain", "N"), ("model", "wavenumber")
                kept = {f"{table}.{key}": begun["case"][table][key] for table, key in keys}
                start = start_of(job.within(name), box.search.start)
                box = load_case(box, kept | {"search.start": start})
            try:
                check_launch(box, comm, series.field_count)
            except InputError as refusal:
                advice = "Resume on more nodes, or allow a larger domain.accuracy."
                return end("not_converged", f"The next box does not fit. {refusal} {advice}")
            summary = summaries[name] = run_or_recall(box, job.within(name))
            status, sides = summary["status"], " x ".join(f"{side:.4g}" for side in box.domain.L)
            if status == "converged" or not series.solved:
                results.update(_sections(summary))
            if status in ("box_too_small", "unresolved"):
                series.grow_from(box, finer=status == "unresolved")
                continue
            if status != "converged" or "saddle" not in summary:
                return end(status, f"In {name}, of L = {sides}: {summary['message']}")
            saddle = summary["saddle"]
            error = (
                known[name]["grid_error"]
                if name in known
                else series.grid_error(box, folder / name / STATES, summary)
            )
            roomy = saddle["nucleus"]["boundary"] < CRAMPED
            series.solved.append(
                SolvedBox(box.domain.L, box.domain.N, saddle["barrier"], name, error, roomy)
            )
            if roomy:
                used[name] = box
            limit = results["limit"] = series.limit(elastic=summary["parent"]["nullity"] > 0)
            job.say(f"L = {sides}: {_without_box(summary['message'])}")
            is_known = limit["error"] is not None and limit["error"] <= accuracy * limit["barrier"]
            if roomy and is_known:
                return conclude(name, limit)
            end("running", "It was under way when this was written.")
            finer = abs(error) > GRID_SHARE * accuracy * saddle["barrier"]
            series.grow_from(box, finer, 0.0 if roomy else saddle.get("free_radius", 0.0))
        return end("not_converged", f"{MOST_BOXES} boxes did not reach domain.accuracy.")
