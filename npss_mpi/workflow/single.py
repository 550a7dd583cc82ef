"""One transition in one folder: resume it, run its stages, and store what they find."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from npss_mpi.case.checks import check_resolution
from npss_mpi.case.physics import build_box, build_model
from npss_mpi.case.schema import STAGES, Case
from npss_mpi.errors import AGAIN, Failure, Interrupted, closing_in_step
from npss_mpi.io import folder as files
from npss_mpi.io.checkpoint import find_checkpoint, write_checkpoint
from npss_mpi.io.lock import Lock
from npss_mpi.io.states import STATES
from npss_mpi.models.landau import Landau
from npss_mpi.models.model import Model
from npss_mpi.parallel.team import Team
from npss_mpi.spectral.space import Space
from npss_mpi.workflow import outputs, preflight
from npss_mpi.workflow.certify import run_certificate
from npss_mpi.workflow.identity import fingerprint, require_same
from npss_mpi.workflow.ledger import Ledger
from npss_mpi.workflow.levels import Levels
from npss_mpi.workflow.monitor import Control, Monitor
from npss_mpi.workflow.parent import run_parent
from npss_mpi.workflow.path import run_path
from npss_mpi.workflow.saddle import run_saddle

RUNNERS = dict(zip(STAGES, (run_parent, run_saddle, run_certificate, run_path), strict=True))


@contextmanager
def open_levels(case: Case, team: Team, own: Model | None = None) -> Iterator[Levels]:
    """The case's energy on its grid, once the launch has passed its checks."""
    model = build_model(case.model, own)
    check_resolution(case, model.wavenumber)
    preflight.check_launch(case, team)
    space = Space(
        build_box(case.domain), team, grid=case.run.process_grid, exchange=case.run.exchange
    )
    levels = Levels(Landau(model, space), case.run.exchange)
    with threadpool_limits(1, "blas"), closing_in_step(levels):
        preflight.check_transform(space)
        yield levels


@contextmanager
def claim(folder: Path, team: Team, control: Control, fresh: bool) -> Iterator[None]:
    """Hold the folder's lock, and with `fresh` move its old results aside."""
    locks: list[Lock] = []
    team.decide(lambda: locks.append(Lock(folder)))
    try:
        if fresh and (archive := team.decide(lambda: files.set_aside(folder))):
            control.say(team, f"The earlier run was moved to {archive}")
        yield
    finally:
        for lock in locks:
            lock.release()


class Transition:
    def __init__(self, case: Case, folder: Path, levels: Levels, control: Control) -> None:
        self._case, self._folder, self._control = case, folder, control
        self._space, self._team = levels.fine.space, levels.fine.space.team
        self._ledger = Ledger(levels)
        self._identity = case.tables()
        if case.model.name == "python":
            self._identity["model"]["fingerprint"] = fingerprint(levels.fine.model)

    def _resume(self) -> None:
        folder, team = self._folder, self._team

        def accept(document: dict[str, Any]) -> None:
            require_same(
                document["case"], self._identity, folder, "path" in document["notes"]["begun"]
            )

        found, damaged = find_checkpoint(folder, self._space, accept)
        if found is None:
            if stored := team.decide(lambda: files.read_json_if_there(folder / files.SUMMARY)):
                require_same(stored["case"], self._identity, folder)
            return
        for path in damaged:
            self._control.say(
                team, f"Warning: {path} is damaged; falling back to {found.path.name}"
            )
            team.decide(partial(path.replace, path.with_suffix(".damaged")))
        self._ledger.restore(found)
        done = self._ledger.notes["done"]
        self._control.say(
            team, f"Resuming from {found.path}; done: {', '.join(done) or 'no stage yet'}"
        )
        if (
            "path" in done
            and self._case.path.spectrum
            and "inflection" not in self._ledger.results["path"]
        ):
            done.remove("path")

    def _save(self) -> None:
        document, fields = self._ledger.pack()
        document["case"] = self._identity
        write_checkpoint(self._folder, self._space, document, fields, self._case.run.hdf5)

    def _summarise(self, status: str, message: str) -> dict[str, Any]:
        summary = outputs.summarise(self._case, self._ledger, status, message)
        with self._team.meter.timing("io"):
            self._team.decide(lambda: files.write_json(self._folder / files.SUMMARY, summary))
        return self._team.decide(lambda: files.read_json(self._folder / files.SUMMARY))

    def _advance(self, monitor: Monitor) -> None:
        notes, wanted = self._ledger.notes, STAGES[: STAGES.index(self._case.run.until) + 1]
        while stage := next((s for s in wanted if s not in notes["done"]), None):
            monitor.stage = stage
            notes["begun"] = sorted({stage, *notes["begun"]})
            self._summarise("running", f"The {stage} stage had begun when this was written.")
            RUNNERS[stage](self._case, self._ledger, monitor)
            if all(s in notes["done"] for s in STAGES[: STAGES.index(stage)]):
                notes["done"].append(stage)
            self._control.advanced = True
            monitor.checkpoint()
            if stage in ("parent", "saddle") and stage != wanted[-1]:
                self._store(monitor)

    def _store(self, monitor: Monitor) -> None:
        monitor.charge()
        if "parent" in self._ledger.results:
            outputs.store_states(self._folder, self._case, self._ledger)
        monitor.charge("output")

    def run(self) -> dict[str, Any]:
        """Carry the run as far as it goes, and return its summary."""
        case, team, ledger = self._case, self._team, self._ledger
        self._resume()
        history = files.History(self._folder, ledger.notes["rows"]) if team.rank == 0 else None
        monitor = Monitor(
            team, ledger, self._control, history, self._save, case.run.checkpoint_every
        )
        monitor.say(_greeting(case, self._space))
        try:
            self._advance(monitor)
            status, message = "converged", outputs.conclusion(ledger.results)
        except Failure as failure:
            status, message = failure.status, str(failure)
            monitor.checkpoint()
        except Interrupted as stop:
            monitor.checkpoint()
            message = f"Stopped by {stop} in the {monitor.stage} stage. {AGAIN}"
            return self._summarise("interrupted", message)
        finally:
            if history is not None:
                history.close()
        self._store(monitor)
        return self._summarise(status, message)


def _greeting(case: Case, space: Space) -> str:
    setup = outputs.describe_setup(case, space)
    grid, ranks = (" x ".join(map(str, sizes)) for sizes in (space.box.shape, space.layout.grid))
    route = " -> ".join([case.transition.parent, *(case.transition.to or ["?"])])
    if space.team.size == 1:
        return f"{route} on a {grid} grid; 1 rank, FFT by {space.engine}"
    writing = (
        "through MPI-IO" if setup["hdf5"] == "mpi-io" else "by the ranks in turn, without MPI-IO"
    )
    shape = "slabs" if len(space.layout.grid) == 1 else f"{ranks} pencils"
    return f"{route} on a {grid} grid; {space.team.size} ranks in {shape}, HDF5 written {writing}"


def run_single(
    case: Case,
    folder: Path,
    team: Team,
    control: Control,
    fresh: bool = False,
    own: Model | None = None,
) -> dict[str, Any]:
    with open_levels(case, team, own) as levels:
        if fresh or not team.decide(lambda: os.path.exists(folder / STATES)):
            preflight.check_files(case, levels.fine.space)
        with claim(folder, team, control, fresh):
            return Transition(case, folder, levels, control).run()
