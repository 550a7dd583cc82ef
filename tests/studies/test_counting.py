"""The rate of escape, from made-up lifetimes."""

import numpy as np
import pytest

from npss_mpi.studies.dynamics.counting import Count, Outcome


@pytest.mark.parametrize("limit", [np.inf, 1500])
def test_neither_a_delay_nor_a_limit_biases_the_rate(limit):
    random = np.random.default_rng(1)
    times = random.uniform(300, 400, 4000) + random.exponential(1000, 4000)
    count = Count.of([Outcome(n, min(t, limit), t < limit) for n, t in enumerate(times)])
    assert count.lifetime == pytest.approx(1000, rel=3 / count.escapes**0.5)


def test_no_escape_gives_a_bound_at_odds_of_nineteen_to_one():
    count = Count.of([Outcome(n, 100.0) for n in range(6)])
    assert np.exp(-600 / count.lifetime) == pytest.approx(0.05, rel=0.01)
