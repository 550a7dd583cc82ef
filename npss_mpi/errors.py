"""The ways a run can end short of its goal. Each is raised on all ranks at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

AGAIN = "Run the same command again."


class InputError(ValueError):
    """Bad input or a bad launch: nothing was computed."""


class Failure(Exception):
    """The computation did not reach its goal. `status` is one word for the cause."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Interrupted(Exception):
    """The wall time, a signal or a callback asked the run to stop."""


#: After these the ranks are still in step, and may go on with collective calls.
AGREED = (InputError, Failure, Interrupted)


@contextmanager
def closing_in_step(resource: Any) -> Iterator[None]:
    """Close it afterwards, but not after an error on one rank: closing is collective."""
    try:
        yield
    except AGREED:
        resource.close()
        raise
    resource.close()
