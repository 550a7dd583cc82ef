"""What a structure with no name is made of, by the curvature of its domains' surfaces.

A level set of u with the unit normal n has the shape operator S = P ∇∇u P/|∇u|, where P = 1 − nn.
The trace of S is the sum of the principal curvatures, and that of S² the sum of their squares.
"""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.system import System
from npss_mpi.spectral.space import Space

#: The surfaces are the level sets between these many standard deviations from the mean.
LEVELS = 0.8, 1.3
#: They are flat if their principal curvatures sum to under this many wavenumbers. Those of
#: cylinders sum to 0.6.
LEAST_BENT = 0.3
#: Their roundness is the Gaussian curvature over the mean square of the principal ones: 1 for
#: spheres, 0 for cylinders, and −0.4 for the gyroid. These are the boundaries.
ROUND, SADDLE = 0.5, -0.15


def _gradient(space: Space, x: Array) -> Array:
    return np.asarray(space.box.basis @ space.derivatives(x))


def _curvatures(space: Space, x: Array, region: Array | None) -> tuple[float, float]:
    """Return the means over the surfaces of the principal curvatures' sum, and of roundness."""
    u = space.to_grid(x)
    near = np.ones(u.shape, bool) if region is None else region
    count, total = space.comm.sum([np.count_nonzero(near), u[near].sum()])
    u -= total / count
    variance, skew = space.comm.sum([np.sum(u[near] ** n) for n in (2, 3)]) / count
    sign = np.copysign(1.0, skew)
    deviation = np.sqrt(variance)  # the minority's domains
    near = near & (sign * u > LEVELS[0] * deviation) & (sign * u < LEVELS[1] * deviation)
    first = _gradient(space, sign * x)
    slope = np.array([space.to_grid(row)[near] for row in first]).T
    hessian = np.array([[space.to_grid(d)[near] for d in _gradient(space, row)] for row in first]).T
    area = np.linalg.norm(slope, axis=1)  # of the level sets, per volume
    normal = slope / np.maximum(area, 1e-300)[:, None]
    across = np.eye(space.box.dim) - normal[:, :, None] * normal[:, None]
    shape = -across @ hessian @ across  # times the area
    trace = np.trace(shape, axis1=1, axis2=2)
    norm = np.linalg.norm(shape, axis=(1, 2))
    roundness = (trace / np.maximum(norm, 1e-300)) ** 2 - 1
    surface, bent, weighted, size = space.comm.sum(
        [area.sum(), trace.sum(), norm @ roundness, norm.sum()]
    )
    return (float(bent / surface), float(weighted / size)) if size else (0.0, 0.0)


def morphology(system: System, x: Array, region: Array | None = None) -> str:
    """Return a word for the shape of the domains, in the whole field or in a `region`."""
    bent, roundness = _curvatures(
        system.space.scalar, system.space.first(system.density_of(x)), region
    )
    flat = bent < LEAST_BENT * system.scales.wavenumber
    if system.space.box.dim == 2:
        return "stripes" if flat else "spots"
    if flat:
        return "layers"
    return "spheres" if roundness > ROUND else "cylinders" if roundness > SADDLE else "a network"
