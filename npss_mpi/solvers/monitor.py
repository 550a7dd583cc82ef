"""How long work reports its progress, and lets itself be checkpointed or stopped."""

from dataclasses import dataclass


@dataclass
class Spent:
    """What a run has cost so far, over all its launches."""

    transforms: int = 0
    seconds: float = 0.0


class Monitor:
    """A monitor that ignores everything. The driver's keeps the history and writes checkpoints.

    Call `record` and `pulse` on all ranks together, and only where the state that you were given is
    consistent, since either may store it, or raise `Interrupted`.
    """

    def record(
        self,
        task: str,
        energy: float | None = None,
        residual: float | None = None,
        curvature: float | None = None,
    ) -> None:
        """Report a finished iteration, which gets a row in the history."""
        self.pulse()

    def expect(self, share: float) -> None:
        """Report that about this share of the task will be done at its next `record`."""

    def pulse(self) -> None:
        """Report that work goes on which has no row of its own."""

    def say(self, message: str) -> None:
        """Write a line to the log."""

    def warn(self, message: str) -> None:
        """Write a warning about the result to the log."""

    def spent(self) -> Spent:
        return Spent()


class Subtask(Monitor):
    """Files all that it hears under one task of another monitor, and keeps it out of the log."""

    def __init__(self, monitor: Monitor, task: str) -> None:
        self._monitor, self._task = monitor, task

    def record(
        self,
        task: str,
        energy: float | None = None,
        residual: float | None = None,
        curvature: float | None = None,
    ) -> None:
        self._monitor.record(self._task, energy, residual, curvature)

    def pulse(self) -> None:
        self._monitor.pulse()

    def spent(self) -> Spent:
        return self._monitor.spent()


class Unsaved(Monitor):
    """For brief work that a checkpoint would not keep: it may be stopped, but leaves no history."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def pulse(self) -> None:
        self._monitor.pulse()

    def say(self, message: str) -> None:
        self._monitor.say(message)
