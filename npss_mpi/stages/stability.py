"""Check that the parent is a minimum on the user's grid, and that the product is no plain saddle.

A uniform one's Hessian is diagonal, and a periodic one's splits into small blocks. Where neither
settles it, the probe of `solvers.probe` does.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.repeats import repeat_of
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin
from npss_mpi.physics.capabilities import BlochAnalysis
from npss_mpi.search.crossing import STEP_OFF
from npss_mpi.solvers.lobpcg import lowest_mode
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.probe import ProbeState, run_probe, start_probe
from npss_mpi.solvers.relaxation import Budget
from npss_mpi.stages.causes import unstable_parent
from npss_mpi.stages.parent import Parent, ParentWork, step_off
from npss_mpi.stages.problem import Problem

#: A product that is not proved stable is probed for this many iterations, for a curvature below
#: minus this share of the typical one. A fainter one may be the coarse level's own error.
PRODUCT_ITERATIONS, PLAINLY_UNSTABLE = 50, 1e-3


@dataclass
class Stable:
    risk: float | None  # the odds that an unstable mode was missed


@dataclass
class StabilityWork:
    probe: ProbeState | None = None
    lowest: float | None = None  # the eigenvalue, if it is not positive


def _refusal(problem: Problem, work: StabilityWork, lowest: float) -> Failure:
    work.lowest = lowest
    zero = ", which counts as zero" if 0 < abs(lowest) <= problem.thresholds.zero_band else ""
    return unstable_parent(problem, f"its lowest eigenvalue is {lowest:.3e}{zero}")


def _has_stable_blocks(problem: Problem, x: Array, monitor: Monitor) -> bool:
    whole, band = problem.system, problem.thresholds.zero_band
    if not isinstance(whole, BlochAnalysis):
        return False
    repeat, x = repeat_of(whole, x, problem.spaces)
    return whole.proves_stable(repeat.system, x, band, monitor.pulse)


def lower_neighbour(problem: Problem, basin: Basin, x: Array, monitor: Monitor) -> Array | None:
    """Return a lower coarse state beside the fine `x`, if only symmetry has kept it there."""
    if problem.system.space.modulation(x) and _has_stable_blocks(problem, x, monitor):
        return None
    exact = basin.levels.without_lattice().coarse
    x = basin.levels.down(x)
    system = exact.rough()
    band = PLAINLY_UNSTABLE * exact.typical_curvature
    none = system.space.no_vectors()
    probe = start_probe(system, none, problem.case.search.seed)
    hessian = system.hessian(x)
    run_probe(system, hessian, probe, none, np.empty(0), band, PRODUCT_ITERATIONS, monitor.pulse)
    if not probe.negative:
        return None
    mode = probe.direction.astype(float)
    size = exact.space.norm(x) or exact.scales.amplitude
    step = STEP_OFF**2 * size / exact.space.norm(mode) * mode
    lower = min(x + step, x - step, key=exact.value)
    return lower if exact.value(lower) < exact.value(x) else None


def _is_plainly_stable(problem: Problem, x: Array, work: StabilityWork, monitor: Monitor) -> bool:
    whole, band = problem.system, problem.thresholds.zero_band
    if whole.potential or whole.space.modulation(x):
        return _has_stable_blocks(problem, x, monitor)
    lowest = whole.uniform_curvature(x)
    if lowest <= band:  # it has no zero modes, so that is marginal
        raise _refusal(problem, work, lowest)
    return True


def _probe(problem: Problem, basin: Basin, work: StabilityWork, monitor: Monitor) -> ProbeState:
    pinning = max([0.0, *basin.phases.null_values]) if basin.levels.single else 0.0
    system = basin.levels.stiffened(pinning).fine
    x = basin.fine_parent.x
    band = problem.thresholds.zero_band
    seed = problem.case.search.seed
    budget = Budget().iterations
    probe = work.probe = work.probe or start_probe(system, system.space.no_vectors(), seed)
    null = basin.levels.up_with_translations(basin.phases.null, x)

    def watch() -> None:
        monitor.expect(probe.share_done(system.space.dimension))
        monitor.record("stability", residual=probe.risk)

    values = np.full(len(null), pinning)
    error = system.hessian_error(x)
    run_probe(system, system.hessian(x), probe, null, values, band, budget, watch, error)
    return probe


def run(
    problem: Problem,
    parent: Parent,
    basin: Callable[[], Basin],
    work: StabilityWork,
    monitor: Monitor,
) -> Stable | ParentWork:
    """Return that the parent is stable, or where to go on if a guess is on a saddle."""
    if work.probe is None and _is_plainly_stable(problem, parent.x, work, monitor):
        return Stable(0.0)
    probe = _probe(problem, basin(), work, monitor)
    if probe.passed:
        return Stable(probe.risk)
    # A probe that nears a negative curvature takes long steps, whose errors may end it first.
    system = basin().levels.fine
    x = parent.x
    noise = system.soft_noise(problem.case.search.seed + 1, system.typical_curvature)
    starts = [probe.direction, noise]
    across = system.generators(x)
    lowest, mode = lowest_mode(system, x, starts, across, monitor.pulse)
    if lowest >= -problem.thresholds.zero_band:
        if not probe.negative:
            raise Failure("not_converged", "Whether the parent is a minimum could not be decided.")
        raise Failure("unresolved", "The grid pins the parent in place.", "Use a larger domain.N.")
    again = step_off(problem, parent, mode, monitor)
    if again is None:
        raise _refusal(problem, work, lowest)
    return again
