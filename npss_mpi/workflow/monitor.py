"""Watching a run: its history and costs, and the decisions to checkpoint or stop."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from npss_mpi.errors import Interrupted
from npss_mpi.io.folder import History
from npss_mpi.models.energy import Point
from npss_mpi.parallel.meter import COUNTS
from npss_mpi.parallel.team import Team
from npss_mpi.workflow.ledger import Ledger


@dataclass(frozen=True)
class Event:
    """A step of a run, or with a `message`, a line for its log."""

    stage: str
    task: str = ""
    iteration: int = 0
    energy: float | None = None
    residual: float | None = None
    curvature: float | None = None
    transforms: int = 0
    seconds: float = 0.0
    message: str | None = None


Callback = Callable[[Event], object]
STOPS = ("", "the callback", "the wall time", "a signal")


@dataclass
class Control:
    """What may stop a job. The runs of a study share one."""

    callback: Callback | None = None  # called on rank 0; it stops the job by returning True
    deadline: float = float("inf")  # by time.time()
    signals: list[int] = field(default_factory=list)  # a handler on any rank appends here
    called_off: bool = False
    advanced: bool = False  # whether this job has done anything that a checkpoint would keep

    def tell(self, team: Team, event: Event) -> None:
        if self.callback is not None and team.rank == 0 and self.callback(event) is True:
            self.called_off = True

    def say(self, team: Team, message: str, stage: str = "") -> None:
        self.tell(team, Event(stage, message=message))

    def reason(self, reserve: float = 0.0) -> int:
        """This rank's view, as a place in STOPS. However short its time, a job makes a step."""
        late = self.advanced and time.time() + reserve >= self.deadline
        return 3 if self.signals else 2 if late else int(self.called_off)


def deadline_of(walltime: float | None, started: float) -> float:
    """The earlier of the wall time's end and Slurm's, with a margin before Slurm's signals."""
    deadline = float("inf") if walltime is None else started + walltime
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    return min(deadline, float(end) - 10) if end.isdecimal() else deadline


class Monitor:
    """Stages call this whenever the ledger is consistent. All ranks take the same branch."""

    def __init__(
        self,
        team: Team,
        ledger: Ledger,
        control: Control,
        history: History | None,
        save: Callable[[], None],
        interval: float,
    ) -> None:
        self._team, self._ledger, self._control = team, ledger, control
        self._history, self._save, self._interval = history, save, interval
        self.stage = "parent"
        self._quiet = False
        self._mark = team.meter.reading()
        self._saved = self._pulsed = time.monotonic()
        self._longest_gap = self._longest_save = 0.0

    def charge(self, account: str | None = None) -> None:
        """Add what was spent since the last call to the cost of the stage."""
        meter = self._team.meter
        spent, self._mark = meter.since(self._mark), meter.reading()
        cost = self._ledger.results["cost"].setdefault(account or self.stage, {})
        for key, amount in spent.items():
            cost[key] = cost.get(key, 0) + (int(amount) if key in COUNTS else amount)

    def total(self, key: str) -> float:
        self.charge()
        return float(sum(cost[key] for cost in self._ledger.results["cost"].values()))

    @contextmanager
    def quiet(self) -> Iterator[None]:
        """For work outside the ledger: it can be stopped, but leaves no history and no log."""
        self._quiet = True
        try:
            yield
        finally:
            self._quiet = False

    def say(self, message: str) -> None:
        if not self._quiet:
            self._control.say(self._team, message, self.stage)

    def warn(self, kind: str, message: str) -> None:
        warning = {"kind": kind, "message": message}
        if warning not in self._ledger.results["warnings"]:
            self._ledger.results["warnings"].append(warning)
            self.say(f"Warning: {message}")

    def record(
        self,
        task: str,
        point: Point | None = None,
        curvature: float | None = None,
        residual: float | None = None,
    ) -> None:
        """One iteration is done."""
        if self._quiet:
            self.pulse()
            return
        self._ledger.notes["rows"] += 1
        event = Event(
            self.stage,
            task,
            self._ledger.notes["rows"],
            None if point is None else point.energy,
            residual if point is None else point.residual,
            curvature,
            int(self.total("transforms")),
            round(self.total("seconds"), 3),
        )
        if self._history is not None:
            self._history.add(vars(event))
        self._control.tell(self._team, event)
        self._control.advanced = True
        self.pulse()

    def pulse(self) -> None:
        """Checkpoint if one is due, and raise `Interrupted` if the job must stop."""
        now = time.monotonic()
        self._longest_gap = max(self._longest_gap, now - self._pulsed)
        reason = self._control.reason(1.5 * self._longest_gap + 3 * self._longest_save)
        reason, due = self._team.max([reason, now - self._saved >= self._interval])
        if reason:
            raise Interrupted(STOPS[int(reason)])
        if due:
            self.checkpoint()
        self._pulsed = time.monotonic()

    def checkpoint(self) -> None:
        self.charge()
        start = time.monotonic()
        self._save()
        self.charge("output")
        self._saved = self._pulsed = time.monotonic()
        self._longest_save = max(self._longest_save, self._saved - start)
