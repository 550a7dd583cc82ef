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

    @property
    def finding(self) -> str:
        """The message without any advice on domain.L and domain.N."""
        return str(self)


class BoxRefused(InputError):
    """A grid does not fit the launch. The arguments are the finding, and advice on the box."""

    def __str__(self) -> str:
        return " ".join(self.args)

    @property
    def finding(self) -> str:
        return str(self.args[0])


class Damaged(InputError):
    """A stored file is broken."""


class Changed(InputError):
    """A folder holds the answer to another question."""


class Failure(Exception):
    """The computation did not reach its goal. `status` is one word for the cause.

    `box_advice` ends the message, and says what to do about domain.L and domain.N.
    """

    def __init__(self, status: str, finding: str, box_advice: str = "") -> None:
        super().__init__(f"{finding} {box_advice}".rstrip())
        self.status = status
        self.finding = finding
        self.box_advice = box_advice

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, self.finding, self.box_advice)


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
