"""What is tried after each setback, with made-up searches."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import make_space, melt

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin, CoarsePhases
from npss_mpi.multilevel.levels import Levels
from npss_mpi.search import multistep, recovery
from npss_mpi.search.index_reduction import MOST_SLIDES
from npss_mpi.search.progress import (
    Attempt,
    Candidate,
    LeftSaddle,
    Progress,
    SmallBoxSaddle,
    Start,
    Task,
)
from npss_mpi.search.recovery import RECOVERIES, Setback, recover
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import Loss, Origin
from npss_mpi.solvers.string import String

SPACE = make_space((8, 8))
ENERGY = landau_brazovskii(0.1, 1.0).system(SPACE)
X, *MODES = SPACE.orthonormal(np.array([ENERGY.noise(seed) for seed in range(3)]))
PHASES = CoarsePhases(SPACE.zeros(), 0.0, SPACE.no_vectors(), [], None, 1.0)
BASIN = Basin(Levels(ENERGY, ENERGY), Origin(PHASES.parent, 0.0), PHASES)


def plan(is_blind=False, **settings):
    return SimpleNamespace(
        settings=melt(**settings).search, target=None if is_blind else X, band=1e-5
    )


def after(start, why, plan=plan(), **attempt):  # noqa: B008
    """The progress once an attempt that was under way has met this setback."""
    progress = Progress(Attempt(start, **attempt))
    recover(BASIN, plan, progress, Setback(why))
    return progress


def with_saddle(start=Start.DROPLET, barrier=1.0):
    """The progress of a finished search."""
    saddle = Candidate(X, MODES[0], 0.1, 0.0, barrier, 0.0, None, 3, 1, Attempt(start))
    return Progress(found=[saddle, saddle], lowest_top=0.5)


#: An attempt's start and its loss; the next attempt's start, and whether a failure is counted.
STEPS = [
    (Start.STRING, Loss.LONGER_PATH, Start.STRING_THROUGH, 1),
    (Start.DROPLET, Loss.LONGER_PATH, Start.STRING_THROUGH, 0),
    (Start.DROPLET, Loss.STOPPED_SHORT, Start.STRING, 0),
    (Start.STORED, Loss.DISCONNECTED, Start.STRING_THROUGH, 0),
    (Start.STORED, Loss.STALLED, Start.DROPLET, 0),
    (Start.DROPLET, Loss.OVERSHOT, Start.FAINT_DROPLET, 1),
    (Start.VOLUME, Loss.STALLED, Start.STRING, 1),
    (Start.FINER_STRING, Loss.NO_TOP, Start.STRING, 1),
    (Start.STRING, Loss.ABOVE_PATH, Start.FINER_STRING, 0),
    (Start.KICK, Loss.FELL_BACK, Start.KICK, 1),
]


def row_of(start, loss):
    return next((row for row in RECOVERIES if start in row.after and loss in row.losses), None)


def test_every_setback_has_a_recovery_and_every_recovery_a_test():
    assert all(row_of(start, loss) for start in Start for loss in Loss)
    assert {row_of(start, loss) for start, loss, *_ in STEPS} == set(RECOVERIES[2:])


@pytest.mark.parametrize(("start", "loss", "then", "failures"), STEPS)
def test_what_follows_a_lost_attempt(start, loss, then, failures):
    progress = after(start, loss)
    assert (progress.attempt.start, progress.failures) == (then, failures)
    assert (progress.recoveries, progress.last_loss) == ([loss.value], loss)


def test_a_blind_search_always_kicks_anew():
    assert after(Start.STORED, Loss.STALLED, plan(is_blind=True)).attempt.start is Start.KICK


def test_a_small_box_that_led_nowhere_is_forgotten():
    progress = Progress(Attempt(Start.SMALL_BOX), from_small_box=SmallBoxSaddle([4.0], 1.0))
    recover(BASIN, plan(), progress, Setback(Loss.STALLED))
    assert (progress.attempt.start, progress.from_small_box) == (Start.DROPLET, None)


def test_a_string_is_never_dropped():
    string = String([PHASES.parent, X], True, 10, tops=[1.0])
    finer = after(Start.STRING, Loss.STALLED, string=string, rounds=3).attempt
    assert (finer.string, finer.rounds) == (string, 3)
    progress = after(Start.STRING, Loss.NO_TOP, string=string)
    again = progress.attempt.new_string
    assert (again.images, again.count, again.tops) == (string.images, 14, [])
    assert progress.strings_lost == 1


def test_a_later_stage_withdraws_the_lowest_saddle_and_hands_on_its_string():
    progress, string = with_saddle(), String([X], True, 10)
    recover(BASIN, plan(), progress, Setback(Loss.LONGER_PATH, string=string))
    assert (progress.attempt.task, progress.attempt.new_string) == (Task.STRINGS, string)
    assert (len(progress.found), progress.candidate, progress.failures) == (1, 3, 1)
    assert progress.lowest_top is None


@pytest.mark.parametrize(("held", "start"), [(False, Start.STORED), (True, Start.STRING)])
def test_without_its_coarse_level_a_search_keeps_its_constraint(held, start):
    progress = with_saddle()
    recover(BASIN, plan(search__held=held), progress, Setback(Loss.TOO_COARSE))
    assert (progress.attempt.start, progress.found) == (start, [])


@pytest.mark.parametrize(
    ("pinning", "second", "left", "level"),
    [
        (np.array([0.1, 0.0]), -1.0, [], "fine"),  # on a crest of the grid
        (None, -1e-4, [], "fine"),  # too faint for the coarse level
        (None, -1.0, [1e-12], "fine"),  # it has led back to the same saddle
        (None, -1.0, [], "coarse"),
        (None, -1.0, [2e-12], "coarse"),  # another saddle, however small the units
    ],
)
def test_a_saddle_of_higher_index_is_stepped_off(pinning, second, left, level, monkeypatch):
    monkeypatch.setattr(recovery, "pinning_shift", lambda *_: pinning)
    progress = with_saddle(barrier=1e-12)
    progress.left = [LeftSaddle(2, barrier) for barrier in left]
    recover(BASIN, plan(), progress, Setback(Loss.HIGHER_INDEX, np.array(MODES), second))
    climb = progress.attempt.climb
    assert (climb.level, progress.left[-1], progress.recoveries) == (
        level,
        LeftSaddle(2, 1e-12),
        [],
    )
    if pinning is None:
        assert abs(SPACE.dot(climb.state.x - X, MODES[1])) == pytest.approx(
            SPACE.norm(climb.state.x - X)
        )
    else:
        assert np.allclose(climb.state.x, SPACE.shifted(X, pinning))


def test_saddles_of_higher_index_come_to_an_end():
    progress = with_saddle()
    progress.left = [LeftSaddle(2, 2.0)] * MOST_SLIDES
    with pytest.raises(Failure, match="index above 1"):
        recover(BASIN, plan(), progress, Setback(Loss.HIGHER_INDEX, np.array(MODES), -1.0))


@pytest.mark.parametrize(("fine_shift", "is_kept"), [(0.0, True), (9.0, False)])
def test_a_dip_must_stay_near_the_path_on_the_users_grid_too(fine_shift, is_kept, monkeypatch):
    """The coarse descent stays where it is, and the fine one goes this far."""
    fine = ENERGY.at_mu(0.0)
    levels = SimpleNamespace(coarse=ENERGY, fine=fine, single=False)
    basin = SimpleNamespace(levels=levels, lower=lambda x: x)

    def minimise(energy, x, *_, **__):
        return SimpleNamespace(x=x + fine_shift * MODES[0] * (energy is fine), residual=0.0)

    monkeypatch.setattr(multistep, "minimise", minimise)
    tolerant = SimpleNamespace(thresholds=SimpleNamespace(tolerance=1.0))
    dip = multistep.refine_minimum(basin, tolerant, lambda x: x, [0 * X, X, 2 * X], 1.0, Monitor())
    assert (dip is not None) == is_kept
