"""Descending from a saddle, and naming what is reached."""

from collections.abc import Callable

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.energy import Point
from npss_mpi.models.landau import Landau
from npss_mpi.models.naming import UNKNOWN, name_pattern
from npss_mpi.models.nucleus import measure
from npss_mpi.models.phases import Phase
from npss_mpi.models.placement import best_shift
from npss_mpi.solvers.search import ROUND_OFF
from npss_mpi.spectral.space import Space
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.relaxing import relax

#: The first step off a saddle, over its distance from the parent.
NUDGE = 0.02
QUICK = 200  # iterations


def pattern_distance(space: Space, a: Array, b: Array) -> float:
    """The distance between Fourier amplitudes, which no translation or phason changes."""
    return space.norm(np.abs(a.view(complex)) - np.abs(b.view(complex)))


def step_off(space: Space, x: Array, mode: Array, parent: Array) -> Array:
    """A small step along the unstable mode, toward the parent."""
    away = x - parent
    return np.asarray(mode * -np.copysign(NUDGE * space.norm(away), space.dot(mode, away)))


def careful_stride(space: Space, state: Field, saddle: Array, parent: Array) -> Callable[[], float]:
    """Steps that grow with the distance from the saddle, and so cannot leap back over it."""
    size, known = space.norm(saddle - parent), {}

    def stride() -> float:
        if (period := state.iteration // 4) not in known:
            known[period] = 0.05 * max(size, space.norm(state.x - saddle))
        return known[period]

    return stride


def is_parent(
    space: Space, parent: Array, energy: float, saddle: Array, top: float, share: float = 1e-4
) -> Callable[[Point], bool]:
    """Tests if a descent from `saddle`, of energy `top`, has all but reached the parent."""
    near = 0.2 * pattern_distance(space, saddle, parent)
    low = share * (top - energy) + 10 * ROUND_OFF * abs(energy)
    return lambda point: (
        abs(point.energy - energy) < low and pattern_distance(space, point.x, parent) < near
    )


def descends_home(
    ledger: Ledger, monitor: Monitor, state: Field, top: Array, task: str | None
) -> bool:
    """Whether a coarse `state` near `top` falls into the parent. It is lowered in place.

    A descent with no `task` is one of many, and gives up early.
    """
    energy, marks = ledger.levels.coarse, ledger.get("landmarks", Landmarks)
    height = abs(energy.value(top) - marks.energy)
    home = is_parent(energy.space, marks.parent, marks.energy, top, marks.energy + height, 5e-3)
    stride = 0.15 * energy.space.norm(top - marks.parent)

    def decided(point: Point) -> bool:
        hopeless = task is None and state.iteration > QUICK
        return hopeless or point.energy < marks.energy - 0.01 * height or home(point)

    tolerance = (3e-4 if task is None else 1e-5) * np.sqrt(energy.scale * height)
    return home(
        relax(energy, state, monitor, task, tolerance, stride=lambda: stride, enough=decided)
    )


def difference(space: Space, x: Array, parent: Array) -> Array:
    """x less the parent, shifted to undo any drift of the lattice around the nucleus."""
    if not space.norm(parent):
        return x.copy()
    return np.asarray(x - space.shifted(parent, best_shift(space, x, parent)))


def name_end(energy: Landau, x: Array, parent: Array, phases: list[Phase]) -> dict[str, str]:
    """The `phase`, the `kind` of state and a `name` for people."""
    space, wavenumber = energy.space, energy.model.wavenumber
    pattern = name_pattern(space, x, wavenumber, phases)
    if not pattern.perfect or pattern == name_pattern(space, parent, wavenumber, phases):
        shape = measure(space, difference(space, x, parent), wavenumber)
        distinct = pattern_distance(space, x, parent) > 1e-3 * space.norm(x)
        if distinct and shape.volume_fraction < 0.3 and shape.boundary < 0.3:
            return {"phase": "localised", "kind": "localised", "name": "a localised state"}
    kind = "unknown" if pattern.phase == UNKNOWN else "phase" if pattern.perfect else "defective"
    return {"phase": pattern.phase, "kind": kind, "name": str(pattern)}
