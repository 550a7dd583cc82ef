"""The dynamics in physical time, from a parent or a stored state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict

from npss_mpi.arrays import Array
from npss_mpi.case.building import build_mobility
from npss_mpi.case.loading import load_case
from npss_mpi.case.writing import to_toml
from npss_mpi.driver.identity import digests_of, require_same_digests
from npss_mpi.driver.launch import Job
from npss_mpi.driver.monitor import RunMonitor
from npss_mpi.driver.state import Accounts
from npss_mpi.errors import AGAIN, Failure, Interrupted
from npss_mpi.io import frames
from npss_mpi.io.folder import Summary
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.stages.problem import Problem
from npss_mpi.studies.common import Watch
from npss_mpi.studies.dynamics.clock import Clock, Schedule
from npss_mpi.studies.dynamics.sources import Source, starting_state
from npss_mpi.studies.dynamics.trajectory import Trajectory, first_stream, longest_step

#: The time series has about this many rows.
ROWS = 2000


class Evolution(ABC):
    """A trajectory with its files. `dt` is a fixed step."""

    clock: Clock
    _system: System  # at the reservoir's chemical potential
    _accounts: Accounts

    def __init__(self, problem: Problem, job: Job, source: Source, dt: float | None) -> None:
        self._problem = problem
        self._job = job
        self._is_fixed = dt is not None
        case = problem.case
        self._digests = digests_of(problem, source.fields)
        self._root = build_mobility(case, problem.system).root(problem.system)
        self._centre = source.centre or [0.5] * case.domain.dim  # of its pictures
        found = frames.restore(job.folder, problem.system.space)
        x = self._resume(*found) if found else self._begin(source)
        self._start_at(self.clock, x)
        self._monitor = RunMonitor(
            job.comm, self._accounts, job.control, None, self._save, case.run.checkpoint_every
        )
        self._monitor.stage = "evolve"

    @abstractmethod
    def _first_clock(self, system: System, x: Array, shift: float, longest: float) -> Clock:
        """Return the clock at the first state `x`, whose `longest` safe step is given."""

    @abstractmethod
    def _take_up(self, document: Summary) -> None:
        """Go on from a checkpoint, whose clock has been read."""

    @abstractmethod
    def _evolve(self) -> tuple[str, str]:
        """Evolve up to the end, and return the status and the message."""

    def _document(self) -> Summary:
        """Return what its checkpoint needs beside the clock."""
        return {}

    @property
    def point(self) -> Point:
        return self._trajectory.point

    def _start_at(self, clock: Clock, x: Array) -> None:
        case, system = self._problem.case, self._system
        self.clock = clock
        kT = case.rate.kT or 0.0
        self._trajectory = Trajectory(system, self._root, kT, clock, x, self._is_fixed)
        if case.model.is_open:  # so that a frame knows its reservoir
            case = load_case(case, {"model.mu": system.theory.users_mu(clock.mu)})
        folder, text = self._job.folder, to_toml(case)
        self._store = frames.Store(folder, system, text, self._centre, case.run.hdf5)

    def _begin(self, source: Source) -> Array:
        """Set the clock, and return the first state."""
        job = self._job
        system, x = starting_state(self._problem, source, Watch(job), job.say)
        shift = system.suited_to(x).typical_curvature
        self.clock = self._first_clock(system, x, shift, longest_step(system, x, self._root))
        self.clock.stream = first_stream(self._problem.case.search.seed, source.noise)
        self._system = system
        self._accounts = Accounts()
        return x

    def _resume(self, document: Summary, x: Array) -> Array:
        job, case = self._job, self._problem.case
        require_same_digests(document["files"], self._digests, job.folder, case)
        self.clock = Clock(**document["clock"])
        self._accounts = Accounts(**document["accounts"])
        self._take_up(document)
        if self.clock.stream is None:
            self.clock.stream = first_stream(case.search.seed, None)
        self._system = self._problem.system.at_mu(self.clock.mu)
        job.say(f"Resuming from the time {self.clock.time:.6g}")
        return x

    def _save(self) -> None:
        document = {"clock": asdict(self.clock), "accounts": asdict(self._accounts)}
        document |= {"files": self._digests, **self._document()}
        preference = self._problem.case.run.hdf5
        frames.checkpoint(self._job.folder, self._system.space, document, self.point.x, preference)

    def _step(self, end: float) -> None:
        clock, before = self.clock, self.clock.dt
        self._trajectory.step(end)
        if clock.dt < before:
            self._monitor.say(f"At the time {clock.time:.6g} the step is halved, to {clock.dt:.4g}")
        self._monitor.expect(clock.time / end)

    def _observe(self, series: frames.Series, end: float) -> None:
        clock, point = self.clock, self.point
        is_frame = clock.is_frame_due(end)
        if is_frame:
            self._store.frame(clock.frames, clock.time, clock.noise, point.x)
            clock.count_frame()
        stride = max(round(end / clock.dt / ROWS), 1)
        if is_frame or clock.has_reached(end) or clock.steps % stride == 0:
            series.add(clock.time, point.energy, point.x)
            clock.rows += 1

    def _advance(self, end: float, enough: Callable[[], bool] = lambda: False) -> bool:
        """Evolve up to the time `end`. Return whether it was `enough` before that."""
        clock = self.clock
        with frames.Series(self._job.folder, self._system, clock.rows) as series:
            if not clock.rows or (not clock.frames and clock.is_frame_due(end)):
                self._observe(series, end)
            while not clock.has_reached(end):
                self._step(end)
                self._observe(series, end)
                if enough():
                    return True
                self._monitor.record("time step", self.point.energy, self.point.residual)
        return False

    def run(self) -> tuple[str, str]:
        """Evolve up to the end, and return the status and the message."""
        monitor = self._monitor
        try:
            status, said = self._evolve()
        except Interrupted as stop:
            status = "interrupted"
            said = f"Stopped by {stop} at the time {self.clock.time:.6g}. {AGAIN}"
        except Failure as failure:
            status, said = failure.status, str(failure)
        clock = self.clock
        monitor.checkpoint()
        if status != "interrupted":
            self._store.finish(clock.time, clock.noise, self.point.x, self._kept_frames())
        return status, said

    def _kept_frames(self) -> list[str]:
        """Return the frames that the user has not deleted, by their paths within the folder."""
        names = (f"{frames.FOLDER}/{frames.name_of(n)}" for n in range(self.clock.frames))
        return self._job.comm.decide(lambda: [n for n in names if (self._job.folder / n).exists()])

    def results(self) -> Summary:
        clock = self.clock
        kept = self._kept_frames()
        if len(kept) < clock.frames:
            self._job.say(f"Warning: {clock.frames - len(kept)} frames are gone, and are left out")
        return {
            "time": clock.time,
            "steps": clock.steps,
            "dt": clock.dt,
            "energy": self.point.energy,
            "frames": kept,
            "ranks": self._job.comm.size,
            "cost": self._accounts.cost,
        }


class ToTime(Evolution):
    def __init__(self, problem: Problem, job: Job, source: Source, schedule: Schedule) -> None:
        self._schedule = schedule
        super().__init__(problem, job, source, schedule.dt)

    def _first_clock(self, system: System, x: Array, shift: float, longest: float) -> Clock:
        return Clock.starting(self._schedule, system.mu.tolist(), shift, longest)

    def _take_up(self, document: Summary) -> None:
        self.clock.carry_on(self._schedule)

    def _evolve(self) -> tuple[str, str]:
        clock, end = self.clock, self._schedule.time
        if clock.next_frame is not None and clock.every == self._schedule.dt:
            self._monitor.say(f"With --dt {clock.dt:g} there is a frame at every step, and no more")
        self._advance(end)
        return "converged", f"Reached the time {end:.6g} in {clock.steps} steps."
