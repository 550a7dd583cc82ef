"""Roots of a quantity that exists only in part of a range."""

import pytest

from npss_mpi.studies.roots import find_root, last_positive


@pytest.mark.parametrize(
    ("quantity", "root"),
    [
        (lambda x: x - 0.3, 0.3),
        (lambda x: x + 1, None),
        (lambda x: None, None),
        (lambda x: 0.0004 - x if x < 0.00041 else None, 0.0004),
        (lambda x: 1 if x < 0.5 else None, None),
        (lambda x: 1 if x < 0.3 else -1, None),
        (lambda x: None if 0.4 < x < 0.6 else x - 0.5, None),
        (lambda x: None if 0.2 < x < 0.9 else x**20 - 0.5, 0.5**0.05),
    ],
    ids=["plain", "none", "absent", "near its end", "ends", "jumps", "in a gap", "beyond a gap"],
)
def test_only_a_passage_through_zero_is_a_root(quantity, root):
    assert find_root(quantity, (0, 1), 1e-12, 1e-6) == (root and pytest.approx(root))


def test_where_a_quantity_ends():
    assert last_positive(lambda x: 1 if x > 0.3 else None, 1, 0, 1e-6) == pytest.approx(0.3, 1e-5)
