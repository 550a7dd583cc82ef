"""When an evolution takes its steps and stores its frames."""

import math
from dataclasses import dataclass

from npss_mpi.arrays import PerField
from npss_mpi.errors import Changed, InputError
from npss_mpi.io import frames

#: The frames after the first, unless a number is asked for.
USUAL_FRAMES = 20
#: A time lies within this factor of 1. No evolution takes more steps than the second number, or
#: lasts less than its inverse of one.
WIDEST_TIME, MOST_STEPS = 1e100, 1e12
#: Two times are the same within this share.
SAME_TIME = 1e-9


@dataclass(frozen=True)
class Schedule:
    """What the user asks for."""

    time: float  # at which to stop
    frames: int | None = None  # that this command adds to the first, or to those that are there
    dt: float | None = None  # a fixed step

    def __post_init__(self) -> None:
        for name, value in (("--time", self.time), ("--dt", self.dt)):
            if value is not None and not 1 / WIDEST_TIME < value < WIDEST_TIME:
                raise InputError(
                    f"{name} {value:g} must be a positive number, between {1 / WIDEST_TIME:g} and "
                    f"{WIDEST_TIME:g}."
                )
        if self.dt and self.dt > self.time * (1 + SAME_TIME):
            raise InputError(f"--dt {self.dt:g} is longer than --time {self.time:g}.")
        if not 0 <= (self.frames or 0) <= frames.MOST:
            raise InputError(f"--frames {self.frames} must lie between 0 and {frames.MOST}.")


@dataclass(frozen=True)
class Patience:
    """What the user asks for, of an evolution that waits for a nucleus."""

    time: float | None = None  # at which to give up
    frames: int | None = None  # around the event
    dt: float | None = None

    def __post_init__(self) -> None:
        Schedule(WIDEST_TIME / 2 if self.time is None else self.time, self.frames, self.dt)


@dataclass
class Clock:
    """All that an evolution needs to go on, beside its field. It is part of the checkpoint."""

    mu: PerField
    shift: float  # σ of the linear part
    dt: float
    every: float  # the time between two frames
    time: float = 0.0
    steps: int = 0
    frames: int = 0  # that are written
    rows: int = 0  # of the time series
    # Checkpoints of earlier releases lack the rest.
    end: float | None = None  # the time that the frames were planned up to
    planned: int | None = None  # how many were
    next_frame: float | None = None  # its time; None if no more are wanted
    longest: float | None = None  # the longest step that is safe
    stream: int | None = None  # of noise, for the first step

    @property
    def noise(self) -> int:
        """The stream of the next step's noise."""
        return (self.stream or 0) + self.steps

    def has_reached(self, end: float) -> bool:
        return end - self.time <= 1e-6 * self.dt

    @classmethod
    def starting(cls, schedule: Schedule, mu: PerField, shift: float, longest: float) -> "Clock":
        clock = cls(mu, shift, longest, 0.0, longest=longest)
        clock._plan(schedule, USUAL_FRAMES if schedule.frames is None else schedule.frames)
        clock.next_frame = 0.0 if clock.planned else None
        clock._require_feasible(schedule)
        return clock

    @classmethod
    def waiting(cls, mu: PerField, shift: float, dt: float) -> "Clock":
        """Return a clock with no frames."""
        return cls(mu, shift, dt, 0.0, longest=dt)

    def plan_keeping_step(self, end: float, count: int) -> None:
        """Spread `count` frames and a first one up to the `end`, each at its nearest step."""
        self.end, self.planned = end, count
        self.every = max((end - self.time) / max(count, 1), self.dt)
        self.next_frame = self.time if count else None

    def _plan(self, schedule: Schedule, count: int) -> None:
        """Spread `count` frames over the time that is left. A free step divides their spacing."""
        self.end, self.planned = schedule.time, count
        self.every = max((schedule.time - self.time) / max(count, 1), schedule.dt or 0.0)
        steps = math.ceil(self.every / (self.longest or self.dt) * (1 - SAME_TIME))
        self.dt = schedule.dt or self.every / steps
        self.next_frame = self.time + self.every if count else None

    def _require_feasible(self, schedule: Schedule) -> None:
        left = schedule.time - self.time
        longest = self.longest or self.dt
        if left / self.dt > MOST_STEPS or schedule.time * MOST_STEPS < longest:
            raise InputError(
                f"--time {schedule.time:g} is {schedule.time / (schedule.dt or longest):.1g} steps "
                f"of {schedule.dt or longest:.3g}. Choose a time on this model's own scale."
            )
        count = 0 if self.next_frame is None else round(self.frames + left / self.every)
        if count > frames.MOST + 1:
            raise InputError(
                f"At their spacing of {self.every:.3g} there would be {count:,} frames, and the "
                f"limit is {frames.MOST + 1:,}. Say with --frames how many to add."
            )

    def _fill_in(self, schedule: Schedule) -> None:
        """Fill in what a checkpoint of an earlier release lacks."""
        spacing = schedule.time / max(schedule.frames or 0, 1)
        is_same = math.isclose(spacing, self.every, rel_tol=SAME_TIME)
        self.end = schedule.time if is_same else self.time
        self.planned = schedule.frames
        self.next_frame = self.frames * self.every if self.frames else None

    def carry_on(self, schedule: Schedule) -> None:
        """Take up a stored evolution. Frames keep their spacing, unless a number is asked for."""
        if self.time > schedule.time * (1 + SAME_TIME):
            raise Changed(
                f"This evolution has already reached the time {self.time:.6g}. Give a later "
                "--time, or start over with --fresh."
            )
        if self.end is None:
            self._fill_in(schedule)
        ends = (self.end or 0.0, self.time)
        is_same_end = any(math.isclose(schedule.time, end, rel_tol=SAME_TIME) for end in ends)
        if schedule.frames is not None and not is_same_end:
            self._plan(schedule, schedule.frames)
        elif schedule.frames not in (None, self.planned):
            raise Changed(
                f"This evolution has --frames {self.planned}, not {schedule.frames}. Choose "
                "another --out, or start over with --fresh."
            )
        self._require_feasible(schedule)

    def halve_step(self) -> None:
        self.dt /= 2
        self.longest = self.dt

    def is_frame_due(self, end: float) -> bool:
        """Return whether this step is the nearest to the next frame's time."""
        next_step = min(self.dt, end - self.time)
        latest = self.time + next_step / 2 + 1e-6 * self.dt
        return self.next_frame is not None and self.next_frame < latest

    def count_frame(self) -> None:
        assert self.next_frame is not None
        self.frames += 1
        self.next_frame += self.every
