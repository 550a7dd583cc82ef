"""Files are written beside their place, and then renamed."""

from npss_mpi.io.atomic import draft_of


def test_a_draft_never_has_an_earlier_ones_name(tmp_path):
    (first := draft_of(tmp_path / "a[1].h5")).touch()
    assert draft_of(tmp_path / "a[1].h5") != first
    assert not first.exists()
