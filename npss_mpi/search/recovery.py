"""What is tried after which setback, whichever stage meets it. `RECOVERIES` alone decides that."""

from dataclasses import dataclass, replace

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import Constraint
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin
from npss_mpi.search import index_reduction, strings
from npss_mpi.search.plan import Plan
from npss_mpi.search.progress import Attempt, Candidate, Climb, LeftSaddle, Progress, Start, Task
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.solvers.search import Loss, SearchState
from npss_mpi.solvers.string import String

#: An instability weaker than this many zero bands may be one that the coarse level lacks.
FAINT_INSTABILITY = 100
#: Two saddles whose barriers agree to this share are one.
SAME_BARRIER = 1e-5


@dataclass(frozen=True)
class Setback:
    """Why a saddle will not do, or none was reached; and what shows it."""

    loss: Loss
    modes: Array | None = None  # at a higher index: the fine unstable modes, the lowest first
    second: float = 0.0  # and the second one's curvature
    string: String | None = None  # of a longer path


@dataclass(frozen=True)
class Recovery:
    """A row of the table: after an attempt that began so and failed so, `then` is tried."""

    after: tuple[Start, ...]
    losses: tuple[Loss, ...]
    then: Start | None  # None if the same attempt goes on
    counts: bool  # as one of search.attempts


ANY, EVERY = tuple(Loss), tuple(Start)
BORROWED = (Start.STORED, Start.SMALL_BOX, Start.REHEARSAL)
STRINGS = (Start.STRING, Start.STRING_THROUGH, Start.FINER_STRING)

#: The first row that fits is taken. A blind search has no droplets, and always kicks anew.
RECOVERIES = (
    # A step along its further unstable modes leads to a lower saddle.
    Recovery(EVERY, (Loss.HIGHER_INDEX,), None, counts=False),
    # The saddle is sound, and the start of a search on the user's grid alone.
    Recovery(EVERY, (Loss.TOO_COARSE,), Start.STORED, counts=False),
    # A path that grows longer again and again must come to an end.
    Recovery(STRINGS, (Loss.LONGER_PATH,), Start.STRING_THROUGH, counts=True),
    Recovery(EVERY, (Loss.LONGER_PATH,), Start.STRING_THROUGH, counts=False),
    # The saddle is sound, but the path goes on over further ones: that is no failure. A string
    # through it competes with new ones.
    Recovery(EVERY, (Loss.STOPPED_SHORT,), Start.STRING, counts=False),
    # The highest of several steps in another box, or at other parameters, is likely the top here.
    Recovery(
        (Start.STORED, Start.REHEARSAL), (Loss.DISCONNECTED,), Start.STRING_THROUGH, counts=False
    ),
    # A borrowed nucleus was only a short cut.
    Recovery(BORROWED, ANY, Start.DROPLET, counts=False),
    # The relaxed droplet was already past the saddle, as it can be next to a spinodal.
    Recovery((Start.DROPLET,), (Loss.OVERSHOT,), Start.FAINT_DROPLET, counts=True),
    # Following one mode is fragile on a rough landscape, and a string is not.
    Recovery((Start.DROPLET, Start.FAINT_DROPLET, Start.VOLUME), ANY, Start.STRING, counts=True),
    # A new string has another site, another wobble and more images.
    Recovery(STRINGS, (Loss.NO_TOP,), Start.STRING, counts=True),
    # The top image was too far from the saddle for Stage II.
    Recovery(STRINGS, ANY, Start.FINER_STRING, counts=False),
    Recovery((Start.KICK,), ANY, Start.KICK, counts=True),
)


def _beside(
    basin: Basin, plan: Plan, progress: Progress, found: Candidate, why: Setback
) -> Attempt:
    """Return an attempt that leaves a saddle along all its further unstable modes at once."""
    assert why.modes is not None
    if len(progress.left) >= index_reduction.MOST_SLIDES:
        said = f"Every saddle reached had an index above 1; the last has {len(why.modes)}."
        raise Failure("higher_index", said)
    barriers = [left.barrier for left in progress.left]
    has_come_back = np.isclose(barriers, found.barrier, rtol=SAME_BARRIER, atol=0).any()
    progress.left.append(LeftSaddle(len(why.modes), found.barrier))
    levels = basin.levels
    step = plan.settings.step
    mode = why.modes[:1]
    fine = levels.fine
    along = np.arange(1, len(why.modes)) ** -0.5 @ why.modes[1:]
    shift = pinning_shift(fine, fine.at(found.x), np.inf, 2 * plan.band)
    if shift is not None:
        # It is the grid that holds the saddle on a crest.
        x, mode = (fine.space.shifted(vector, shift) for vector in (found.x, mode[0]))
        climb = Climb("fine", SearchState.near_saddle(x, mode[None], step))
    elif has_come_back or why.second > -FAINT_INSTABILITY * plan.band:
        parent = basin.fine_parent.x
        climb = Climb(
            "fine", index_reduction.step_down(fine.space, found.x, parent, along, mode, step)
        )
    else:
        space = levels.coarse.space
        x = basin.lower(found.x)
        along = levels.down(along)
        mode = space.orthonormal(levels.down(mode))
        climb = Climb(
            "coarse", index_reduction.step_down(space, x, basin.parent.x, along, mode, step)
        )
    task = Task.CLIMB if climb.level == "coarse" else Task.POLISH
    return replace(found.attempt, task=task, climb=climb, crossing=None, on_site=True)


def _next_attempt(
    plan: Plan, last: Attempt, then: Start | None, why: Setback, found: Candidate | None
) -> Attempt:
    """Return the attempt that starts as `then` says, with what it can keep of the `last` one."""
    if then is Start.STORED and found:
        if plan.settings.constraint is Constraint.TARGET:  # from the saddle alone it would be free
            return Attempt(Start.STRING)
        mode = found.mode[None].astype(float)
        state = SearchState.near_saddle(found.x.copy(), mode, plan.settings.step)
        return Attempt(Start.STORED, Task.CLIMB, Climb("coarse", state), on_site=True)
    if plan.target is None or then is None:
        return Attempt(Start.KICK)
    if why.string:
        return Attempt(then, Task.STRINGS, new_string=why.string)
    if then in (Start.FINER_STRING, Start.STRING_THROUGH):
        return Attempt(
            then, climb=last.climb, string=last.string, rounds=last.rounds, to_beat=last.to_beat
        )
    if why.loss is Loss.NO_TOP and last.string:  # it competes with the new ones, with more images
        count = min(round(strings.REFINEMENT * last.string.count), strings.MOST_IMAGES)
        again = replace(last.string, count=count, heights=[], tops=[])
        return Attempt(then, Task.STRINGS, new_string=again)
    return Attempt(then)


def _withdraw_lowest(progress: Progress) -> Candidate:
    """Take the lowest candidate back, with the search as it stood when that was found."""
    found = progress.found.pop(0)
    progress.candidate, progress.failures = found.number, found.failures
    progress.window, progress.attempt = found.window, found.attempt
    progress.lowest_top = None  # what a later stage asks of a path, earlier ones need not meet
    return found


def recover(basin: Basin, plan: Plan, progress: Progress, why: Setback) -> None:
    """Log the setback, and begin the attempt that follows.

    With no attempt under way, it is a later stage's: the lowest candidate is then withdrawn.
    """
    found = None if progress.attempt else _withdraw_lowest(progress)
    last = progress.attempt
    assert last is not None
    row = next(row for row in RECOVERIES if last.start in row.after and why.loss in row.losses)
    if row.counts:
        progress.failures += 1
    if row.then is None and found:
        progress.attempt = _beside(basin, plan, progress, found, why)
        return
    progress.recoveries.append(why.loss.value)
    progress.last_loss = why.loss
    if why.loss is Loss.NO_TOP:
        progress.strings_lost += 1
    if why.loss is Loss.TOO_COARSE:  # the other candidates' paths are on the level that is gone
        progress.found.clear()
    if last.start is Start.SMALL_BOX and row.then is Start.DROPLET:
        progress.from_small_box = progress.window = None
    progress.attempt = _next_attempt(plan, last, row.then, why, found)
