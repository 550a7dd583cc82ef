"""Which searches the router asks for, and what it makes of them, with made-up searches."""

import fakes
import pytest
from fakes import found
from support import TESTS, melt, python

from npss_mpi import InputError
from npss_mpi.driver.launch import Job
from npss_mpi.driver.monitor import Control
from npss_mpi.errors import Changed
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.theory import Ring
from npss_mpi.studies.routes import graph, router, summary
from npss_mpi.studies.routes.competitors import Competition, Competitor, Estimate

LAM = [Estimate("lam", 0, 1.0)]
DEFECT = [[0.5, 0.5]]
FAILS = found("hex", status="not_converged")


@pytest.fixture
def asked():
    """The case of each search that has run, by its folder."""
    return {}


@pytest.fixture
def explore(tmp_path, monkeypatch, asked):
    """Gives the route's summary. `answers` are by the searches' folders, and none other may run.

    `leads` are those in the parent, and `later` those in other minima, by their folders.
    """

    def explore(direct, answers=None, leads=(), later=None, rivals=("hex", "lam"), **settings):
        def search(case, job, _):
            name = str(job.folder.relative_to(tmp_path))
            asked[name], answer = case, answers[name]
            answer = answer.pop(0) if isinstance(answer, list) else answer
            if isinstance(answer, Exception):
                raise answer
            return answer

        def find_competitors(job, *_):
            name = str(job.folder.relative_to(tmp_path))
            if name not in (".", "box-1", "box-2"):
                return Competition([], (later or {}).get(name, []))
            considered = [
                Competitor(rival) if isinstance(rival, str) else rival for rival in rivals
            ]
            return Competition(considered, list(leads))

        monkeypatch.setattr(router, "runner_for", lambda _: lambda *_: direct)
        monkeypatch.setattr(graph, "run_or_recall", search)
        monkeypatch.setattr(router, "find_competitors", find_competitors)
        for module in (router, summary):
            monkeypatch.setattr(module, "duplicate", lambda *_: None)
        return router.run_route(melt(**settings), Job(tmp_path, Communicator(), Control())).view()

    return explore


def outcomes(summary):
    return [entry["outcome"] for entry in summary["route"]["tried"]]


def kinds(summary):
    return [warning["kind"] for warning in summary["warnings"]]


def legs(summary):
    return [(leg["to"], leg["barrier"]) for leg in summary["route"]["legs"]]


@pytest.mark.parametrize(
    ("direct", "settings"),
    [(found("hex", 1.0), {"run__until": "saddle"}), (found("hex", status="parent_unstable"), {})],
)
def test_no_route_is_sought_short_of_the_path_or_from_an_unsound_parent(direct, settings, explore):
    assert "route" not in explore(direct, **settings)


@pytest.mark.parametrize(
    ("leads", "answer", "outcome", "warnings"),
    [
        ([], None, "cannot_grow", []),
        ([Estimate("lam", 0, 7.0)], None, "set_aside", []),
        ([Estimate("lam", 0, None, "The grid is too poor.")], None, "unsettled", ["unsettled"]),
        (LAM, found("lam", 2.0, "hex"), "other_product", []),
        (LAM, found("lam", 2.0).model_copy(update={"product": None}), "higher", []),
        (LAM, found("lam", status="not_converged"), "unsettled", ["unsettled"]),
        (LAM, InputError("No room."), "unsettled", ["unsettled"]),
    ],
)
def test_a_competitor_that_is_no_lower_leaves_the_direct_path(
    leads, answer, outcome, warnings, explore
):
    summary = explore(found("hex", 1.0), {"way-to-lam": answer}, leads)
    assert (summary["route"]["barrier"], outcomes(summary)) == (1.0, ["reached", outcome])
    assert kinds(summary) == warnings


@pytest.mark.parametrize(
    ("onward", "barriers", "warnings"),
    [(0.7, [0.5, 0.7], ["strained"]), (3.0, [1.0], ["other_phase_first"])],
)
def test_a_lower_competitor_is_carried_on_from(onward, barriers, warnings, explore):
    answers = {
        "way-to-lam": found("lam", 0.5),
        "way-to-lam/way-to-hex": found("hex", onward, parent="lam", warnings=["strained"]),
    }
    summary = explore(found("hex", 1.0), answers, LAM)
    assert [leg["barrier"] for leg in summary["route"]["legs"]] == barriers
    assert kinds(summary) == warnings


@pytest.mark.parametrize(("onward", "first"), [(1.0, 0.3), (1.5, 0.4)])
def test_of_two_routes_through_one_phase_the_lower_first_leg_counts_if_the_tops_agree(
    onward, first, explore
):
    answers = {
        "direct-way/way-to-hex": found("hex", 1.0, parent="lam"),
        "way-to-lam": found("lam", 0.3, energy=-1.1),
        "way-to-lam/way-to-hex": found("hex", onward, parent="lam"),
    }
    assert legs(explore(found("hex", 0.4, "lam"), answers, LAM)) == [("lam", first), ("hex", 1.0)]


def test_of_two_searches_that_reach_one_saddle_the_likelier_is_followed(explore):
    whole = {"way-to-hex": found("hex", 1.0), "way-to-lam": found("lam", 1 - 1e-9, "unknown")}
    answers = {name: [r.model_copy(update={"product": None}), r] for name, r in whole.items()}
    leads = [Estimate("hex", 0, 1.0), Estimate("lam", 0, 2.0)]
    summary = explore(found(None), answers, leads, transition__to="any")
    assert legs(summary) == [("hex", 1.0)]


def test_competitors_are_sought_from_a_later_minimum_too(explore):
    answers = {
        "direct-way/way-to-hex": found("hex", 3.0, parent="lam"),
        "direct-way/way-to-hex-1": found("hex", 2.0, parent="lam"),
    }
    later = {"direct-way/way-to-hex": [Estimate("hex", 1, 2.0)]}
    summary = explore(found("hex", 1.0, "lam"), answers, later=later)
    assert legs(summary) == [("lam", 1.0), ("hex", 2.0)]


def test_a_competitor_whose_whole_path_fails_is_a_doubt(explore):
    answers = {"way-to-lam": [found("lam", 0.5, "dis"), found("lam", status="not_connected")]}
    summary = explore(found("hex", 1.0), answers, LAM)
    assert "toward lam ended as not_connected" in summary["warnings"][0]["message"]


def test_a_changed_question_or_a_stop_ends_the_route(explore):
    with pytest.raises(Changed):
        explore(found("hex", 1.0), {"way-to-lam": Changed("Another case.")}, LAM)
    stopped = explore(found("hex", 1.0), {"way-to-lam": found("lam", status="interrupted")}, LAM)
    assert (stopped["status"], stopped["saddle"]["barrier"]) == ("interrupted", 1.0)


@pytest.mark.ranks
def test_a_refused_competitor_is_only_noted_on_groups_of_ranks_too(tmp_path):
    done = python(TESTS / "ranks" / "refused_rival.py", tmp_path, ranks=2)
    assert done.stdout.count("converged,refused;") == 2


def test_defects_are_tried_although_the_direct_search_failed(explore):
    direct = found("hex", status="not_converged", defects=DEFECT)
    summary = explore(direct, {"way-to-hex-held": found("hex", 0.3)})
    assert (summary["status"], summary["route"]["barrier"]) == ("converged", 0.3)


def test_a_failed_search_with_no_other_path_keeps_its_status(explore):
    summary = explore(FAILS)
    assert (summary["status"], legs(summary)) == ("not_converged", [])


def test_a_competitors_search_on_a_defect_is_called_constrained(explore):
    answers = {"way-to-hex-1": found("hex", 0.2), "way-to-hex-held": found("hex", 0.3)}
    summary = explore(found("hex", 1.0, defects=DEFECT), answers, [Estimate("hex", 1, 0.4)])
    (leg,) = summary["route"]["legs"]
    assert (leg["search"], leg["held"]) == ("way-to-hex-1", True)
    assert "This path is constrained to hex." in summary["message"]


def test_a_competitors_search_stays_as_it_began(explore, asked, tmp_path):
    (tmp_path / "way-to-lam").mkdir()
    begun = '{"format_version": 1, "case": {"search": {"held": true}}}'
    (tmp_path / "way-to-lam" / "summary.json").write_text(begun)
    explore(found("hex", 1.0), {"way-to-lam": found("lam", 2.0)}, LAM)
    assert asked["way-to-lam"].search.held


def test_a_constrained_path_is_the_route_where_a_free_one_ends_in_a_glass(explore):
    answers = {
        "direct-way/way-to-hex": found("hex", parent="unknown"),
        "way-to-hex-held": found("hex", 2.0),
    }
    direct = found("hex", 1.0, "unknown", warnings=["strained", "other_product"])
    summary = explore(direct, answers)
    assert legs(summary) == [("hex", 2.0)]
    assert "constrained to hex; a free one ends in unknown." in summary["message"]
    assert kinds(summary) == ["other_product", "other_phase_first"]


@pytest.mark.parametrize(
    ("product", "onward", "reason"),
    [
        ("localised", None, "no_way_out"),
        ("lam", found("hex", parent="lam", status="target_above_parent"), "cannot_grow"),
        ("lam", found("hex", parent="lam", status="not_converged"), "no_way_on"),
        ("unknown", found("hex", parent="unknown"), "unknown_phase"),
    ],
)
def test_why_the_target_is_not_reached(product, onward, reason, explore):
    answers = {"direct-way/way-to-hex": onward, "way-to-hex-held": FAILS}
    summary = explore(found("hex", 1.0, product), answers)
    assert (summary["route"]["reason"], legs(summary)) == (reason, [(product, 1.0)])
    assert "constrained to hex, in way-to-hex-held, was not found" in summary["message"]
    assert kinds(summary) == ["other_product"]


def test_the_direct_path_alone_or_a_spent_budget_is_said_to_be(explore, monkeypatch):
    direct = found("hex", 1.0, "lam")
    assert explore(direct, transition__via=[], rivals=[])["route"]["reason"] == "direct_only"
    monkeypatch.setattr(router, "MOST_SEARCHES", 0)
    summary = explore(direct, search__held=True)
    assert (summary["route"]["reason"], kinds(summary)[-1]) == ("budget", "unsettled")


@pytest.mark.parametrize(("energy", "count"), [(-1.0, 1), (-0.9, 1), (-1.1, 2)])
def test_a_later_path_within_one_phase_is_a_leg_only_if_it_leads_down(energy, count, explore):
    answers = {
        "direct-way/way-to-hex": found("hex", 2.0, "lam", parent="lam", energy=energy),
        "direct-way/way-to-hex/way-to-hex": FAILS,
        "way-to-hex-held": FAILS,
    }
    assert legs(explore(found("hex", 1.0, "lam"), answers)) == [("lam", 1.0), ("lam", 2.0)][:count]


def test_defects_are_removed_step_by_step(explore):
    direct = found("lam", 0.3, parent="lam", kind="defective", energy=-1.1, defects=DEFECT)
    answers = {"direct-way/way-to-lam": found("lam", 0.1, parent="lam", energy=-1.2)}
    summary = explore(direct, answers, rivals=["lam"], transition__to="lam")
    assert (legs(summary), outcomes(summary)) == ([("lam", 0.3), ("lam", 0.1)], ["reached"])


@pytest.mark.parametrize(
    ("leads", "answer", "status"),
    [
        ([], None, "target_above_parent"),
        (LAM, FAILS, "no_route"),
        (LAM, [FAILS, found("lam", 1)], "converged"),  # with the case's own budgets
        (LAM, found("lam", 1), "converged"),
    ],
)
def test_any_phase_will_do(leads, answer, status, explore):
    summary = explore(found(None), {"way-to-lam": answer}, leads, transition__to="any")
    assert (summary["status"], summary["route"]["reached"]) == (status, status == "converged")
    assert kinds(summary) == []


@pytest.mark.parametrize(("log_rate", "warnings"), [(-9.0, ["other_phase_first"]), (-11.0, [])])
def test_a_higher_competitor_that_nucleates_faster_is_a_warning(log_rate, warnings, explore):
    answers = {
        "way-to-lam": found("lam", 1.2, rate=fakes.rate(log_rate)),
        "way-to-lam/way-to-hex": FAILS,
    }
    direct = found("hex", 1.0, rate=fakes.rate(-10.0))
    summary = explore(direct, answers, LAM, rate__kT=0.1, run__until="rate")
    assert (summary["route"]["log_rate"], kinds(summary)) == (-10.0, warnings)
    assert [rival["rate_rank"] for rival in summary["rivals"]] == ([2, 1] if warnings else [1, 2])


def test_with_no_box_a_competitors_boxes_are_found_from_outside(explore, tmp_path):
    (tmp_path / "box-2").mkdir()
    Job(tmp_path / "box-2", Communicator(), Control()).store_result(found("hex", 1.0))
    direct, lower = (found("hex", b, limit=fakes.limit({5: b, 9: b}, b)) for b in (1.0, 0.5))
    keys = {"domain__L": None, "domain__N": None}
    summary = explore(direct, {"way-to-hex-1": lower}, [Estimate("hex", 1, 0.6)], **keys)
    assert (legs(summary), summary["route"]["legs"][0]["error"]) == ([("hex", 0.5)], 0.0)
    assert summary["limit"]["boxes"][0]["folder"] == "way-to-hex-1/box-1"


def test_the_targets_pattern_on_another_ring_is_another_phase(explore):
    leads, answers = (
        [Estimate("hex", 0, 0.4, ring=Ring(1.5))],
        {"way-to-hex-k1.5": found("hex", 0.2)},
    )
    rivals = [Competitor("hex", "u", 1.0), Competitor("hex", "u", 1.5, Ring(1.5))]
    rivals.append(Competitor("lam", "u", 1.5, Ring(1.5), is_judged=False))
    summary = explore(found("hex", 1.0), answers, leads, rivals=rivals)
    assert (summary["route"]["barrier"], summary["rivals"][0]["wavenumber"]) == (1.0, 1.5)
    assert "hex at k = 1.5 nucleates sooner" in summary["warnings"][0]["message"]
    assert outcomes(summary) == ["reached", "reached", "not_tried"]
    first = explore(found(None), answers, leads, transition__to="any")
    assert "This is hex at k = 1.5, on another" in first["message"]


@pytest.mark.parametrize(("barrier", "end"), [(1.0, "hex"), (1.005, "hex"), (1.1, "unknown")])
def test_a_nucleus_that_grows_into_no_known_order_is_followed_again(barrier, end, explore):
    answers = {"way-to-lam": found("lam", 1.0, "unknown"), "way-to-hex": found("hex", barrier)}
    leads = [*LAM, Estimate("hex", 0, 1.0)]
    summary = explore(found(None), answers, leads, transition__to="any")
    assert [to for to, _ in legs(summary)] == [end]


def test_a_whole_path_that_stays_in_the_parents_phase_gives_any_no_route(explore):
    answers = {"way-to-lam": found("lam", 1.0, "localised")}
    summary = explore(found(None), answers, LAM, transition__to="any")
    assert (summary["route"]["reason"], kinds(summary)) == ("no_way_out", [])


def test_a_competitor_whose_path_only_returns_is_sought_again_under_a_constraint(explore, asked):
    answers = {"way-to-lam": found("lam", 0.1, "dis"), "way-to-lam-held": found("lam", 1.0)}
    summary = explore(found(None), answers, LAM, transition__to="any")
    assert (legs(summary), summary["route"]["reached"]) == ([("lam", 1.0)], True)
    assert [case.search.held for case in asked.values()] == [False, True]
