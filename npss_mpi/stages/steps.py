"""The saddles and minima along the pathway, each at its own height on the user's grid."""

from dataclasses import dataclass, field
from typing import Literal, final

from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.search import multistep
from npss_mpi.search.multistep import Step
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.polyline import point_at
from npss_mpi.stages.pathway import Pathway
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle, make_plan
from npss_mpi.structure.identity import Known, identify
from npss_mpi.structure.warnings import RunWarning


@final
@dataclass
class Steps:
    """The steps of the path. This is both the stage's work and its result."""

    steps: list[Step] = field(default_factory=list)
    warnings: list[RunWarning] = field(default_factory=list)


def run(
    problem: Problem,
    known: Known,
    basin: Basin,
    saddle: Saddle,
    pathway: Pathway,
    work: Steps,
    monitor: Monitor,
) -> Steps:
    fine = basin.levels.fine
    lift = Lift(basin, saddle.x)
    top = float(pathway.top)
    floor = basin.fine_parent.energy
    plan = make_plan(problem, basin)
    images = pathway.images
    barrier = saddle.energy - floor
    volume = fine.space.box.volume
    # Constrained images lie too far apart to show a large nucleus' many small ripples.
    has_steps = pathway.by_string and not pathway.by_volume
    found = multistep.extrema(pathway.profile, top) if has_steps else [(top, barrier)]
    # For a costly energy, the path's own peaks and dips stand for the lower steps.
    is_sketch = fine.theory.is_costly and not problem.case.path.exact
    for number, (place, rough) in list(enumerate(found))[len(work.steps) :]:
        if place == top:
            work.steps.append(Step("saddle", place, barrier, None, None, saddle.residual, True))
            continue
        is_minimum = number % 2
        if is_sketch and rough < (1 + multistep.SHALLOW) * barrier:
            point = None
        elif is_minimum:
            point = multistep.refine_minimum(basin, plan, lift, images, place, monitor)
        else:
            dips = [height for _, height in found[abs(number - 1) : number + 2 : 2]]
            least = max(dips, default=0.0)
            point = multistep.refine_saddle(basin, plan, lift, images, place, monitor, least)
        if point is None or point.energy - floor > rough + multistep.SHALLOW * barrier:
            point = fine.at(lift(point_at(images, place)))
        converged = point.residual <= multistep.tolerance_of(plan)
        kind: Literal["saddle", "minimum"] = "minimum" if is_minimum else "saddle"
        step = Step(kind, place, point.energy - floor, point.x, None, point.residual, converged)
        if is_minimum:
            seen = identify(basin.levels.coarse, basin.lower(point.x), point.energy, known)
            step.name = seen.name
            if seen.kind == "phase" and seen.phase not in (known.parent_phase, known.target):
                monitor.say(f"The path passes through {seen.name}")
        work.steps.append(step)
        monitor.expect((number + 1) / len(found))
        monitor.record("steps", point.energy, point.residual)
    result = Steps(multistep.without_bumps(basin, work.steps, barrier))
    highest = max(step.height for step in result.steps)
    if highest > (1 + multistep.SHALLOW) * barrier:
        said = (
            f"another step of the path rises to {highest * volume:.6g}, above the certified saddle."
        )
        result.warnings.append(
            RunWarning("higher_step", f"{said} The barrier lies between the two.")
        )
    bound = pathway.profile.top * volume
    monitor.say(f"A whole path from the parent rises no higher than {bound:.7g}")
    return result
