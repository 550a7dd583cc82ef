"""Parts of the box: the bulk beside a potential, and where one phase has replaced another."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from npss_mpi.arrays import Array
from npss_mpi.physics.system import System
from npss_mpi.structure.nucleus import envelope, local_average
from npss_mpi.structure.patterns import Pattern, name_pattern
from npss_mpi.structure.phases import DISORDERED, Phase

#: Beside a potential, the field counts as varying where it does so by this many amplitude scales.
RIPPLE = 0.1
#: It may do so in this share of the bulk, and still be uniform.
FRINGE = 0.1
#: In a closed box, a phase that has grown keeps at least this share of its contrast to the parent.
DEPLETED = 0.4


def pattern_of(
    system: System, x: Array, phases: list[Phase], region: Array | None = None
) -> Pattern:
    """Return the pattern in a `region` of the grid, or else in the bulk.

    A potential deforms any phase, so its surroundings are left out.
    """
    space = system.space
    scales = system.scales
    potential = system.potential
    x = system.density_of(x)
    if region is not None:
        inside = space.from_grid(space.to_grid(space.with_mean(x, 0.0)) * region)
        # The region's own outline shows at long waves, and is no part of the pattern.
        space.parts(inside)[...] *= space.multiplier(lambda k2: k2 > (scales.wavenumber / 2) ** 2)
        return name_pattern(space, inside, scales, phases)
    if potential is None:
        return name_pattern(space, x, scales, phases)
    u = space.to_grid(x)
    weight = potential.bulk
    for values in space.by_field(u):
        values -= potential.bulk_mean(values)
    ripple = space.from_grid(weight * u)
    if potential.share_of_bulk(envelope(system, ripple) > RIPPLE * scales.amplitude) < FRINGE:
        return Pattern(DISORDERED, True)
    if not potential.has_bulk:  # then no window blurs its peaks
        return name_pattern(space, ripple, scales, phases)
    total, square = space.comm.sum([weight.sum(), np.vdot(weight, weight)])
    coherent = total**2 / (square * space.box.points)  # the window itself broadens each peak
    return name_pattern(space, ripple, scales, phases, (1 - FRINGE) * coherent)


def grown_region(system: System, x: Array, parent: Array, target: Array) -> Array:
    """Return where on the grid `x` is more like the target than like the parent.

    Likeness is judged by the local averages of u, u² and u³ of each field, which no shift or
    rotation of a phase changes. A growing phase drains a closed box, and so becomes fainter than
    the `target`. There the most advanced place in `x` stands for it.
    """
    space = system.space
    unit = max(space.norm(parent), space.norm(target))
    scalar = space.scalar

    def moments(field: Array) -> Array:
        u = scalar.to_grid(field / unit)
        return space.comm.sum([np.sum(u**power) for power in (1, 2, 3)]) / space.box.points

    likeness = np.zeros(())
    of_parent = 0.0
    of_target = 0.0
    for ours, before, after in zip(*map(space.parts, (x, parent, target)), strict=True):
        old, new = moments(before), moments(after)
        likeness = likeness + polyval(scalar.to_grid(ours / unit), [0, *(new - old)])
        of_parent += (new - old) @ old
        of_target += (new - old) @ new
    advance = local_average(system, likeness) - of_parent
    contrast = of_target - of_parent
    if system.is_closed:
        furthest = float(space.comm.max(advance.max(initial=0.0)))
        contrast = np.clip(furthest, DEPLETED * contrast, contrast)
    return np.asarray(advance > contrast / 2)
