"""One transition in one folder: resume it, run its stages, and store what they find."""

import os
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.case.checks import files_read, named_files
from npss_mpi.case.schema import STAGES, Case, RateTable
from npss_mpi.driver import preflight, summary
from npss_mpi.driver.audit import audit, has_energy
from npss_mpi.driver.identity import (
    digests_of,
    identity_of,
    other_model,
    require_same,
    require_same_digests,
)
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.migration import Version1, from_version_2
from npss_mpi.driver.monitor import RunMonitor
from npss_mpi.driver.outputs import store_states
from npss_mpi.driver.sequence import Sequence
from npss_mpi.driver.state import RunState
from npss_mpi.driver.storage import Storage
from npss_mpi.errors import AGAIN, UNBOUNDED, Failure, Interrupted
from npss_mpi.io import folder as files
from npss_mpi.io.checkpoint import (
    Checkpoint,
    drop_previous_if_large,
    find_checkpoint,
    write_checkpoint,
)
from npss_mpi.io.conclusion import answer
from npss_mpi.io.given_fields import describe_reading
from npss_mpi.io.result import (
    RunResult,
)
from npss_mpi.io.states import STATES
from npss_mpi.multilevel.levels import Levels
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.spaces import Grid
from npss_mpi.stages.parent import with_defects
from npss_mpi.stages.problem import Problem

#: A grid of more points than this takes about as long to save as a quick stage does. It is saved
#: between stages only once this many seconds of work are at stake.
CHEAP_TO_SAVE, WORTH_SAVING = 2_000_000, 60


class Transition:
    def __init__(self, problem: Problem, job: Job) -> None:
        self._problem, self._case = problem, problem.case
        self._job = job
        self._folder = job.folder
        self._control = job.control
        self._space, self._comm = problem.system.space, problem.system.space.comm
        self._identity = identity_of(problem.case, problem.system.theory)
        self._digests = digests_of(problem)
        self._read = set(self._digests)
        self._unstored = False  # whether states.h5 lacks the parent or the saddle
        found = self._find_checkpoint()
        self._state, levels = (RunState(), None) if found is None else self._restore(found)
        self._sequence = Sequence(problem, self._state, levels)
        if found is not None:
            done = ", ".join(self._done()) or "no stage yet"
            job.say(f"Resuming from {found.reader.path}; done: {done}")

    def _done(self) -> list[str]:
        return self._state.done(self._case)

    def _find_checkpoint(self) -> Checkpoint | None:
        folder, comm = self._folder, self._comm

        def accept(document: dict[str, Any], path_begun: bool = True) -> None:
            case = self._case
            known = document.get("files", {})
            comm.decide(
                lambda: require_same(document["case"], self._identity, folder, case, path_begun)
            )
            require_same_digests(known, self._digests, folder, case)
            self._digests |= known

        def accept_checkpoint(document: dict[str, Any]) -> None:
            stages = document.get("notes", {}).get("begun", [])  # as version 1 had it
            accept(document, document.get("path_begun") or "path" in stages)

        found, damaged = find_checkpoint(folder, comm, accept_checkpoint)
        if found is None:
            stored = self._job.stored(files.SUMMARY)
            if stored:
                accept(stored)
            return None
        for path in damaged:
            self._job.say(f"Warning: {path} is damaged; falling back to {found.reader.path.name}")
            comm.decide(partial(path.replace, path.with_suffix(".damaged")))
        return found

    def _restore(self, checkpoint: Checkpoint) -> tuple[RunState, Levels | None]:
        problem, document = self._problem, checkpoint.document
        coarse = document["coarse"]
        grid = Grid(**coarse) if coarse and coarse["cutoff"] else None
        levels = Levels.on(problem.system.at_mu(document.get("mu", 0.0)), grid, problem.spaces)
        state = RunState()
        storage = Storage(levels, problem.spaces)
        with closing(checkpoint.reader):
            if checkpoint.version < 3 and problem.system.theory.left_out:
                self._job.say("Warning: the stored energies hold f's constant; starting anew")
            elif checkpoint.version == 1:
                state = Version1(problem, checkpoint, levels, grid).migrated()
            elif checkpoint.version == 2:
                state = storage.unpack(
                    checkpoint, partial(from_version_2, self._space.holds_origin)
                )
            else:
                state = storage.unpack(checkpoint)
        if self._case.model.is_scripted and "model" not in document.get("files", {}):
            self._require_same_energies(state)
        state.parent = state.parent and with_defects(problem, state.parent)
        return state, levels if state.setting and checkpoint.version > 1 else None

    def _require_same_energies(self, state: RunState) -> None:
        """Refuse a model that does not give the stored states their energies.

        Earlier releases kept too little of a script's model to tell it from another.
        """
        parent = state.parent
        if parent is None:
            return
        system = self._problem.system.at_mu(parent.mu)
        saddles = state.search and state.search.found
        for x, energy in [(parent.x, parent.energy), *((s.x, s.energy) for s in saddles or [])]:
            if not has_energy(system, x, energy):
                raise other_model(self._folder)

    def _save(self) -> None:
        state = self._state
        grid = self._state.setting and self._state.setting.grid
        tree, fields = Storage(self._sequence.levels(), self._problem.spaces).pack(state)
        document = {
            "case": self._identity,
            "files": self._digests,
            "path_begun": state.path_begun,
            "coarse": grid and asdict(grid),
            "mu": state.parent.mu if state.parent else 0.0,
            **tree,
        }
        write_checkpoint(self._folder, self._comm, document, fields, self._case.run.hdf5)

    def _result(self, status: str, message: str) -> RunResult:
        return summary.summarise(self._problem, self._state, self._folder, status, message)

    def _summarise(self, status: str, message: str, box_advice: str = "") -> RunResult:
        more = {"box_advice": box_advice or None, "files": self._digests or None}
        result = self._result(status, message).model_copy(update=more)
        with self._comm.meter.timing("io"):
            return self._job.store_result(result)

    def _store(self, monitor: RunMonitor) -> None:
        monitor.charge()
        store_states(self._folder, self._problem, self._state, self._sequence.basin)
        monitor.charge("output")
        self._unstored = False

    def _is_worth_saving(self, monitor: RunMonitor) -> bool:
        """Return whether to checkpoint between two stages.

        Under a wall time it always is, since the monitor must learn how long that takes.
        """
        is_cheap = self._space.box.points < CHEAP_TO_SAVE
        is_needed = monitor.unsaved_seconds > WORTH_SAVING or self._control.deadline < np.inf
        return is_cheap or bool(self._comm.max(is_needed))

    def _advance(self, monitor: RunMonitor) -> None:
        wanted = STAGES[: STAGES.index(self._case.run.until) + 1]
        while not set(wanted) <= set(self._done()):
            stage = next(s for s in wanted if s not in self._done())
            monitor.stage = stage
            self._summarise("running", f"The {stage} stage had begun when this was written.")
            self._sequence.advance(stage, monitor)
            self._control.advanced = True
            monitor.charge()
            self._unstored |= stage in ("parent", "saddle")
            is_last = all(other in self._done() for other in wanted)
            if is_last or self._is_worth_saving(monitor):
                monitor.checkpoint()
                if self._unstored and not is_last:
                    self._store(monitor)

    def run(self) -> RunResult:
        """Carry the run as far as it goes, and return its results."""
        case = self._case
        comm = self._comm
        accounts = self._state.accounts
        history = files.History(self._folder, accounts.rows) if comm.rank == 0 else None
        monitor = RunMonitor(
            comm, accounts, self._control, history, self._save, case.run.checkpoint_every
        )
        monitor.say(_greeting(case, self._space, self._folder))
        if self._problem.system.theory.is_costly:
            monitor.say(preflight.forecast(case, self._problem.system))
        for key, file in named_files(case).items():
            if key in self._read:
                space = self._space.scalar if key.startswith("potential.") else self._space
                monitor.say(comm.decide(partial(describe_reading, *file, space)))
        if case.rate.kT is None and case.rate != RateTable():
            monitor.say("Warning: [rate] has no kT, so no rate is computed.")
        shortfall: Failure | None = None
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # every reduction checks for them
                self._advance(monitor)
        except Failure as failure:
            shortfall = failure
            monitor.checkpoint()
        except FloatingPointError:
            if self._problem.system.theory.is_bounded:  # so the fault is not the model's
                self._summarise("failed", f"A field became NaN in the {monitor.stage} stage.")
                raise
            return self._summarise(*UNBOUNDED)
        except Interrupted as stop:
            monitor.checkpoint()
            if self._unstored:
                self._store(monitor)
            message = f"Stopped by {stop} in the {monitor.stage} stage. {AGAIN}"
            return self._summarise("interrupted", message)
        finally:
            if history is not None:
                history.close()
        self._store(monitor)
        if "path" in self._done():
            comm.decide(partial(drop_previous_if_large, self._folder))
        shortfall = shortfall or self._audit(monitor)
        if shortfall:
            return self._summarise(shortfall.status, str(shortfall), shortfall.box_advice)
        return self._summarise("converged", answer(self._result("converged", "")))

    def _audit(self, monitor: RunMonitor) -> Failure | None:
        claims = self._result("converged", "")
        try:
            audit(self._problem.system, self._problem.phases, claims, self._folder)
        except Failure as failure:
            return failure
        monitor.charge("output")
        return None


def _greeting(case: Case, space: Space, folder: Path) -> str:
    setup = summary.describe_setup(case, space, folder)
    grid, ranks = (" x ".join(map(str, sizes)) for sizes in (space.box.shape, space.layout.grid))
    route = " -> ".join([case.transition.parent, *(case.transition.to or ["?"])])
    if space.comm.size == 1:
        return f"{route} on a {grid} grid; 1 rank, FFT by {space.engine}"
    writing = (
        "through MPI-IO" if setup["hdf5"] == "mpi-io" else "by the ranks in turn, without MPI-IO"
    )
    shape = "slabs" if len(space.layout.grid) == 1 else f"{ranks} pencils"
    return f"{route} on a {grid} grid; {space.comm.size} ranks in {shape}, HDF5 written {writing}"


def run_single(case: Case, job: Job) -> RunResult:
    with open_problem(case, job.comm, job.own) as problem:
        if job.fresh or not job.comm.decide(lambda: os.path.exists(job.folder / STATES)):
            preflight.check_files(case, problem.system)
        with job.claimed(files_read(case)):
            return Transition(problem, job).run()
