"""Find what the nucleus grows into, past any state in which the lattice pins it, and name that."""

from dataclasses import dataclass, field
from enum import Enum
from typing import ClassVar, final

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.bulk.repeats import repeat_of_modes
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.multilevel.levels import Level, strong_modes
from npss_mpi.physics.energy import Point
from npss_mpi.search import growth, strings
from npss_mpi.search.crossing import STAGNANT
from npss_mpi.search.large_nucleus import LargeNucleus
from npss_mpi.search.multistep import BRIEF_RELAXATION
from npss_mpi.search.recovery import Setback
from npss_mpi.solvers.minimise import STRIDE
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.polyline import profile
from npss_mpi.solvers.relaxation import Relaxation, relax, stagnation
from npss_mpi.solvers.search import Loss
from npss_mpi.solvers.string import String
from npss_mpi.stages.pathway import MARGIN, Pathway
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle
from npss_mpi.stages.stability import lower_neighbour
from npss_mpi.structure.dislocations import Dislocations, find_dislocations
from npss_mpi.structure.identity import DEFECT, Identity, Known, find_mixture, identify
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.structure.sameness import is_parent
from npss_mpi.structure.warnings import RunWarning

#: Beyond a faint saddle the gradient starts under any tolerance, so it must fall to this share.
FALL = 1e-3
#: Growth is only slow, and not pinned, if its step is under this share of the barrier.
FAINT_STEP = 1e-3
#: A path that is to reach the product must get this share as low.
NEARLY = 0.9
#: A state is all but a perfect phase if that has all but this share of its amplitude.
PERFECT = 1e-4
#: Larger slabs are tried until this many in a row are no lower, as the lattice makes them uneven.
MISSES = 3


@dataclass
class Pinning:
    """Where the lattice pins growth. Its energies are totals, as the barrier is."""

    height: float  # of the first pinned state, above the parent
    step: float  # of the next barrier above that state, at most


@final
@dataclass
class Product:
    x: Array
    energy: float
    residual: float
    identity: Identity
    is_parent: bool
    pinning: Pinning | None = None
    warnings: list[RunWarning] = field(default_factory=list)
    dislocations: Dislocations | None = None  # if it is of the phase of a parent that has some


@dataclass
class Descent:
    level: Level
    state: Relaxation


class Growing(Enum):
    UNAIDED = "descend to the first minimum beyond the saddle"
    TRIALS = "if the lattice pins the front there, try ever more of the new phase"
    STEP = "find how high the step out of the pinned state is"
    DESCEND = "descend from the lowest state, on the coarse level"
    POLISH = "converge on the user's grid"


@dataclass
class ProductWork:
    level: ClassVar[Level] = "coarse"
    task: Growing = Growing.UNAIDED
    descent: Descent | None = None
    first: Array | None = None  # the minimum that the nucleus reaches unaided
    lowest: Array | None = None  # the lowest trial beyond it
    tried: float = 0.0  # the last fraction
    step: String | None = None
    pinning: Pinning | None = None
    unstable_at: float | None = None  # the energy of the last state that was found unstable


def _perfected(problem: Problem, basin: Basin, point: Point) -> Array | None:
    """Return the coarse state without its last long waves, if it is all but a periodic phase.

    Those are the slowest to die, and a descent would spend most of its time on them.
    """
    system = basin.levels.coarse
    repeat = repeat_of_modes(system, strong_modes(system.space, point.x), problem.spaces)
    if repeat.tiling is None:
        return None
    x = repeat.fold(point.x)
    whole = system.space.modulation(point.x)
    near = repeat.system.space.modulation(x) > (1 - PERFECT) * whole > 0
    return repeat.tile(x) if near and repeat.system.value(x) <= point.energy else None


def _on_users_grid(problem: Problem, basin: Basin, point: Point, monitor: Monitor) -> Array:
    """Return where the last descent starts. A periodic phase is relaxed in one repeat first."""
    x = _perfected(problem, basin, point)
    if x is None:
        return basin.levels.up(point.x)
    state = Relaxation(basin.levels.up(x))
    tolerance = problem.thresholds.tolerance / 2
    return relax_phase(basin.levels.fine, state, tolerance, monitor, spaces=problem.spaces).x


def _descend(
    problem: Problem, basin: Basin, descent: Descent, monitor: Monitor, barrier: float | None = None
) -> Point:
    """Return the end of the descent, at the tolerance.

    Given the `barrier` per volume, it ends once it stagnates beside that.
    """
    system = basin.levels.without_lattice().system(descent.level)
    state = descent.state
    tolerance = problem.thresholds.tolerance
    lengths = dict[int, float]()
    if barrier is not None:
        tolerance *= max(min(FALL * system.at(state.x).residual / tolerance, 1.0), FALL)

    def stride() -> float:
        """Return the longest step.

        It grows with the state, which is faint beyond a faint saddle.
        """
        period = state.iteration // 8
        if period not in lengths:
            lengths[period] = STRIDE * system.space.norm(state.x)
        return lengths[period]

    budget = problem.descent_budget
    stagnant = stagnation(STAGNANT * barrier if barrier else -np.inf)

    def enough(point: Point) -> bool:
        due = descent.level == "coarse" and state.iteration % strings.STRETCH == 1
        return stagnant(point) or (due and _perfected(problem, basin, point) is not None)

    return relax(
        system, state, monitor, "product", tolerance, budget=budget, stride=stride, enough=enough
    )


def _carry_on(
    basin: Basin, front: growth.Front, fraction: float, work: ProductWork, monitor: Monitor
) -> None:
    """Try ever more of the new phase, for as long as that is lower.

    A drop that no larger drop improves on is not pinned, but as large as the box can feed.
    """
    assert work.first is not None
    system, misses = basin.levels.coarse, 0
    best = system.value(work.first if work.lowest is None else work.lowest)
    for share in (share for share in front.larger_shares(fraction) if share > work.tried):
        as_drop = front.is_drop and work.lowest is None and system.is_closed
        if as_drop and front.meets_images(share):
            break
        if as_drop or misses < MISSES or share == 1:
            point = front.trial(share, as_drop, monitor)
            misses = misses + 1 if point.energy >= best else 0
            if not misses:
                work.lowest, best = point.x, point.energy
        work.tried = share


def _longer_path(images: list[Array], deepest: float) -> Setback:
    return Setback(
        Loss.LONGER_PATH, string=String(images, True, strings.MOST_IMAGES, deepest=deepest)
    )


def _pinned_step(
    basin: Basin,
    front: growth.Front,
    saddle: Saddle,
    pathway: Pathway,
    work: ProductWork,
    monitor: Monitor,
) -> Pinning | Setback:
    """Return the step out of the pinned state, or the setback that the path goes on over it.

    It does if that step is the highest, or if the path is not yet deep.
    """
    inner = front.basin()
    volume = basin.levels.fine.space.box.volume
    height = inner.parent.energy - basin.parent.energy
    limit = (1 + MARGIN) * pathway.profile.top - height
    peaks = saddle.approach.peaks
    if work.step is None and peaks and pathway.is_deep:
        nucleus = LargeNucleus(basin, peaks, monitor, lambda: None)
        pulled = nucleus.next_step(inner.parent.x, pathway.profile.top)
        if inner.levels.coarse.value(pulled.images[-1]) < inner.parent.energy:
            work.step = pulled
    step = work.step = work.step or front.next_step()

    def enough() -> bool:
        """Return whether the step is known to be lower. If not, it is relaxed in full."""
        due = len(step.tops) >= BRIEF_RELAXATION and not len(step.tops) % strings.STRETCH
        return due and strings.profile_of(inner, step.images, monitor).top <= limit

    strings.relax_string(inner, step, monitor, lambda: None, enough)
    found = strings.profile_of(inner, step.images, monitor)
    higher = found.top > limit
    if found.heights[-1] < 0 and (higher or not pathway.is_deep):
        images = [*pathway.images, *step.images]
        deepest = height + found.heights[-1] / 2
        return _longer_path(images, deepest)
    return Pinning(height * volume, found.top * volume)


def _past_pinning(
    known: Known,
    basin: Basin,
    saddle: Saddle,
    pathway: Pathway,
    work: ProductWork,
    monitor: Monitor,
) -> Pinning | Setback | None:
    """Return how growth is pinned, or None if it is not.

    It is if the first minimum is a front, and more of the new phase would be lower.
    """
    coarse, first = basin.levels.coarse, work.first
    assert first is not None
    energy = known.parent.energy + coarse.value(first) - basin.parent.energy
    if identify(coarse, first, energy, known).kind == "phase":
        return None
    mixture = find_mixture(coarse, first, known)
    if mixture is None or mixture.balanced or mixture.fraction >= 1 - DEFECT:
        return None
    phase = known.field_of(mixture.phase)
    assert phase is not None
    front = growth.Front(basin, first, phase)
    if work.task is Growing.TRIALS:
        _carry_on(basin, front, mixture.fraction, work, monitor)
        work.task = Growing.STEP
    if work.lowest is None:
        return None
    return _pinned_step(basin, front, saddle, pathway, work, monitor)


def _warnings(known: Known, product: Product, volume: float) -> list[RunWarning]:
    found = []
    identity = product.identity
    height = (product.energy - known.parent.energy) * volume
    pinning = product.pinning
    if pinning:
        message = (
            f"growth is pinned: beyond the barrier the nucleus comes to rest {-pinning.height:.4g} "
            f"below the parent, and goes on by steps, of which the next is at most "
            f"{pinning.step:.4g} high."
        )
        found.append(RunWarning("pinned", message))
    if product.is_parent or height >= 0:
        end = (
            "the parent again"
            if product.is_parent
            else f"{identity.name}, {height:.4g} above the parent"
        )
        said = f"nothing grows: beyond the saddle the path ends in {end}. So this barrier is not"
        found.append(RunWarning("no_growth", f"{said} that of a transition."))
    if known.target not in (None, UNKNOWN, identity.phase):
        is_same = identity.phase == known.parent_phase != UNKNOWN and identity.kind == "phase"
        same = ", another state of the parent's own phase" if is_same else ""
        message = (
            f"the nucleus grows into {identity.name}{same}, not into {known.target}. The barrier "
            "is that of leaving the parent, and the path on to the target may have further ones."
        )
        found.append(RunWarning("other_product", message))
    return found


def _named(
    known: Known, basin: Basin, saddle: Saddle, end: Point, pinning: Pinning | None
) -> Product:
    levels, space = basin.levels, basin.levels.fine.space
    identity = identify(levels.coarse, levels.down(end.x), end.energy, known)
    home = is_parent(space, basin.fine_parent, saddle.x, saddle.energy, STAGNANT)(end)
    product = Product(end.x, end.energy, end.residual, identity, home, pinning)
    if known.planes is not None and identity.phase == known.parent_phase:
        product.dislocations = find_dislocations(space, end.x, known.planes)
    product.warnings = _warnings(known, product, space.box.volume)
    return product


def run(
    problem: Problem,
    known: Known,
    basin: Basin,
    saddle: Saddle,
    pathway: Pathway,
    start: Array,
    work: ProductWork,
    monitor: Monitor,
) -> Product | Setback:
    """Return the product, descending from the coarse `start`, where the trace or path ends."""
    levels, floor = basin.levels, basin.fine_parent.energy
    if work.task is Growing.UNAIDED:
        work.descent = work.descent or Descent("coarse", Relaxation(start.copy()))
        work.first = _descend(problem, basin, work.descent, monitor, saddle.energy - floor).x
        work.task, work.descent = Growing.TRIALS, None
    if work.task in (Growing.TRIALS, Growing.STEP):
        step = _past_pinning(known, basin, saddle, pathway, work, monitor)
        if isinstance(step, Setback):
            return step
        assert work.first is not None
        work.pinning = step if step and step.step > FAINT_STEP * saddle.barrier else None
        work.descent = Descent(
            "coarse", Relaxation(work.first if work.lowest is None else work.lowest)
        )
        work.task = Growing.DESCEND
        work.first = None
        work.lowest = None
        work.step = None
    assert work.descent is not None
    least_gain = STAGNANT * (saddle.energy - floor)
    while work.task is Growing.DESCEND:
        x = _on_users_grid(problem, basin, _descend(problem, basin, work.descent, monitor), monitor)
        lower = None
        # A descent that only comes back has shown that the coarse level alone is unstable.
        if work.unstable_at is None or levels.fine.value(x) < work.unstable_at - least_gain:
            lower = lower_neighbour(problem, basin, x, monitor)
        if lower is None:
            work.task = Growing.POLISH
            work.descent = Descent("fine", Relaxation(x))
        else:
            monitor.say(
                "What has grown is unstable, and kept in place only by its symmetry; going on down"
            )
            work.unstable_at = levels.fine.value(x)
            work.descent = Descent("coarse", Relaxation(lower, work.descent.state.iteration))
    end = _descend(problem, basin, work.descent, monitor)
    if end.residual > problem.thresholds.tolerance:
        said = "Round-off stopped the product's descent above search.tolerance."
        raise Failure("not_converged", said)
    if known.target and not pathway.is_deep:  # so the pathway has to end in the product itself
        last = Lift(basin, saddle.x)(pathway.images[-1])
        if profile(levels.fine, [last, end.x], floor, monitor.pulse).top > pathway.profile.top:
            return _longer_path(
                [*pathway.images, levels.down(end.x)], NEARLY * (end.energy - floor)
            )
    product = _named(known, basin, saddle, end, work.pinning)
    monitor.say(f"The nucleus grows into {product.identity.name}: energy {end.energy:.12g}")
    return product
