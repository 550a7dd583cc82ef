import pytest
from support import chains

from npss_mpi import InputError, evolve, run


@pytest.mark.parametrize(
    ("f", "keys", "named"),
    [
        (1.2, {}, "model.f = 1.2 is the share of A"),
        (0.0, {}, "between 0 and 1"),
        (None, {}, "either model.f"),
        (0.3, {"model__blocks": [["A", 0.5], ["B", 0.5]]}, "either model.f"),
        (None, {"model__blocks": [["A", 0.5], ["B", 0.4]]}, "add up to 0.9"),
        (None, {"model__blocks": [["A", 0.5], ["C", 0.5]]}, "its kind and its length"),
        (None, {"model__blocks": [["A", 1.5], ["B", -0.5]]}, "positive length"),
        (None, {"model__blocks": [["A", 0.5], ["A", 0.5]]}, "of each kind"),
        (0.3, {"model__asymmetry": 50}, "model.asymmetry"),
        (0.3, {"model__ensemble": "open", "model__mu": 0.1}, "no reservoir"),
        (0.3, {"rate__kT": 0.1}, "does not support rates"),
        (0.3, {"potential__shape": "spot", "potential__m": 1}, "only a preference"),
    ],
)
def test_what_is_no_melt_or_cannot_be_done_for_one_is_named(f, keys, named, tmp_path):
    with pytest.raises(InputError, match=named):
        run(chains(f, 14, "dis", "hex", 12, 32, **keys), tmp_path)


def test_a_melt_has_no_dynamics(tmp_path):
    with pytest.raises(InputError, match="does not support time evolution"):
        evolve(chains(0.3, 14, "dis", "hex", 12, 32), tmp_path, 1.0)
