"""Trace the minimum energy path, by steepest descent from the saddle in both directions.

The descents run on the coarse level. In a large box the nucleus soon becomes a front that only
moves on, and tells nothing new. That long stretch is taken on the coarsest level, and by
quasi-Newton steps unless path.exact is set.

The energies are then matched to those of the frames on the user's grid. Multi-step nucleation has
no one descent, so there the string's own images stand for the curve. By default so do those
of a large nucleus, and of a costly energy.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Literal, final

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.multilevel.coarsest import choose_coarsest, coarsest_basin, height_error
from npss_mpi.multilevel.correction import with_harmonics
from npss_mpi.multilevel.levels import Level
from npss_mpi.physics.energy import Point
from npss_mpi.search.crossing import step_off
from npss_mpi.solvers.descent import Trace, descend, descend_quickly
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.spectral.spaces import Grid
from npss_mpi.stages.pathway import Pathway
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle
from npss_mpi.stages.setting import Setting
from npss_mpi.structure.nucleus import difference
from npss_mpi.structure.sameness import same_state

#: The first step off the saddle is this share of its distance from the parent, where it is flat.
FIRST_STEP = 0.02
#: A trace has arrived within this share of its whole fall, which no plot would show.
ARRIVED = 2e-3
#: It may only be passing the target's energy, unless its gradient is under this share of its peak.
SLOW = 0.03
#: The nucleus is a mere front once it has fallen by this many barriers and this share of its whole
#: fall. The coarsest level is taken only if most of the fall is still to come then.
FRONT_BARRIERS, FRONT_SHARE, EARLY = 3, 3e-3, 0.05

Side = Literal["backward", "forward"]


@final
@dataclass
class Traces:
    level: ClassVar[Level] = "coarse"
    stored_as: ClassVar[str] = "f4"
    backward: Trace
    forward: Trace


@dataclass
class FrontTrace:
    """The rest of the forward trace, on the coarsest level's grid."""

    grid: Grid
    trace: Trace


@dataclass
class TraceWork:
    level: ClassVar[Level] = "coarse"
    backward: Trace | None = None
    forward: Trace | None = None
    front: FrontTrace | None = None


@dataclass
class Frame:
    """One of the stored fields along the path."""

    arc: float
    source: Literal["parent", "saddle", "product", "backward", "forward"]
    number: int = 0  # among that trace's frames


@dataclass
class Curve:
    """Energies by arc length from the saddle, which is negative toward the parent."""

    arcs: list[float]
    energies: list[float]
    frames: list[Frame]


def _along_images(problem: Problem, basin: Basin, pathway: Pathway, side: Side) -> Trace:
    """Return one side of the path's own images, as a trace."""
    space = basin.levels.coarse.space
    images = pathway.images
    top = pathway.top
    lengths = [space.norm(b - a) for a, b in pairwise(images)]
    arcs = np.append(0, np.cumsum(lengths))
    arcs = np.abs(arcs - arcs[top])
    points = zip(pathway.profile.places, pathway.profile.heights, strict=True)
    chosen = sorted(
        (abs(place - top), place, height)
        for place, height in points
        if (place > top if side == "forward" else 1 <= place < top)
        and place.is_integer()  # a straight segment's bulge is no peak of the path
    )
    trace = Trace(images[int(chosen[-1][1])], finished=True, exact_until=0.0)
    trace.arcs = np.interp([place for _, place, _ in chosen], range(len(arcs)), arcs).tolist()
    trace.energies = [basin.fine_parent.energy + height for _, _, height in chosen]
    picks = np.linspace(len(chosen) - 1, 0, min(problem.case.path.frames, len(chosen)), dtype=int)
    trace.frame_steps = picks[::-1].tolist()
    trace.frames = [images[int(chosen[i][1])] for i in trace.frame_steps]
    trace.arc = trace.arcs[-1]
    return trace


def _extend(
    problem: Problem,
    basin: Basin,
    trace: Trace,
    side: Side,
    fall: tuple[float, float],
    monitor: Monitor,
    until: float = -np.inf,
) -> None:
    """Carry the trace on until it arrives, or leave it unfinished below the height `until`.

    `fall` has the saddle's height, and that at which this side is expected to end.
    """
    settings, (top, bottom) = problem.case.path, fall

    def arrived(point: Point) -> bool:
        fallen = max((top - point.energy + basin.parent.energy) / (top - bottom), 0.0)
        slow = side == "backward" or point.residual < SLOW * trace.steepest
        # A quick descent goes on, since the product's own would take the same steps on more modes.
        trace.finished |= slow and abs(1 - fallen) < ARRIVED and trace.exact_until is None
        if side == "forward" and fallen:  # a steady front makes the volume a power of time
            monitor.expect(fallen ** (1 / problem.case.domain.dim))
        monitor.record(f"trace {side}", point.energy, point.residual)
        return trace.finished or is_low()

    def is_low() -> bool:
        return bool(trace.energies and trace.energies[-1] - basin.parent.energy < until)

    if not is_low():
        system = basin.levels.coarse
        limits = (settings.frames, settings.max_iterations)
        if trace.exact_until is None:
            descend(system, trace, *limits, arrived)
        else:
            descend_quickly(system.suited_to(trace.x, basin.phases.shift), trace, *limits, arrived)
    if not (trace.finished or is_low()):
        raise Failure(
            "not_converged",
            f"The path was still descending after {len(trace.arcs)} steps."
            + problem.descent_budget.advice(),
        )


def _matched(basin: Basin, lift: Lift, trace: Trace, top: tuple[float, float]) -> Trace:
    """Return the trace with the fine level's energies at its frames and its end.

    They are interpolated between those. `top` has the saddle's energy on the coarse level and on
    the fine one.
    """
    if basin.levels.single:
        return trace
    known = dict(zip(trace.frame_steps, trace.frames, strict=True)) | {len(trace.arcs) - 1: trace.x}
    pairs = [(trace.energies[step], basin.levels.fine.value(lift(x))) for step, x in known.items()]
    coarse, fine = np.transpose([*pairs[::-1], top])
    return replace(trace, energies=np.interp(trace.energies, coarse, fine).tolist())


def _forward(
    problem: Problem,
    setting: Setting,
    basin: Basin,
    work: TraceWork,
    height: float,
    monitor: Monitor,
) -> None:
    """Finish `work.forward`, or else `work.front`, from a saddle of this height."""
    trace = work.forward
    target = setting.target
    floor = basin.fine_parent.energy
    assert trace is not None
    pure = target and target.energy
    depth = pure - floor if pure is not None and pure < floor else -np.inf
    until = height - max(FRONT_BARRIERS * height, FRONT_SHARE * (height - depth))
    if work.front is None and target and trace.exact_until is None and until > EARLY * depth:
        _extend(problem, basin, trace, "forward", (height, depth), monitor, until)
        early = not trace.finished and trace.energies[-1] - basin.parent.energy > EARLY * depth
        if early and not problem.case.path.exact:
            trace.exact_until = trace.arc
        grid = choose_coarsest(basin, target.driving_force) if early else None
        if grid:
            x = coarsest_basin(basin, grid).levels.down(trace.x)
            rest = Trace(x, arc=trace.arc, spacing=trace.arc, time_step=trace.time_step)
            rest.exact_until = trace.exact_until
            work.front = FrontTrace(grid, rest)
    if work.front and basin.phases.target:
        coarsest = coarsest_basin(basin, work.front.grid)
        depth += height_error(coarsest, basin.phases.target.x)
        _extend(problem, coarsest, work.front.trace, "forward", (height, depth), monitor)
    else:
        _extend(problem, basin, trace, "forward", (height, depth), monitor)


def _joined(first: Trace, rest: Trace) -> Trace:
    """Return two matched traces as one. `first` loses its frames, which are all near the saddle."""
    return replace(
        rest,
        arcs=first.arcs + rest.arcs,
        energies=first.energies + rest.energies,
        frame_steps=[len(first.arcs) + step for step in rest.frame_steps],
    )


def _with_front(basin: Basin, lift: Lift, first: Trace, front: FrontTrace) -> Trace:
    coarsest = coarsest_basin(basin, front.grid)
    rest = front.trace
    x, *frames = (with_harmonics(coarsest, x) for x in (rest.x, *rest.frames))
    top = coarsest.parent.energy + first.energies[-1] - basin.fine_parent.energy, first.energies[-1]
    return _joined(first, _matched(basin, lift, replace(rest, x=x, frames=frames), top))


def _beyond_images(
    problem: Problem, basin: Basin, lift: Lift, pathway: Pathway, work: TraceWork, monitor: Monitor
) -> Trace:
    """Return the path's own images, and then a quick descent from the last.

    That stays on the coarse level, since a coarser one would pin its facets otherwise.
    """
    first = _along_images(problem, basin, pathway, "forward")
    rest = work.forward = work.forward or Trace(
        first.x, arc=first.arc, spacing=first.arc, exact_until=0.0
    )
    _extend(problem, basin, rest, "forward", (pathway.profile.top, -np.inf), monitor)
    top = basin.levels.coarse.value(first.x), first.energies[-1]
    return _joined(first, _matched(basin, lift, rest, top))


def run(
    problem: Problem,
    setting: Setting,
    basin: Basin,
    saddle: Saddle,
    pathway: Pathway,
    work: TraceWork,
    monitor: Monitor,
) -> Traces:
    """Return the descents from the saddle to the parent and toward the product."""

    def along_images(side: Side) -> Trace:
        return _along_images(problem, basin, pathway, side)

    system = basin.levels.coarse
    parent = basin.parent.x
    lift = Lift(basin, saddle.x)
    if pathway.by_string and not pathway.by_volume:
        return Traces(along_images("backward"), along_images("forward"))
    if (pathway.by_volume or system.theory.is_costly) and not problem.case.path.exact:
        forward = _beyond_images(problem, basin, lift, pathway, work, monitor)
        return Traces(along_images("backward"), forward)
    space = system.space
    top = (system.value(lift.top), saddle.energy)
    step = step_off(system, lift.top, basin.levels.down(saddle.mode), parent, FIRST_STEP)

    def start(sign: int) -> Trace:
        return Trace(lift.top + sign * step, arc=space.norm(step), spacing=space.norm(step))

    height = top[0] - basin.parent.energy
    floor = basin.fine_parent.energy
    backward = work.backward = work.backward or start(1)
    _extend(problem, basin, backward, "backward", (height, 0.0), monitor)
    forward = work.forward = work.forward or start(-1)
    _forward(problem, setting, basin, work, height, monitor)
    if work.front:
        forward = replace(forward, frames=[], frame_steps=[])
    backward, forward = (_matched(basin, lift, trace, top) for trace in (backward, forward))
    if work.front:
        forward = _with_front(basin, lift, forward, work.front)
        problem.spaces.release(work.front.grid)
    # Steepest descent can stop in a dip too shallow for the pathway to have noticed.
    if not same_state(space, backward.x, parent, lift.top):
        backward = along_images("backward")
    if pathway.is_deep and forward.energies[-1] > floor + pathway.profile.heights[-1]:
        forward = along_images("forward")
    return Traces(backward, forward)


def curve(
    basin: Basin, saddle: Saddle, traces: Traces, product: Array, product_energy: float
) -> Curve:
    """Return the whole curve. Straight segments join the traces to the parent and the product."""
    space, parent = basin.levels.coarse.space, basin.parent.x
    points = [(0.0, saddle.energy)]
    frames = [Frame(0.0, "saddle")]

    def add(trace: Trace, side: Side, end: Frame, x: Array, energy: float) -> None:
        sign = 1 if side == "forward" else -1
        end.arc = sign * (trace.arc + space.norm(difference(basin.levels.coarse, trace.x, x)))
        points.extend(
            [*zip(sign * np.array(trace.arcs), trace.energies, strict=True), (end.arc, energy)]
        )
        frames.extend(
            Frame(sign * trace.arcs[step], side, i) for i, step in enumerate(trace.frame_steps)
        )
        frames.append(end)

    add(traces.backward, "backward", Frame(0.0, "parent"), parent, basin.fine_parent.energy)
    add(
        traces.forward, "forward", Frame(0.0, "product"), basin.levels.down(product), product_energy
    )
    points.sort()
    frames.sort(key=lambda frame: frame.arc)
    return Curve([float(arc) for arc, _ in points], [energy for _, energy in points], frames)
