"""The dynamics in physical time, from a parent or a stored state."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from npss_mpi.arrays import Array, PerField
from npss_mpi.case.building import build_mobility
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.case.writing import to_toml
from npss_mpi.driver.identity import digests_of, require_same_digests
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.monitor import RunMonitor
from npss_mpi.driver.state import Accounts
from npss_mpi.errors import AGAIN, UNBOUNDED, Failure, InputError, Interrupted
from npss_mpi.io import frames
from npss_mpi.io.folder import SUMMARY, Summary
from npss_mpi.physics.energy import Point
from npss_mpi.physics.system import System
from npss_mpi.solvers.exponential import Exponential
from npss_mpi.solvers.minimise import has_run_away
from npss_mpi.spectral.vectors import scramble
from npss_mpi.stages.problem import Problem
from npss_mpi.studies.common import Study, Watch
from npss_mpi.studies.sources import Source, starting_state

EVOLVE = "evolve.json"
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


@dataclass(frozen=True)
class Schedule:
    time: float  # at which to stop
    frames: int = 20  # after the first
    dt: float | None = None  # a fixed step

    def __post_init__(self) -> None:
        for name, value in (("--time", self.time), ("--dt", self.dt)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} {value:g} must be a positive number.")
        if not 0 <= self.frames <= frames.MOST:
            raise InputError(f"--frames {self.frames} must lie between 0 and {frames.MOST}.")


@dataclass
class Clock:
    """All that an evolution needs to go on, beside its field."""

    mu: PerField
    shift: float  # σ of the linear part
    dt: float
    every: float  # the time between two frames
    time: float = 0.0
    steps: int = 0
    frames: int = 0  # that are written
    rows: int = 0  # of the time series


def _first_clock(system: System, x: Array, root: Array, schedule: Schedule) -> Clock:
    """The step divides the time between two frames."""
    space, shift = system.space, system.suited_to(x).typical_curvature
    curvature = max(*np.abs(system.curvature_range(x)), system.scales.curvature)
    felt = (root**2).sum(axis=1).ravel() * curvature / (1 + system.stiffness() / curvature)
    dt = schedule.dt or FIRST_STEP / float(space.comm.max(felt.max(initial=0.0)))
    every = schedule.time / max(schedule.frames, 1)
    return Clock(system.mu.tolist(), shift, every / math.ceil(every / dt - 1e-9), every)


class Evolution:
    def __init__(self, problem: Problem, job: Job, source: Source, schedule: Schedule) -> None:
        self._problem, self._job, self._schedule = problem, job, schedule
        self._digests, space = digests_of(problem), problem.energy.space
        self._root = build_mobility(problem.case, problem.energy).root(problem.energy)
        if found := frames.restore(job.folder, space):
            document, x = found
            require_same_digests(document["files"], self._digests, job.folder, problem.case)
            self.clock, self._accounts = (
                Clock(**document["clock"]),
                Accounts(**document["accounts"]),
            )
            self._system = problem.energy.at_mu(self.clock.mu)
            job.say(f"Resuming from the time {self.clock.time:.6g}")
        else:
            self._system, x = starting_state(problem, source, Watch(job), job.say)
            self.clock, self._accounts = (
                _first_clock(self._system, x, self._root, schedule),
                Accounts(),
            )
        self.point, case = self._system.at(x), problem.case
        if case.model.is_open:  # so that a frame knows its reservoir
            case = load_case(case, {"model.mu": self._system.theory.users_mu(self.clock.mu)})
        self._store = frames.Store(
            job.folder,
            self._system,
            to_toml(case),
            source.centre or [0.5] * space.box.dim,
            case.run.hdf5,
        )
        seed = scramble(np.array([problem.case.search.seed], np.uint64))
        self._stream, self._space = int(seed[0]) >> 9, space
        self._monitor = RunMonitor(
            job.comm,
            self._accounts,
            job.control,
            None,
            self._save,
            problem.case.run.checkpoint_every,
        )
        self._monitor.stage, self._stepper = "evolve", self._stepper_of(self.clock.dt)

    def _stepper_of(self, dt: float) -> Exponential:
        kT = self._problem.case.rate.kT or 0.0
        return Exponential(self._system, self._root, self.clock.shift, dt, kT)

    def _save(self) -> None:
        document = {"clock": asdict(self.clock), "accounts": asdict(self._accounts)}
        self._store.checkpoint(document | {"files": self._digests}, self.point.x)

    def _trial(self) -> Point | None:
        """The next state; None if the step is too long for it."""
        x, move, correction = self._stepper.step(self.point, self._stream + self.clock.steps)
        try:
            sizes = np.sqrt(self._space.comm.sum([move @ move, correction @ correction]))
            rough = sizes[1] > ROUGH * sizes[0] + AT_REST * self._system.scales.amplitude
            return None if rough and self._schedule.dt is None else self._system.at(x)
        except FloatingPointError:
            return None

    def _step(self) -> None:
        clock = self.clock
        for _ in range(MOST_HALVINGS):
            if (dt := min(clock.dt, self._schedule.time - clock.time)) < (1 - 1e-6) * clock.dt:
                self._stepper = self._stepper_of(dt)
            if (point := self._trial()) and not has_run_away(self._system, point):
                self.point, clock.steps = point, clock.steps + 1
                clock.time += self._stepper.dt
                return
            if self._schedule.dt:
                said = (
                    f"The field diverges at the time {clock.time:.6g}. Use a smaller --dt, or none."
                )
                raise Failure("not_converged", said)
            clock.dt /= 2
            self._stepper = self._stepper_of(clock.dt)
            self._monitor.say(f"At the time {clock.time:.6g} the step is halved, to {clock.dt:.4g}")
        raise Failure(*UNBOUNDED)

    def _observe(self, series: frames.Series, is_last: bool) -> None:
        clock, point = self.clock, self.point
        is_frame = self._schedule.frames and clock.time + clock.dt / 2 > clock.frames * clock.every
        if is_frame:
            self._store.frame(clock.frames, clock.time, point.x)
            clock.frames += 1
        stride = max(round(self._schedule.time / clock.dt / ROWS), 1)
        if is_frame or is_last or clock.steps % stride == 0:
            series.add(clock.time, point.energy, point.x)
            clock.rows += 1

    def run(self) -> tuple[str, str]:
        """The status and the message."""
        clock, end, monitor = self.clock, self._schedule.time, self._monitor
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
                status, said = "converged", f"Reached the time {end:.6g} in {clock.steps} steps."
            except Interrupted as stop:
                status, said = (
                    "interrupted",
                    f"Stopped by {stop} at the time {clock.time:.6g}. {AGAIN}",
                )
            except Failure as failure:
                status, said = failure.status, str(failure)
        monitor.checkpoint()
        if status != "interrupted":
            self._store.finish(clock.time, clock.frames, self.point.x)
        return status, said

    def results(self) -> Summary:
        clock = self.clock
        return {
            **{
                "time": clock.time,
                "steps": clock.steps,
                "dt": clock.dt,
                "energy": self.point.energy,
            },
            "frames": [str(Path(frames.FOLDER, frames.name_of(n))) for n in range(clock.frames)],
            **{"ranks": self._job.comm.size, "cost": self._accounts.cost},
        }


def run_evolution(case: Case, job: Job, source: Source, schedule: Schedule) -> Summary:
    """A later `schedule.time` carries a finished one on."""
    asked = {"source": source.name, "dt": schedule.dt, "dynamics": case.record()["rate"]}
    study = Study(EVOLVE, case, job, evolution=asked)
    if job.stored(SUMMARY):
        raise InputError(f"{job.folder} holds a run. Choose another --out.")
    with open_problem(case, job.comm, job.own) as problem, study.claimed():
        if study.earlier.get("time", 0.0) > schedule.time * (1 + 1e-9):
            raise InputError(
                f"{job.folder} has already reached the time {study.earlier['time']:.6g}. Give a "
                "later --time, or start over with --fresh."
            )
        try:
            evolution = Evolution(problem, job, source, schedule)
        except Failure as failure:
            return study.save(failure.status, str(failure))
        except Interrupted:
            return study.save("interrupted", f"Stopped while the parent was relaxed. {AGAIN}")
        return study.save(*evolution.run(), **evolution.results())
