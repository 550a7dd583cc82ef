"""The rate of escape, from how long trials have lasted."""

import math
from dataclasses import dataclass

import numpy as np

from npss_mpi.physics.system import System

#: The count starts at the time by which this share of the escapes has been seen, if there are at
#: least this many.
DELAYED, FEWEST = 0.1, 3
#: If no escape is seen, the mean number that was to be expected is under this, at odds of 19 to 1.
UNSEEN = 3.0
#: A wall has this many faces.
FACES = 2


@dataclass
class Outcome:
    """How one trial has gone so far."""

    trial: int
    time: float = 0.0  # that it has lasted
    escaped: bool = False
    returns: int = 0  # fluctuations that looked like an escape, and fell back


@dataclass
class Count:
    """A trial needs some time to reach equilibrium, and its nucleus to grow. That is the `delay`.

    From then on escapes have no memory, so all that happened before can be left out at no bias.
    """

    escapes: int  # after the delay
    waited: float  # by all trials together, after the delay
    delay: float

    @classmethod
    def of(cls, outcomes: list[Outcome]) -> "Count":
        times = np.array([outcome.time for outcome in outcomes])
        escapes = sorted(outcome.time for outcome in outcomes if outcome.escaped)
        delay = escapes[math.ceil(DELAYED * len(escapes)) - 1] if len(escapes) >= FEWEST else 0.0
        later = sum(time > delay for time in escapes)
        if escapes and not later:  # they all left at once
            return cls(len(escapes), float(times.sum()), delay)
        return cls(later, float(np.maximum(times - delay, 0).sum()), delay)

    @property
    def lifetime(self) -> float:
        """The mean wait for an escape; or if there was none, the least that it is likely to be."""
        return self.waited / (self.escapes or UNSEEN)


def measure_of(system: System, per: str) -> float | None:
    """Return how many of a rate's units the box has, or None if that is not known."""
    box = system.space.box
    if per == "volume":
        return box.volume
    if per in ("box", "impurity", "site"):
        return 1.0
    if system.potential is None:
        return None
    spans = 2 * np.pi * system.potential.kept @ box.edges
    return float(np.sqrt(np.linalg.det(spans @ spans.T))) * (FACES if per == "area" else 1)
