"""Where the time goes, and how much was communicated."""

import resource
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

PARTS = ("fft", "exchange", "reductions", "io")
COUNTS = ("transforms", "transform_points", "reduction_calls", "exchange_calls", "bytes_sent")


class Meter:
    """Running totals of seconds by part, and of calls by kind, on this rank."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(PARTS, 0.0)
        self.counts: Counter[str] = Counter()

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        """Charge a block to `part`, less what it charges to parts itself."""
        start = perf_counter() - sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[part] += perf_counter() - sum(self.seconds.values()) - start

    def reading(self) -> dict[str, float]:
        """Return the present totals, as a mark for `since`."""
        return {"seconds": perf_counter(), **self.seconds, **{k: self.counts[k] for k in COUNTS}}

    def since(self, mark: dict[str, float]) -> dict[str, float]:
        """Return what was spent after `mark`. Time in no other part is local arithmetic."""
        spent = {key: value - mark[key] for key, value in self.reading().items()}
        spent["arithmetic"] = spent["seconds"] - sum(spent[part] for part in PARTS)
        return spent


def peak_memory() -> int:
    """Return this process's largest resident size so far, in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
