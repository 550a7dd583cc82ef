"""The dynamics in physical time, from a parent or a stored state."""

from dataclasses import asdict

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.building import build_mobility, build_model
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.case.writing import to_toml
from npss_mpi.driver.identity import digests_of, require_same_digests
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.monitor import RunMonitor
from npss_mpi.driver.state import Accounts
from npss_mpi.errors import AGAIN, UNBOUNDED, Changed, Failure, Interrupted
from npss_mpi.io import frames
from npss_mpi.io.folder import EVOLVE, SUMMARY, Summary
from npss_mpi.physics.capabilities import Dynamics, require
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.exponential import Exponential
from npss_mpi.solvers.minimise import has_run_away
from npss_mpi.spectral.vectors import scramble
from npss_mpi.stages.problem import Problem
from npss_mpi.studies.common import Study, Watch
from npss_mpi.studies.dynamics.clock import Clock, Schedule
from npss_mpi.studies.dynamics.sources import Source, starting_state

#: The first step is this share of the time in which the stiffest local curvature acts.
FIRST_STEP = 0.5
#: A step is halved if its second-order correction is over this share of its first-order move.
ROUGH = 0.3
#: Moves under this share of the amplitude scale are round-off.
AT_REST = 1e-10
#: No step is halved more often than this.
MOST_HALVINGS = 20
#: The time series has about this many rows.
ROWS = 2000


def _longest_step(system: System, x: Array, root: Array) -> float:
    """Return the first time step, from the fastest rate at which local curvatures act."""
    curvature = max(*np.abs(system.curvature_range(x)), system.scales.curvature)
    felt = (root**2).sum(axis=1).ravel() * curvature / (1 + system.stiffness() / curvature)
    return FIRST_STEP / float(system.space.comm.max(felt.max(initial=0.0)))


def _first_stream(seed: int, earlier: int | None) -> int:
    """Return where the noise starts. After an `earlier` evolution's, it must not be that again."""
    key = np.array([seed], np.uint64)
    if earlier is not None:
        key = np.array([int(scramble(key)[0]) ^ earlier], np.uint64)
    return int(scramble(key)[0]) >> 9


class Evolution:
    def __init__(self, problem: Problem, job: Job, source: Source, schedule: Schedule) -> None:
        self._problem = problem
        self._job = job
        self._schedule = schedule
        case, space = problem.case, problem.system.space
        self._space = space
        self._digests = digests_of(problem, source.fields)
        self._root = build_mobility(case, problem.system).root(problem.system)
        found = frames.restore(job.folder, space)
        x = self._resume(*found) if found else self._begin(source)
        self.point = self._system.at(x)
        if case.model.is_open:  # so that a frame knows its reservoir
            case = load_case(case, {"model.mu": self._system.theory.users_mu(self.clock.mu)})
        centre = source.centre or [0.5] * space.box.dim
        self._store = frames.Store(job.folder, self._system, to_toml(case), centre, case.run.hdf5)
        self._monitor = RunMonitor(
            job.comm, self._accounts, job.control, None, self._save, case.run.checkpoint_every
        )
        self._monitor.stage = "evolve"
        self._stepper = self._stepper_of(self.clock.dt)

    def _begin(self, source: Source) -> Array:
        """Set the clock, and return the first state."""
        job, schedule = self._job, self._schedule
        system, x = starting_state(self._problem, source, Watch(job), job.say)
        shift = system.suited_to(x).typical_curvature
        longest = _longest_step(system, x, self._root)
        self.clock = Clock.starting(schedule, system.mu.tolist(), shift, longest)
        self.clock.stream = _first_stream(self._problem.case.search.seed, source.noise)
        self._system = system
        self._accounts = Accounts()
        return x

    def _resume(self, document: Summary, x: Array) -> Array:
        job, case = self._job, self._problem.case
        require_same_digests(document["files"], self._digests, job.folder, case)
        self.clock = Clock(**document["clock"])
        self._accounts = Accounts(**document["accounts"])
        self.clock.carry_on(self._schedule)
        if self.clock.stream is None:
            self.clock.stream = _first_stream(case.search.seed, None)
        self._system = self._problem.system.at_mu(self.clock.mu)
        job.say(f"Resuming from the time {self.clock.time:.6g}")
        return x

    @property
    def _noise(self) -> int:
        """The stream of the next step's noise."""
        return (self.clock.stream or 0) + self.clock.steps

    def _stepper_of(self, dt: float) -> Exponential:
        kT = self._problem.case.rate.kT or 0.0
        return Exponential(self._system, self._root, self.clock.shift, dt, kT)

    def _save(self) -> None:
        document = {"clock": asdict(self.clock), "accounts": asdict(self._accounts)}
        self._store.checkpoint(document | {"files": self._digests}, self.point.x)

    def _trial(self) -> Point | None:
        """Return the next state, or None if the step is too long for it."""
        x, move, correction = self._stepper.step(self.point, self._noise)
        try:
            sizes = np.sqrt(self._space.comm.sum([move @ move, correction @ correction]))
            rough = sizes[1] > ROUGH * sizes[0] + AT_REST * self._system.scales.amplitude
            return None if rough and self._schedule.dt is None else self._system.at(x)
        except FloatingPointError:
            return None

    def _step(self) -> None:
        clock = self.clock
        for _ in range(MOST_HALVINGS):
            dt = min(clock.dt, self._schedule.time - clock.time)
            if dt < (1 - 1e-6) * clock.dt:
                self._stepper = self._stepper_of(dt)
            point = self._trial()
            if point and not has_run_away(self._system, point):
                self.point = point
                clock.steps = clock.steps + 1
                clock.time += self._stepper.dt
                return
            if self._schedule.dt:
                said = (
                    f"The field diverges at the time {clock.time:.6g}. Use a smaller --dt, or none."
                )
                raise Failure("not_converged", said)
            clock.halve_step()
            self._stepper = self._stepper_of(clock.dt)
            self._monitor.say(f"At the time {clock.time:.6g} the step is halved, to {clock.dt:.4g}")
        raise Failure(*UNBOUNDED)

    def _observe(self, series: frames.Series, is_last: bool) -> None:
        clock, point = self.clock, self.point
        is_frame = clock.is_frame_due(self._schedule.time)
        if is_frame:
            self._store.frame(clock.frames, clock.time, self._noise, point.x)
            clock.count_frame()
        stride = max(round(self._schedule.time / clock.dt / ROWS), 1)
        if is_frame or is_last or clock.steps % stride == 0:
            series.add(clock.time, point.energy, point.x)
            clock.rows += 1

    def run(self) -> tuple[str, str]:
        """Evolve up to the end, and return the status and the message."""
        clock = self.clock
        end = self._schedule.time
        monitor = self._monitor
        if clock.next_frame is not None and clock.every == self._schedule.dt:
            monitor.say(f"With --dt {clock.dt:g} there is a frame at every step, and no more")
        with frames.Series(self._job.folder, self._system, clock.rows) as series:
            try:
                if not clock.rows:
                    self._observe(series, False)
                while end - clock.time > 1e-6 * clock.dt:
                    with np.errstate(over="ignore", invalid="ignore"):
                        self._step()
                    self._observe(series, end - clock.time <= 1e-6 * clock.dt)
                    monitor.expect(clock.time / end)
                    monitor.record("time step", self.point.energy, self.point.residual)
                status = "converged"
                said = f"Reached the time {end:.6g} in {clock.steps} steps."
            except Interrupted as stop:
                status = "interrupted"
                said = f"Stopped by {stop} at the time {clock.time:.6g}. {AGAIN}"
            except Failure as failure:
                status = failure.status
                said = str(failure)
        monitor.checkpoint()
        if status != "interrupted":
            self._store.finish(clock.time, self._noise, self.point.x, self._kept_frames())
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


def run_evolution(case: Case, job: Job, source: Source, schedule: Schedule) -> Summary:
    """Return the content of evolve.json. A later `schedule.time` carries a finished one on."""
    system = build_model(case, job.own).smallest_system()
    require(system, Dynamics, "time evolution", "It has barriers and paths, but no dynamics.")
    asked = {"source": source.name, "dt": schedule.dt, "dynamics": case.record()["rate"]}
    study = Study(EVOLVE, case, job, evolution=asked)
    if job.stored(SUMMARY):
        raise Changed(f"{job.folder} holds a run. Choose another --out.")
    reads = [path for path, _ in source.fields.values()]
    with open_problem(case, job.comm, job.own) as problem, study.claimed(reads):
        try:
            evolution = Evolution(problem, job, source, schedule)
        except Failure as failure:
            return study.save(failure.status, str(failure))
        except Interrupted:
            return study.save("interrupted", f"Stopped while the parent was relaxed. {AGAIN}")
        study.save("running", "It was under way when this was written.")
        return study.save(*evolution.run(), **evolution.results())
