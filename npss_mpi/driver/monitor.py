"""Watching a run: its history and costs, and the decisions to checkpoint or stop."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from npss_mpi.driver.state import Accounts
from npss_mpi.errors import Interrupted
from npss_mpi.io.folder import History
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.meter import COUNTS
from npss_mpi.solvers.monitor import Monitor, Spent

#: For each task of the history: what is being done, and what its residual is.
TASKS = {
    "parent": ("relaxing the parent", "gradient"),
    "target": ("relaxing the target", "gradient"),
    "stability": ("probing the parent for unstable modes", "noise left"),
    "rehearsal": ("searching in a fitted Landau model", "gradient"),
    "small box": ("searching in a smaller box", "gradient"),
    "stage I": ("leaving the parent's basin", "gradient"),
    "stage II": ("climbing to the saddle", "gradient"),
    "volume": ("growing the nucleus", "gradient"),
    "droplet": ("finding the critical size", "gradient"),
    "string": ("relaxing a string", "gradient"),
    "index": ("counting unstable modes", "residual"),
    "connect": ("descending to the parent", "gradient"),
    "descend": ("descending toward the product", "gradient"),
    "polish": ("converging on the full grid", "gradient"),
    "coarse eigenvalues": ("finding eigenvalues on the coarse grid", "residual"),
    "eigenvalues": ("finding the lowest eigenvalues", "residual"),
    "probe": ("probing for further unstable modes", "noise left"),
    "steps": ("converging the path's other steps", "gradient"),
    "trace backward": ("tracing the path to the parent", "gradient"),
    "trace forward": ("tracing the path to the product", "gradient"),
    "product": ("relaxing the product", "gradient"),
    "path spectrum": ("finding eigenvalues along the path", "residual"),
    "soft modes": ("separating the soft modes", "residual"),
    "determinants": ("sampling the determinants", "error in ln J"),
    "trials": ("waiting for trials to escape", "gradient"),
    "time step": ("stepping in time", "gradient"),
}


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
    #: Where it can be told: about how much of the task is done, and how many seconds it has left.
    share: float | None = None
    seconds_left: float | None = None

    @property
    def line(self) -> str:
        """The event as a line of the log."""
        if self.message:
            return self.message
        doing, residual_name = TASKS.get(self.task, (self.task, "residual"))
        line = f"{self.seconds:6.1f} s  {self.stage}: {doing}"
        if self.share is not None:
            line += f", {self.share:.0%} done"
        if self.seconds_left is not None and self.seconds_left < 100:
            line += f", about {self.seconds_left:.0f} s left"
        elif self.seconds_left is not None:
            line += f", about {self.seconds_left / 60:.0f} min left"
        numbers = (
            ("energy", self.energy, ".11g"),
            (residual_name, self.residual, ".1e"),
            ("lowest curvature", self.curvature, ".2e"),
        )
        known = [f"{name} {value:{form}}" for name, value, form in numbers if value is not None]
        return f"{line} ({', '.join(known)})" if known else line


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
    is_aside: bool = False

    def tell(self, comm: Communicator, event: Event) -> None:
        if self.callback is not None and comm.rank == 0 and self.callback(event) is True:
            self.called_off = True

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Mark the searches within as other than the user's own.

        Their lines are indented. Their warnings, whose advice is not for the user's case, are left
        to their own summaries.
        """
        self.is_aside = True
        try:
            yield
        finally:
            self.is_aside = False

    def warn(self, comm: Communicator, message: str, stage: str) -> None:
        if not self.is_aside:
            self.say(comm, f"Warning: {message}", stage)

    def say(self, comm: Communicator, message: str, stage: str = "") -> None:
        if self.is_aside:
            message = f"  {message}"
        self.tell(comm, Event(stage, message=message))

    def reason(self, reserve: float = 0.0) -> int:
        """Return why this rank would stop, as an index of STOPS. A job always makes one step."""
        late = self.advanced and time.time() + reserve >= self.deadline
        if self.signals:
            return STOPS.index("a signal")
        if late:
            return STOPS.index("the wall time")
        return STOPS.index("the callback" if self.called_off else "")


def deadline_of(walltime: float | None, started: float) -> float:
    """Return the earlier of the wall time's end and Slurm's, with a margin before its signals."""
    deadline = float("inf") if walltime is None else started + walltime
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    return min(deadline, float(end) - 10) if end.isdecimal() else deadline


class RunMonitor(Monitor):
    """Keeps the history and the costs, and decides alike on all ranks to checkpoint or stop."""

    def __init__(
        self,
        comm: Communicator,
        accounts: Accounts,
        control: Control,
        history: History | None,
        save: Callable[[], None],
        interval: float,
    ) -> None:
        self._comm = comm
        self._accounts = accounts
        self._control = control
        self._history = history
        self._save = save
        self._interval = interval
        self.stage = "parent"
        self._mark = comm.meter.reading()
        self._saved = self._pulsed = time.monotonic()
        self._longest_gap = self._longest_save = 0.0
        self._share: float | None = None
        self._task_began = ("", 0.0, 0.0)  # its name, and the share and seconds then

    def charge(self, account: str | None = None) -> None:
        """Add what was spent since the last call to the cost of the stage."""
        meter = self._comm.meter
        spent = meter.since(self._mark)
        self._mark = meter.reading()
        cost = self._accounts.cost.setdefault(account or self.stage, {})
        for key, amount in spent.items():
            cost[key] = cost.get(key, 0) + (int(amount) if key in COUNTS else amount)

    def spent(self) -> Spent:
        self.charge()
        costs = self._accounts.cost.values()
        return Spent(int(sum(c["transforms"] for c in costs)), sum(c["seconds"] for c in costs))

    @property
    def unsaved_seconds(self) -> float:
        """The time since the last checkpoint, by this rank's clock."""
        return time.monotonic() - self._saved

    def say(self, message: str) -> None:
        self._control.say(self._comm, message, self.stage)

    def warn(self, message: str) -> None:
        self._control.warn(self._comm, message, self.stage)

    def expect(self, share: float) -> None:
        self._share = min(max(float(share), 0.0), 1.0)

    def _outlook(self, task: str, seconds: float) -> tuple[float | None, float | None]:
        """Return the share of the task that is done, and the seconds left at the pace so far."""
        share = self._share
        self._share = None
        name, first_share, began = self._task_began
        if share is None or task != name:
            self._task_began = ("" if share is None else task, share or 0.0, seconds)
            return share, None
        if share <= first_share + 0.02:
            return share, None
        return share, (seconds - began) * (1 - share) / (share - first_share)

    def record(
        self,
        task: str,
        energy: float | None = None,
        residual: float | None = None,
        curvature: float | None = None,
    ) -> None:
        self._accounts.rows += 1
        spent = self.spent()
        numbers = (self._accounts.rows, energy, residual, curvature)
        cost = (spent.transforms, round(spent.seconds, 3))
        outlook = self._outlook(task, spent.seconds)
        event = Event(self.stage, task, *numbers, *cost, None, *outlook)
        if self._history is not None:
            self._history.add(vars(event))
        self._control.tell(self._comm, event)
        self._control.advanced = True
        self.pulse()

    def pulse(self) -> None:
        """Checkpoint if one is due, and raise `Interrupted` if the job must stop."""
        now = time.monotonic()
        self._longest_gap = max(self._longest_gap, now - self._pulsed)
        reason = self._control.reason(1.5 * self._longest_gap + 3 * self._longest_save)
        reason, due = self._comm.max([reason, now - self._saved >= self._interval])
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
