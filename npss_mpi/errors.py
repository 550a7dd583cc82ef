"""The ways a run can end short of its goal. Each is raised on all ranks at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

AGAIN = "Run the same command again."
#: The status and the message for an energy that runs away.
UNBOUNDED = (
    "unbounded",
    "The energy runs away: it falls without bound as the field grows, or the field leaves the "
    "range in which f is finite. Give f a term that rises at large |u|, such as a positive u^6.",
)


class InputError(ValueError):
    """Bad input or a bad launch: nothing was computed."""


class Damaged(InputError):
    """A stored file is broken."""


class Changed(InputError):
    """A folder holds the answer to another question."""


class Failure(Exception):
    """The computation did not reach its goal. `status` is one word for the cause."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, str(self))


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
