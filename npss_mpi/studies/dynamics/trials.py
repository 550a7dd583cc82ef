"""The noisy trials that one group of ranks follows, one after another."""

import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial

from npss_mpi.case.building import build_mobility
from npss_mpi.driver.launch import Job
from npss_mpi.errors import Damaged, Failure
from npss_mpi.io import frames
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.stages.problem import Problem
from npss_mpi.studies.dynamics.clock import Clock
from npss_mpi.studies.dynamics.counting import Outcome
from npss_mpi.studies.dynamics.lookout import (
    LOOK_EVERY,
    Lookout,
    relaxed_start,
    require_noise,
)
from npss_mpi.studies.dynamics.sources import Source, starting_state
from npss_mpi.studies.dynamics.trajectory import Trajectory, first_stream, longest_step


@dataclass
class Trial:
    number: int
    trajectory: Trajectory
    lookout: Lookout


class Trials:
    """The trials of one group of ranks, on which its `problem` lies."""

    def __init__(self, problem: Problem, job: Job, source: Source, dt: float | None) -> None:
        self._problem = problem
        self._job = job
        self._is_fixed = dt is not None
        self._kT = require_noise(problem.case)
        # Groups may differ in their number of steps, so nothing here is to hear of those.
        self.system, x = starting_state(problem, source, Monitor(), job.say)
        self._parent = relaxed_start(problem, self.system, x, Monitor())
        self._root = build_mobility(problem.case, self.system).root(self.system)
        self._shift = self.system.suited_to(self._parent.x).typical_curvature
        self.dt = dt or longest_step(self.system, self._parent.x, self._root)
        self.present: Trial | None = None

    def _job_of(self, number: int) -> Job:
        return self._job.within(f"trial-{number + 1}")

    def take_up(self, number: int) -> None:
        """Begin this trial, or carry it on from its checkpoint."""
        clock = Clock.waiting(self.system.mu.tolist(), self._shift, self.dt)
        clock.stream = first_stream(self._problem.case.search.seed, number)
        lookout, x = Lookout.over(self._parent, self.system, self._kT), self._parent.x.copy()
        with suppress(Damaged):  # then it is lived through again
            found = frames.restore(self._job_of(number).folder, self.system.space)
            if found:
                document, x = found
                clock, lookout = Clock(**document["clock"]), Lookout(**document["lookout"])
        trajectory = Trajectory(self.system, self._root, self._kT, clock, x, self._is_fixed)
        self.present = Trial(number, trajectory, lookout)

    def checkpoint(self) -> None:
        trial = self.present
        if trial is not None:
            job = self._job_of(trial.number)
            job.comm.decide(partial(job.folder.mkdir, exist_ok=True))
            document = {"clock": asdict(trial.trajectory.clock), "lookout": asdict(trial.lookout)}
            x, preference = trial.trajectory.point.x, self._problem.case.run.hdf5
            frames.checkpoint(job.folder, self.system.space, document, x, preference)

    def advance(self, limit: float) -> Outcome | Failure | None:
        """Take the present trial to its next look. It ends if it has escaped, or at the `limit`."""
        trial = self.present
        if trial is None:
            return None
        trajectory, lookout = trial.trajectory, trial.lookout
        try:
            for _ in range(LOOK_EVERY):
                trajectory.step()
        except Failure as failure:
            return failure
        now = trajectory.clock.time
        if lookout.sees_escape(self.system, trajectory.clock, trajectory.point.x):
            job = self._job_of(trial.number)
            job.comm.decide(partial(shutil.rmtree, job.folder, ignore_errors=True))
            self.present = None
            return Outcome(trial.number, lookout.since or now, True, lookout.returns)
        if now >= limit:
            self.checkpoint()  # for a later --time
            self.present = None
        return Outcome(trial.number, now, False, lookout.returns)
