"""Section 6 of the paper: the spectrum between parent and saddle, and the inflection point."""

from dataclasses import dataclass, field

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.physics.energy import Point
from npss_mpi.search.multistep import BRIEF_RELAXATION
from npss_mpi.solvers.descent import Trace, descend
from npss_mpi.solvers.lobpcg import Lobpcg, lowest_mode
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.nullspace import angles_between, find_nullspace
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle
from npss_mpi.stages.trace import Curve, Traces

#: This many eigenvalues are reported, as in the paper.
COUNT = 6
#: This many further vectors keep them in order where they cross.
GUARDS = 2
#: States that are added between two frames, to narrow the inflection point down.
BISECTIONS = 5
#: The change of the velocity in a step toward such a state: short ones do not pass it by far.
FINE_STEPS = 0.03


@dataclass
class PathState:
    arc_length: float
    energy: float
    eigenvalues: list[float]
    residuals: list[float]
    angles: list[float]  # of each eigenvector to the parent's nullspace
    softest: float  # the least curvature orthogonal to that nullspace


@dataclass
class Inflection:
    states: list[PathState]
    arc_length: float
    energy: float


@dataclass
class InflectionWork:
    states: list[PathState] = field(default_factory=list)


class SpectrumFollower:
    """Walks down from the saddle, starting each eigensolve from the one before."""

    def __init__(self, problem: Problem, basin: Basin, mode: Array, monitor: Monitor) -> None:
        system = self._system = basin.levels.fine
        self._band = problem.thresholds.zero_band
        self._budget = problem.case.certificate.max_iterations
        guesses = basin.levels.up(basin.phases.null)
        hessian = system.hessian(basin.fine_parent.x)
        self._null, _ = find_nullspace(system, hessian, guesses, self._band)
        noise = [system.soft_noise(problem.case.search.seed + i) for i in range(COUNT + GUARDS - 1)]
        self._modes = stack([mode, self._null, *noise], system.space.size)[: COUNT + GUARDS]
        self._growth, self._monitor = mode, monitor

    def at(self, x: Array, arc: float) -> PathState:
        system, space = self._system, self._system.space
        hessian = system.hessian(x)
        # The phonons of the state before are all but converged here, and would satisfy the
        # eigensolver. The growth mode, which crosses them, has to be followed on its own.
        starts = [self._growth, system.at(x).gradient]
        _, growth = lowest_mode(
            system, x, starts, self._null, self._monitor.pulse, BRIEF_RELAXATION
        )
        start = stack([self._modes, growth, system.generators(x)], space.size)
        solver = Lobpcg(system, hessian, start, count=COUNT + GUARDS)

        def tolerances(values: Array) -> Array:
            needed = np.maximum(0.02 * np.abs(values), 0.1 * self._band)
            return np.where(np.arange(len(values)) < COUNT, needed, 10 * needed + self._band)

        if not solver.converge(tolerances, self._budget, self._monitor.pulse):
            raise Failure(
                "not_converged",
                "An eigensolve along the path did not converge. Raise certificate.max_iterations.",
            )
        self._modes = solver.vectors.copy()
        angles = [
            float(angles_between(space, mode[None], self._null)[0])
            if len(self._null)
            else np.pi / 2
            for mode in self._modes[:COUNT]
        ]
        values = solver.values[:COUNT].tolist()
        # The inflection point is where Stage I would end: the least curvature orthogonal to the
        # parent's nullspace turns negative.
        start = space.orthonormal(stack([self._null, self._modes], space.size), 0.1)
        across = Lobpcg(system, hessian, start[len(self._null) :], self._null, count=1)
        across.converge(tolerances, self._budget, self._monitor.pulse)
        residuals = solver.residuals[:COUNT].tolist()
        return PathState(arc, system.value(x), values, residuals, angles, float(across.values[0]))


def run(
    problem: Problem,
    basin: Basin,
    saddle: Saddle,
    traces: Traces,
    curve: Curve,
    work: InflectionWork,
    monitor: Monitor,
) -> Inflection:
    trace = traces.backward
    system = basin.levels.fine
    rows = work.states
    states = [saddle.x, *map(Lift(basin, saddle.x), trace.frames), basin.fine_parent.x]
    arcs = [0.0, *(-trace.arcs[step] for step in trace.frame_steps), curve.arcs[0]]
    follower = SpectrumFollower(problem, basin, saddle.mode, monitor)

    def add(x: Array, arc: float) -> None:
        row = follower.at(x, arc)
        rows.append(row)
        monitor.record("path spectrum", curvature=row.softest, residual=max(row.residuals))

    def bracket() -> tuple[PathState, PathState]:
        """Return the last state from the parent's side with no negative curvature, and the next."""
        ordered = sorted(rows, key=lambda row: row.arc_length)
        first = max(1, next(i for i, row in enumerate(ordered) if row.softest < 0))
        return ordered[first - 1], ordered[first]

    for x, arc in list(zip(states, arcs, strict=True))[len(rows) :]:
        add(x, arc)
    while len(rows) < len(states) + BISECTIONS:
        middle = sum(row.arc_length for row in bracket()) / 2
        above = max(i for i, arc in enumerate(arcs) if arc > middle)
        start = states[above] if above else states[0] + 0.1 * (states[1] - states[0])
        piece = Trace(start.copy(), arc=system.space.norm(start - states[above]) - arcs[above])

        def arrived(_: Point, piece: Trace = piece, middle: float = middle) -> bool:
            monitor.pulse()
            return piece.arc >= -middle

        descend(system, piece, 0, problem.case.path.max_iterations, arrived, FINE_STEPS)
        add(piece.x, -piece.arc)
    before, after = bracket()
    share = before.softest / (before.softest - after.softest)
    arc = before.arc_length + share * (after.arc_length - before.arc_length)
    monitor.say(f"Inflection point at arc length {arc:.5g} from the saddle")
    ordered = sorted(rows, key=lambda row: row.arc_length)
    return Inflection(ordered, arc, before.energy + share * (after.energy - before.energy))
