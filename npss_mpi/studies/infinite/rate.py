"""The infinite system's rate: its own barrier, with the prefactor of one of its boxes.

The determinants need as many probes in any box, and each probe costs as much as the box is large.
So they are taken in the smallest box whose own error is well within the accuracy. That is never
the first, which barely has room: a nucleus' rotations and its diffusion field still feel its
images.
"""

from dataclasses import dataclass

from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.launch import Job
from npss_mpi.io.folder import Summary
from npss_mpi.io.result import (
    LimitResult,
    RateResult,
    RunResult,
)
from npss_mpi.studies.common import run_or_recall
from npss_mpi.studies.infinite.extrapolation import box_error

#: The shares of rate.accuracy that the probes and the box may take.
PROBES_SHARE, BOX_SHARE = 0.8, 0.5
#: To this accuracy, which the fewest probes reach, the first box sizes up the determinants.
FIRST_LOOK = 5.0


@dataclass
class Prefactors:
    """`boxes` are those that the `limit` used, by their folders, with the largest last."""

    boxes: dict[str, Case]
    limit: LimitResult
    dynamics: Summary  # the keys for those of the system that the open boxes stand for
    job: Job

    def _run(self, name: str, accuracy: float) -> RunResult:
        rate = self.dynamics | {"rate.accuracy": accuracy}
        case = load_case(self.boxes[name], {"run.until": "rate", **rate})
        return run_or_recall(case, self.job.within(name))

    def _choose(self, accuracy: float, earlier: RateResult | None) -> str:
        """Return the box for the probes.

        Those of an `earlier` rate are not given up for a smaller one.
        """
        first, *names = self.boxes
        if earlier is not None and earlier.box in names:
            names = names[names.index(earlier.box) :]
        elif earlier is not None:  # releases that did not name it took the largest
            names = names[-1:]
        if len(names) == 1:
            return names[0]
        known = earlier or self._run(first, max(FIRST_LOOK, accuracy)).rate
        if known is None:
            return names[-1]
        for name in names:
            error = box_error(known.parts["determinants"], self.limit, self.boxes[name].domain.L)
            if error <= BOX_SHARE * accuracy:
                return name
        return names[-1]

    def find(self, accuracy: float, earlier: RateResult | None) -> tuple[str, RunResult]:
        """Return the box that is taken, and the results of its run up to the rate."""
        name = self._choose(accuracy, earlier)
        return name, self._run(name, PROBES_SHARE * accuracy)
