"""From the barriers of open boxes on finite grids to that of the infinite, continuous system."""

import math

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.io.folder import Summary
from npss_mpi.physics.system import System

#: The error is this many times the larger of the last extrapolation's own step and its change
#: from the one before. That also covers a term that falls more slowly than 1/volume.
SAFETY = 2.0


def continuum_energy(energy: System, x: Array) -> float:
    """That of the critical point next to `x`, which is one of a somewhat coarser grid.

    What is missing lies at high wavenumbers, where the preconditioner is all but the inverse
    Hessian. So one Newton step gives the gain, and need not be taken.
    """
    point = energy.at(x)
    step = point.gradient.copy()
    energy.suited_to(x).preconditioner.apply(step)
    return point.energy - energy.space.dot(step, point.gradient) / 2


def extrapolate(
    volumes: list[float], barriers: list[float], elastic: bool
) -> tuple[float, float | None]:
    """The limit, and its error if there are enough boxes to tell.

    A nucleus in a uniform parent is screened, and its barrier converges exponentially. One in an
    `elastic` parent strains it, which leaves a term in 1/volume.
    """
    values = np.array(barriers)
    if len(values) < 2:
        return barriers[-1], None
    if not elastic:
        return barriers[-1], abs(barriers[-1] - barriers[-2])
    limits = np.diff(values * volumes) / np.diff(volumes)
    if len(limits) < 2:
        return float(limits[-1]), None
    return float(limits[-1]), SAFETY * float(
        max(abs(limits[-1] - values[-1]), abs(limits[-1] - limits[-2]))
    )


def limit_of_rate(box: Summary, limit: Summary) -> Summary:
    """The largest box's rate, with the infinite system's barrier.

    The prefactor is the box's. Its logarithm is taken to be off by the same share as the barrier.
    """
    rate, barrier = box["rate"], box["saddle"]["barrier"]
    gain = (barrier - limit["barrier"]) / rate["kT"]
    share = np.hypot(barrier - limit["barrier"], limit["error"]) / limit["barrier"]
    of_box = float(rate["parts"]["determinants"] * share)
    errors = {"probes": rate["error"], "barrier": limit["error"] / rate["kT"], "box": abs(of_box)}
    return {
        **rate,
        **{key: rate[key] + gain for key in ("log_rate", "renormalised_log_rate") if key in rate},
        "error": math.hypot(*errors.values()),
        "errors": errors,
        "parts": rate["parts"] | {"barrier": -limit["barrier"] / rate["kT"]},
    }
