"""The last lines of a run, from made-up results."""

import pytest
from fakes import found, limit, rate, saddle

from npss_mpi.io.conclusion import answer, closing_lines, further_legs, phase_in_words
from npss_mpi.io.result import LegResult

PAIR = [[0.4, 0.5], [0.6, 0.5]]


def leg(start, to, barrier, product=None):
    names = {"from": start, "to": to, "product": product or to}
    return LegResult(**names, barrier=barrier, folder=".")


@pytest.mark.parametrize(
    ("result", "said"),
    [
        (found("hex", 2.5), "Barrier 2.5 (index 1): the uniform phase turns into hex."),
        (found("hex", 2.5, "lam"), "Barrier 2.5 (index 1): the uniform phase turns into lam."),
        (
            found("lam", 0.07, parent="lam", kind="defective", defects=PAIR),
            "Barrier 0.07 (index 1): the 2 defects in lam move.",
        ),
        (
            found("lam", 0.07, parent="lam", defects=PAIR[:1]),
            "Barrier 0.07 (index 1): the 1 defect in lam disappears.",
        ),
        (
            found("hex", 2.5, parent="lam", limit=limit({8: 2.5}, 2.4)),
            "Barrier 2.4 ± 0 in the infinite system (index 1): lam turns into hex.",
        ),
        (found("hex", parent="lam"), "The parent is a minimum of energy -1."),
    ],
)
def test_the_answer_says_what_happens_and_not_what_was_asked(result, said):
    assert answer(result) == said


def test_what_was_not_checked_is_said_to_be():
    uncertified = saddle(2.5).model_copy(update={"index": None})
    result = found("hex", 2.5).model_copy(update={"product": None, "saddle": uncertified})
    assert "not certified" in answer(result)
    assert "a higher saddle may follow" in answer(result)


def test_a_rate_follows_the_barrier():
    assert "hex. ln J = -12" in answer(found("hex", 2.5, rate=rate(-12.0)))


def test_further_legs_lead_on_or_remove_defects():
    onward = [leg("ddqc", "lq", 2.0), leg("lq", "hex", 1.2)]
    assert further_legs(onward) == "One more step, of 1.2, leads to hex."
    move = leg("lam", "lam", 0.5, "lam with defects")
    healing = [move, move, leg("lam", "lam", 0.25)]
    assert further_legs(healing) == "2 more steps, of 0.5 and 0.25, remove the defects."
    assert "remove" not in further_legs([move, move])


def test_a_step_from_a_perfect_phase_removes_no_defects():
    turning = [leg("dis", "hex", 1.0), leg("hex", "hex", 0.4)]
    assert further_legs(turning) == "One more step, of 0.4, leads to another arrangement of hex."


def test_only_the_uniform_phases_are_spelt_out():
    assert phase_in_words("hex coexisting with dis") == "hex coexisting with the uniform phase"
    assert phase_in_words("discs") == "discs"


def test_the_closing_lines_name_what_was_tried_and_each_doubt_once():
    tried = [
        {"phase": "hex", "field": "u", "wavenumber": 1.0, "outcome": "reached"},
        {"phase": "hex", "field": "c", "wavenumber": 2.0, "outcome": "higher"},
        {"phase": "lam", "outcome": "cannot_grow"},
        {"phase": "uniform", "outcome": "cannot_grow"},
    ]
    warnings = [{"kind": kind, "message": f"{kind}."} for kind in ("strained", "unresolved")]
    assert closing_lines(
        {"status": "unresolved", "route": {"tried": tried}, "warnings": warnings}
    ) == [
        "Tried: hex in u at k = 1 (reached); hex in c at k = 2 (higher barrier); "
        "lam (cannot grow).",
        "Doubt: strained.",
    ]
