"""A pilot search: the same phases in a box that is only as large as the nucleus needs.

Finding a nucleus' size, shape and site takes most of a search, and does not need the user's box.
If both phases repeat, it is done in a few of their cells. Only the nucleus' far field is then left.
In two dimensions that field reaches so far that nothing is gained.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure, InputError, closing_in_step
from npss_mpi.models.landau import Landau
from npss_mpi.models.nucleus import measure
from npss_mpi.models.placement import best_shift
from npss_mpi.models.transplant import planes_of, transplant
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.process_grid import choose_grid
from npss_mpi.spectral.space import Space
from npss_mpi.workflow.landmarks import prepare_preconditioner
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger, Saddle
from npss_mpi.workflow.levels import Levels
from npss_mpi.workflow.monitor import Monitor

#: The small box's side is this many times the radius of the first droplet and its wall, and at
#: least this many wavelengths.
ROOM, LEAST_SIDE = 3, 9
#: If the nucleus keeps over this share of its amplitude at the box's rim, the side grows.
CRAMPED, GROWTH = 0.12, 1.4
#: It pays only for a grid of this many points, of which it takes at most this share.
LEAST_POINTS, SHARE = 1_000_000, 1 / 6
WAVES = 2000
#: A pilot has no pilot of its own, and is soon given up for the plain search.
SETTINGS = {"coarse": False, "candidates": 1, "attempts": 2, "max_iterations": 100, "start": None}

Waves = tuple[Array, Array]  # indices as columns, and coefficients
Nucleus = tuple[Array, Array]  # a saddle less its parent, and its mode
Stage = Callable[[Case, Ledger, Monitor], object]


def _shrink(box: Box, phases: list[Waves], side: float) -> tuple[Box, list[Waves]]:
    """The least box of at least this `side` that the phases fit, and their waves in it."""
    repeats = np.gcd.reduce(np.hstack([indices for indices, _ in phases]), axis=1)
    repeats = np.where(repeats == 0, box.shape, repeats)
    kept = np.minimum(np.ceil(repeats * side / (2 * np.pi * box.lengths)).astype(int), repeats)
    shape = tuple(min(fast_size(n * s), n) for n, s in zip(box.shape, kept / repeats, strict=True))
    waves = [(indices // repeats[:, None] * kept[:, None], values) for indices, values in phases]
    return Box(shape, box.basis * repeats / kept), waves


def _strong_waves(space: Space, x: Array) -> Waves:
    """Without what a relaxation leaves of its start, which need not repeat."""
    indices, values = space.peaks(x, WAVES)
    strong = np.abs(values) > 1e-4 * np.abs(values).max(initial=0.0)
    return indices[:, strong], values[strong]


def _fits(box: Box, ranks: int) -> bool:
    try:
        return bool(choose_grid(box.shape, ranks))
    except InputError:
        return False


def _small_ledger(large: Landau, small: Space, phases: list[Waves], band: float) -> Ledger:
    """A ledger of one level, on which the parent's stage is done."""
    energy = Landau(large.model, small, large.scale)
    parent, target = (minimise(energy, small.from_modes(*waves), 1e-9) for waves in phases)
    null, values = phase_nullspace(energy, parent.x, band)
    ledger = Ledger(Levels(energy))
    marks = Landmarks(parent.x, parent.energy, null, values.tolist(), target.x[None])
    ledger.hold("landmarks", marks, "coarse")
    ledger.hold("parent", Field(parent.x))
    ledger.results["parent"], ledger.notes["scale"] = {"energy": parent.energy}, large.scale
    prepare_preconditioner(ledger)
    return ledger


def _enlarged(pilot: Ledger, space: Space) -> Nucleus | None:
    """The pilot's nucleus in the larger `space`; None if it filled its box."""
    energy, saddle = pilot.levels.fine, pilot.get("saddle", Saddle)
    small, parent = energy.space, pilot.get("parent", Field).x
    drift = best_shift(small, parent, saddle.x)
    change, mode = small.shifted(saddle.x, drift) - parent, small.shifted(saddle.mode, drift)
    shape = measure(small, change, energy.model.wavenumber)
    if shape.boundary > CRAMPED:
        return None
    stretch, centre = space.box.lengths / small.box.lengths, np.array(shape.centre)
    change, mode = (
        transplant(planes_of(small, x), small.box.shape, stretch, centre, space)
        for x in (change, mode)
    )
    return change, mode


def fly_pilot(case: Case, ledger: Ledger, monitor: Monitor, search: Stage) -> Nucleus | None:
    """A nucleus for the coarse level, if `search` finds one in a box that is much smaller."""
    settings, levels, log = case.search, ledger.levels, ledger.results["search"]
    by_hand = settings.site or settings.kick or settings.stepper != "quasi-newton"
    whole = levels.fine.space.box
    if by_hand or not settings.coarse or whole.dim < 3 or whole.points < LEAST_POINTS:
        return None
    large, marks = levels.coarse.space, ledger.get("landmarks", Landmarks)
    phases = [_strong_waves(large, x) for x in (marks.parent, marks.target[0])]
    brief = case.model_copy(update={"search": settings.model_copy(update=SETTINGS)})
    period = 2 * np.pi / levels.fine.model.wavenumber
    side = max(ROOM * (log["window"]["radius"] + log["window"]["width"]), LEAST_SIDE * period)
    while True:
        box, waves = _shrink(large.box, phases, side)
        if box.points > SHARE * large.box.points:
            return None
        side = GROWTH * max(side, 2 * np.pi * box.lengths.min())
        if not _fits(box, large.team.size):
            continue
        small = Space(box, large.team, cutoff=large.cutoff, exchange=levels.exchange)
        with closing_in_step(small), suppress(Failure):
            pilot = _small_ledger(levels.coarse, small, waves, case.certificate.zero_band)
            with monitor.quiet():
                search(brief, pilot, monitor)
            if nucleus := _enlarged(pilot, large):
                barrier = pilot.results["saddle"]["barrier"]
                log["pilot"] = {"L": box.lengths.tolist(), "barrier": barrier}
                share = box.volume / large.box.volume
                monitor.say(f"Starting from the nucleus of a box {share:.1%} as large")
                return nucleus
