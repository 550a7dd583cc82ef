"""An evolution that waits for its first nucleus, and keeps the frames around that.

A nucleus is seen only once it has grown. But the noise of each step is fixed by its number, so the
evolution can go back to an earlier state and live through the event again, this time with frames.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.driver.launch import Job
from npss_mpi.errors import Changed
from npss_mpi.io.folder import Summary
from npss_mpi.physics.system import System
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.nucleus import difference, measure
from npss_mpi.studies.common import Watch
from npss_mpi.studies.dynamics.clock import USUAL_FRAMES, Clock, Patience
from npss_mpi.studies.dynamics.evolution import Evolution
from npss_mpi.studies.dynamics.lookout import (
    LOOK_EVERY,
    USUAL_STEPS,
    Lookout,
    relaxed_start,
    require_noise,
)
from npss_mpi.studies.dynamics.sources import Source

#: At most this many earlier states are kept, ever further apart with their age.
SNAPSHOTS = 10
#: A state that this many steps of descent do not take below the parent is still in its basin.
LONG_QUENCH = 300


@dataclass
class Nucleation:
    after: float  # the last time at which the state was seen in the parent's basin
    before: float  # the first at which it was not
    site: list[float]  # in fractions of the edges


class ToNucleation(Evolution):
    def __init__(self, problem: Problem, job: Job, source: Source, patience: Patience) -> None:
        self._patience = patience
        self._event: Nucleation | None = None
        self._snapshots: list[tuple[Clock, Array]] = []
        super().__init__(problem, job, source, patience.dt)

    def _first_clock(self, system: System, x: Array, shift: float, longest: float) -> Clock:
        parent = relaxed_start(self._problem, system, x, Watch(self._job))
        self._lookout = Lookout.over(parent, system, require_noise(self._problem.case))
        return Clock.waiting(system.mu.tolist(), shift, self._patience.dt or longest)

    def _take_up(self, document: Summary) -> None:
        self._lookout = Lookout(**document["lookout"])
        if document["nucleation"]:
            self._event = Nucleation(**document["nucleation"])
            self._centre = self._event.site
            if self._patience.frames not in (None, self.clock.planned):
                raise Changed(
                    f"This evolution has --frames {self.clock.planned}. Choose another --out, or "
                    "start over with --fresh."
                )

    def _document(self) -> Summary:
        return {"lookout": asdict(self._lookout), "nucleation": self._event and asdict(self._event)}

    def _remember(self) -> None:
        """Keep the present state, and drop the one whose loss leaves the least gap for its age."""
        self._snapshots.append((replace(self.clock), self.point.x.copy()))
        if len(self._snapshots) > SNAPSHOTS:
            times = np.array([clock.time for clock, _ in self._snapshots])
            gaps = (times[2:] - times[:-2]) / (times[-1] - times[1:-1])
            del self._snapshots[1 + int(np.argmin(gaps))]

    def _has_nucleated(self) -> bool:
        if self.clock.steps % LOOK_EVERY:
            return False
        self._remember()
        return self._lookout.sees_escape(self._system, self.clock, self.point.x)

    def _go_back(self) -> None:
        """Find when and where the nucleus formed, and plan frames from just before that."""
        system, lookout, end = self._system, self._lookout, self.clock.time
        last = len(self._snapshots) - 2
        while True:
            parent = lookout.quenched(system, *self._snapshots[last], LONG_QUENCH)
            if parent.energy >= lookout.level or not last:
                break
            last -= 1
        (after, _), (before, x) = self._snapshots[last : last + 2]
        nucleus = difference(system, lookout.quenched(system, before, x).x, parent.x)
        self._event = Nucleation(after.time, before.time, measure(system, nucleus).centre)
        self._centre = self._event.site
        clock, x = self._snapshots[last]
        self._snapshots = []
        frames = self._patience.frames
        clock.plan_keeping_step(end, USUAL_FRAMES if frames is None else frames)
        self._start_at(clock, x)
        self._monitor.checkpoint()

    def _evolve(self) -> tuple[str, str]:
        if self._event is None:
            limit = self._patience.time or USUAL_STEPS * (self.clock.longest or 0.0)
            self._remember()
            if not self._advance(limit, self._has_nucleated):
                said = f"No nucleus has formed by the time {self.clock.time:.6g}."
                return "too_rare", f"{said} A later --time carries on."
            self._go_back()
        assert self._event is not None and self.clock.end is not None
        self._advance(self.clock.end)
        return "converged", (
            f"A nucleus formed between the times {self._event.after:.6g} and "
            f"{self._event.before:.6g}, and has grown until {self.clock.end:.6g}."
        )

    def results(self) -> Summary:
        return super().results() | ({"nucleation": asdict(self._event)} if self._event else {})
