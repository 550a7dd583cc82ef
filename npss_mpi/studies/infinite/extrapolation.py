"""From the barriers of open boxes on finite grids to that of the infinite, continuous system."""

import math

import numpy as np

from npss_mpi.io.result import (
    LimitResult,
    RateResult,
)

#: The error is this many times the larger of the last extrapolation's own step and its change
#: from the one before. That also covers a term that falls more slowly than 1/volume.
SAFETY = 2.0
#: Two boxes may agree by chance, so their error is at least this share.
TWO_BOXES = 0.02


def extrapolate(
    volumes: list[float], barriers: list[float], elastic: bool
) -> tuple[float, float | None]:
    """Return the limit, and its error if there are enough boxes to tell.

    A nucleus in a uniform parent is screened, and its barrier converges exponentially. One in an
    `elastic` parent strains it, which leaves a term in 1/volume.
    """
    values = np.array(barriers)
    if len(values) < 2:
        return barriers[-1], None
    if not elastic:
        return barriers[-1], abs(barriers[-1] - barriers[-2])
    limits = np.diff(values * volumes) / np.diff(volumes)
    limit = float(limits[-1])
    step = abs(limit - barriers[-1])
    if len(limits) == 1:
        change = abs(barriers[-1] - barriers[-2])
        return limit, max(SAFETY * max(step, change), TWO_BOXES * limit)
    return limit, SAFETY * max(step, abs(limit - float(limits[-2])))


def box_effect(limit: LimitResult, volume: float) -> float:
    """Return the share by which a box of this volume is taken to change the barrier.

    It falls as 1/volume, from the worst of the boxes. One of them may hit the limit by chance.
    """
    assert limit.barrier is not None
    used = [box for box in limit.boxes if box.used]
    worst = max(abs(box.barrier - limit.barrier) * volume_of(box.L) for box in used)
    return worst / volume / limit.barrier


def volume_of(lengths: list[float]) -> float:
    return math.prod(2 * math.pi * length for length in lengths)


def box_error(determinants: float, limit: LimitResult, lengths: list[float]) -> float:
    """Return a guess at a box's error in ln J: its determinants are off as much as its barrier."""
    assert limit.barrier is not None and limit.error is not None
    share = math.hypot(box_effect(limit, volume_of(lengths)), limit.error / limit.barrier)
    return abs(determinants) * share


def limit_of_rate(rate: RateResult, lengths: list[float], limit: LimitResult) -> RateResult:
    """Return the `rate` of a box with these sides, with the infinite system's barrier."""
    assert limit.barrier is not None and limit.error is not None
    exponent = -limit.barrier / rate.kT
    gain = exponent - rate.parts["barrier"]
    errors = {
        "probes": rate.error,
        "barrier": limit.error / rate.kT,
        "box": box_error(rate.parts["determinants"], limit, lengths),
    }
    renormalised = rate.renormalised_log_rate
    changes = {
        "log_rate": rate.log_rate + gain,
        "renormalised_log_rate": None if renormalised is None else renormalised + gain,
        "error": math.hypot(*errors.values()),
        "errors": errors,
        "parts": rate.parts | {"barrier": exponent},
    }
    return rate.model_copy(update=changes)
