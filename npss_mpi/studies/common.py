"""What studies share: a folder of runs, and groups of ranks."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from npss_mpi.case.building import build_model
from npss_mpi.case.checks import check_phase_name, named_files
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.driver.identity import digests_of, relocated, require_same, require_same_digests
from npss_mpi.driver.launch import claim, open_problem
from npss_mpi.driver.monitor import Control
from npss_mpi.driver.transition import run_single
from npss_mpi.errors import AGAIN, Damaged, InputError
from npss_mpi.io.folder import OURS, SUMMARY, read_json_if_there, write_json
from npss_mpi.io.states import STATES, is_sound
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.structure.phases import DISORDERED, UNIFORM, phase_names

Runner = Callable[[Case, Path, Communicator, Control, bool, Theory | None], dict[str, Any]]


def stored(path: Path, comm: Communicator) -> dict[str, Any]:
    """A JSON file's content, or nothing if it is not there."""
    return comm.decide(lambda: read_json_if_there(path))


def _answers(
    summary: dict[str, Any], case: Case, folder: Path, comm: Communicator, own: Theory | None
) -> bool:
    """Whether a stored run is finished, whole, and of this very case."""
    if summary.get("status") != "converged":
        return False
    asked = with_thresholds(case, build_model(case.model, own)).record()
    if comm.decide(lambda: relocated(summary["case"], asked, folder)) != asked:
        return False
    if case.infinite:
        return own is None  # only its boxes can tell if a script's model has changed
    if own is not None or named_files(case):
        with open_problem(case, comm, own) as problem:
            found = digests_of(problem)
        require_same_digests(summary.get("files", {}), found, folder, case)
        if found.keys() - summary.get("files", {}):
            return False
    return comm.decide(lambda: is_sound(folder / STATES))


def start_of(folder: Path, comm: Communicator, fresh: list[str] | None) -> list[str] | None:
    """The `search.start` of a study's run: the one it began with, or else the `fresh` one.

    Those that are other runs of the study are found where the study is now.
    """
    try:
        begun = stored(folder / SUMMARY, comm)
    except Damaged:
        return fresh

    def today(path: str) -> str:
        beside = folder.parent / Path(path).parent.name / STATES
        ours = OURS.fullmatch(beside.parent.name) and beside.parent.name != folder.name
        return str(beside) if ours and path not in (fresh or []) else path

    return [*map(today, begun["case"]["search"]["start"] or [])] or None if begun else fresh


class Study:
    """A folder whose `file` says what is being studied, and holds the results so far."""

    def __init__(
        self,
        file: Path,
        case: Case,
        comm: Communicator,
        control: Control,
        identity: dict[str, Any] | None = None,
        own: Theory | None = None,
    ) -> None:
        """`own` is a script's model, or one that stands for all of a study's."""
        if own is not None:
            identity = {**(identity or {}), "script": {"model": own.first_digest()}}
        self.folder, self.comm, self.control = file.parent, comm, control
        self._file, self._case = file, case
        self._identity = {"case": case.record(), **(identity or {})}
        self.earlier: dict[str, Any] = {}

    @contextmanager
    def claimed(self, fresh: bool) -> Iterator[None]:
        with claim(self.folder, self.comm, self.control, fresh):
            self.earlier = stored(self._file, self.comm)
            if self.earlier:
                for name, asked in self._identity.items():
                    old = self.earlier.get(name, {})
                    self.comm.decide(partial(require_same, old, asked, self.folder, self._case))
            else:
                self.save("running", "It had only begun when this was written.")
            yield

    def save(self, status: str, message: str, **results: Any) -> dict[str, Any]:
        document = {"status": status, "message": message, **self._identity, **results}
        self.comm.decide(lambda: write_json(self._file, document))
        return stored(self._file, self.comm)

    def say(self, message: str) -> None:
        self.control.say(self.comm, message)

    def must_stop(self, comm: Communicator) -> bool:
        return bool(comm.max(self.control.reason()))

    def run(
        self,
        case: Case,
        name: str,
        comm: Communicator,
        own: Theory | None = None,
        runner: Runner = run_single,
    ) -> dict[str, Any]:
        """The summary of the run in a subfolder, which is started or resumed unless it is done.

        A damaged one is rebuilt: from its checkpoint if that will do, and else from the start.
        """
        folder = self.folder / name
        try:
            if self.must_stop(comm):
                return {"status": "interrupted", "message": f"Stopped before {name}. {AGAIN}"}
            summary = stored(folder / SUMMARY, comm)
            if _answers(summary, case, folder, comm, own):
                return summary
            return runner(case, folder, comm, self.control, False, own)
        except Damaged:
            self.control.say(comm, f"Warning: {folder} is damaged, and is computed anew")
            return runner(case, folder, comm, self.control, True, own)


def total_cost(summaries: list[dict[str, Any]]) -> dict[str, Counter[str]]:
    cost: dict[str, Counter[str]] = {}
    for summary in summaries:
        for stage, spent in summary.get("cost", {}).items():
            cost.setdefault(stage, Counter()).update(spent)
    return cost


def phases_to_consider(case: Case, names: list[str] | None, own: Theory | None) -> list[str]:
    """The user's, or else the paper's for this model and dimension, and the case's own."""
    if names is None:
        names = ["lam", "hex", *(["bcc"] if case.domain.dim == 3 else []), *case.phases]
        names += [name for name in case.model.kind.phases if name in phase_names(case.domain.dim)]
        if UNIFORM in (case.transition.parent, *case.transition.to):
            names = [*(names if build_model(case.model, own).forms_patterns else []), UNIFORM]
    for name in names:
        check_phase_name(case, "--phases", name)
    return [name for name in dict.fromkeys(names) if name != DISORDERED]


def group_of(comm: Communicator, groups: int) -> int:
    if not 1 <= groups <= comm.size:
        raise InputError(f"--groups {groups} needs from 1 to {comm.size}, the number of ranks.")
    return comm.rank * groups // comm.size
