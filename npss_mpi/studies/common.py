"""What studies share: a folder of runs, and groups of ranks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from npss_mpi.case.building import build_model, quasicrystals_of
from npss_mpi.case.checks import check_phase_name, files_read, named_files
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.driver.identity import digests_of, relocated, require_same, require_same_digests
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.transition import run_single
from npss_mpi.energies.catalogue import DODECAGONAL
from npss_mpi.errors import AGAIN, Damaged, InputError, Interrupted
from npss_mpi.io.folder import OURS, SUMMARY, Summary
from npss_mpi.io.result import (
    RunResult,
)
from npss_mpi.io.states import STATES, is_sound
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Theory
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.structure.phases import DISORDERED, UNIFORM, UNIFORM_NAMES, phase_names

Runner = Callable[[Case, Job], RunResult]


class Watch(Monitor):
    """Stops work that has no history of its own, once the job must stop."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def pulse(self) -> None:
        if self._job.must_stop():
            raise Interrupted


def _answers(summary: Summary, case: Case, job: Job) -> bool:
    """Return whether a stored run is finished, whole, and of this very case."""
    if summary.get("status") != "converged":
        return False
    asked = with_thresholds(case, build_model(case, job.own)).record()
    if job.comm.decide(lambda: relocated(summary["case"], asked, job.folder)) != asked:
        return False
    if case.infinite:
        return job.own is None  # only its boxes can tell if a script's model has changed
    if job.own is not None or named_files(case):
        with open_problem(case, job.comm, job.own) as problem:
            found = digests_of(problem)
        require_same_digests(summary.get("files", {}), found, job.folder, case)
        if found.keys() - summary.get("files", {}):
            return False
    return job.comm.decide(lambda: is_sound(job.folder / STATES))


def run_or_recall(
    case: Case, job: Job, runner: Runner = run_single, needs_route: bool = False
) -> RunResult:
    """Return the results of a study's run, which is started or resumed unless it is done.

    A damaged one is rebuilt: from its checkpoint if that will do, and else from the start.
    """
    try:
        if job.must_stop():
            said = f"Stopped before {job.folder.name}. {AGAIN}"
            return RunResult(status="interrupted", message=said)
        stored = job.stored(SUMMARY)
        if ("route" in stored or not needs_route) and _answers(stored, case, job):
            with suppress(ValidationError):  # an earlier release's lacks some keys
                return RunResult(**stored)
        return runner(case, job)
    except Damaged:
        job.say(f"Warning: {job.folder} is damaged, and is computed anew")
        return runner(case, replace(job, fresh=True))


def start_of(job: Job, fresh: list[str] | None) -> list[str] | None:
    """Return the `search.start` of a study's run: the one it began with, or else the `fresh` one.

    Those that are other runs of the study are found where the study is now.
    """
    try:
        begun = job.stored(SUMMARY)
    except Damaged:
        return fresh

    def today(path: str) -> str:
        beside = job.folder.parent / Path(path).parent.name / STATES
        ours = OURS.fullmatch(beside.parent.name) and beside.parent.name != job.folder.name
        return str(beside) if ours and path not in (fresh or []) else path

    if not begun:
        return fresh
    return [today(path) for path in begun["case"]["search"]["start"] or []] or None


class Study:
    """A folder whose file of this `name` says what is being studied, and has the results so far."""

    def __init__(self, name: str, case: Case, job: Job, **identity: Summary) -> None:
        """The job's model, if it has one, stands for all of the study's."""
        script = {"script": {"model": job.own.fingerprint()}} if job.own else {}
        self.job = job
        self._name = name
        self._case = case
        self._identity = {"case": case.record(), **identity, **script}
        self.earlier: Summary = {}

    @contextmanager
    def claimed(self, reads: Sequence[str] = ()) -> Iterator[None]:
        """Hold the folder, if it is this study's. It `reads` these files beside the case's."""
        with self.job.claimed([*files_read(self._case), *reads]):
            self.earlier = self.job.stored(self._name)
            for name, asked in self._identity.items() if self.earlier else ():
                old = self.earlier.get(name, {})
                self.job.comm.decide(partial(require_same, old, asked, self.job.folder, self._case))
            if not self.earlier:
                self.save("running", "It had only begun when this was written.")
            yield

    def save(self, status: str, message: str, **results: Any) -> Summary:
        document = {"status": status, "message": message, **self._identity, **results}
        return self.job.store(self._name, document)

    def save_result(self, result: RunResult) -> RunResult:
        """Save a study that reads as one run does."""
        return RunResult(**self.save(**result.view()))


def total_cost(results: Iterable[RunResult]) -> dict[str, Summary]:
    cost: dict[str, Counter[str]] = {}
    for result in results:
        for stage, spent in result.cost.items():
            cost.setdefault(stage, Counter()).update(spent)
    return {stage: dict(spent) for stage, spent in cost.items()}


def phases_to_consider(case: Case, names: list[str] | None, own: Theory | None) -> list[str]:
    """Return the user's `names`, or else the usual phases of this model and the case's own."""
    if names is None:
        model = build_model(case, own)
        names = ["lam", "hex", *(["bcc"] if case.domain.dim == 3 else []), *case.phases]
        names += [name for name in case.model.kind.phases if name in phase_names(case.domain.dim)]
        twelvefold = np.abs(model.shells / (DODECAGONAL * model.wavenumber) - 1).min() < 0.03
        if twelvefold and case.domain.dim == 2:
            names += ["lq", "ddqc"]
        names += quasicrystals_of(model, case.domain.dim)
        is_named = not {case.transition.parent, *case.transition.to}.isdisjoint(UNIFORM_NAMES[1:])
        if is_named or (case.model.is_open and not model.forms_patterns):
            names = [*(names if model.forms_patterns else case.phases), UNIFORM]
    for name in names:
        check_phase_name(case, "--phases", name)
    return [name for name in dict.fromkeys(names) if name != DISORDERED]


def group_of(comm: Communicator, groups: int) -> int:
    """Return the number of this rank's group, among so many groups of consecutive ranks."""
    if not 1 <= groups <= comm.size:
        raise InputError(f"--groups {groups} needs from 1 to {comm.size}, the number of ranks.")
    return comm.rank * groups // comm.size
