"""Arithmetic and durations, as a case file may write them."""

import math

import pytest

from npss_mpi.case.expression import arithmetic, duration


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("20*sqrt(2)", 20 * math.sqrt(2)),
        ("2*3^2", 18),
        ("-2**2", -4),
        ("2*COS(Pi/12)", 2 * math.cos(math.pi / 12)),
    ],
)
def test_arithmetic(expression, value):
    assert arithmetic(expression) == value


@pytest.mark.parametrize(
    ("spelling", "seconds"),
    [
        ("90s", 90),
        ("30m", 1800),
        ("1h30m", 5400),
        (45, 45),
        ("2:30", 150),
        ("01:02:03", 3723),
        ("1-12", 129600),
        ("1-00:30", 88200),
        ("2-01:00:05", 176405),
    ],
)
def test_durations(spelling, seconds):
    assert duration(spelling) == seconds
