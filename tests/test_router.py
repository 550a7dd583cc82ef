"""Which searches the router asks for, and what it makes of them, with made-up searches."""

import pytest
from support import melt

from npss_mpi import InputError
from npss_mpi.driver.launch import Job
from npss_mpi.driver.monitor import Control
from npss_mpi.errors import Changed, Interrupted
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.studies import graph, route, route_summary
from npss_mpi.studies.leads import Lead, Rival, Scouting

ENERGIES = {"dis": 0.0, "lam": -1.0, "hex": -2.0}


def found(target, barrier, product=None, parent="dis", status="converged"):
    """The summary of a search."""
    phase = product or target
    summary = {
        "status": status,
        "message": "Made up.",
        "warnings": [],
        "case": melt().record(),
        "stages": ["parent"],
        "parent": {"phase": parent, "energy": ENERGIES[parent], "mu": 0.0},
        "target": {"phase": target},
    }
    if status == "converged":
        summary["saddle"] = {"barrier": barrier}
        summary["product"] = {"phase": phase, "name": phase, "kind": "phase"}
        summary["product"]["energy"] = ENERGIES[phase]
    return summary


@pytest.fixture
def explore(tmp_path, monkeypatch):
    """Gives the route's summary. `answers` are by the searches' folders, and none other may run."""

    def explore(direct, answers, leads=(), has_defects=False):
        def search(case, job, _):
            answer = answers[str(job.folder.relative_to(tmp_path))]
            if isinstance(answer, Exception):
                raise answer
            return answer

        def scout(job, *_):
            rivals = [Rival("hex"), Rival("lam")]
            return (
                Scouting(rivals, list(leads), has_defects) if job.folder == tmp_path else Scouting()
            )

        monkeypatch.setattr(graph, "run_or_recall", search)
        monkeypatch.setattr(route, "scout", scout)
        for module in (route, route_summary):
            monkeypatch.setattr(module, "duplicate", lambda *_: None)
        job = Job(tmp_path, Communicator(), Control())
        router = route.Router(melt(), job, direct)
        router.explore()
        return route_summary.publish(job, direct, router.findings())

    return explore


def outcomes(summary):
    return [entry["outcome"] for entry in summary["route"]["tried"]]


def kinds(summary):
    return [warning["kind"] for warning in summary["warnings"]]


LAM = [Lead("lam", 0, 1.0)]


@pytest.mark.parametrize(
    ("leads", "answer", "outcome", "warnings"),
    [
        ([], None, "cannot_grow", []),
        ([Lead("lam", 0, 7.0)], None, "set_aside", []),
        ([Lead("lam", 0, None, "The grid is too poor.")], None, "unsettled", ["unsettled"]),
        (LAM, found("lam", 2.0, "hex"), "other_product", []),
        (LAM, found("lam", None, status="not_converged"), "unsettled", ["unsettled"]),
        (LAM, InputError("No room."), "unsettled", ["unsettled"]),
    ],
)
def test_a_rival_that_is_no_lower_leaves_the_direct_way(leads, answer, outcome, warnings, explore):
    summary = explore(found("hex", 1.0), {"way-to-lam": answer}, leads)
    assert (summary["route"]["barrier"], outcomes(summary)) == (1.0, ["reached", outcome])
    assert kinds(summary) == warnings


@pytest.mark.parametrize(
    ("onward", "barriers", "warnings"), [(0.7, [0.5, 0.7], []), (3.0, [1.0], ["other_phase_first"])]
)
def test_a_lower_rival_is_carried_on_from(onward, barriers, warnings, explore):
    answers = {
        "way-to-lam": found("lam", 0.5),
        "way-to-lam/way-to-hex": found("hex", onward, parent="lam"),
    }
    summary = explore(found("hex", 1.0), answers, LAM)
    assert [leg["barrier"] for leg in summary["route"]["legs"]] == barriers
    assert kinds(summary) == warnings


@pytest.mark.parametrize(
    ("answer", "raised"),
    [(Changed("Another case."), Changed), (found("lam", 0, status="interrupted"), Interrupted)],
)
def test_a_changed_question_or_a_stop_ends_the_route(answer, raised, explore):
    with pytest.raises(raised):
        explore(found("hex", 1.0), {"way-to-lam": answer}, LAM)


def test_defects_are_tried_although_the_direct_search_failed(explore):
    direct = found("hex", None, status="not_converged")
    summary = explore(direct, {"way-to-hex-held": found("hex", 0.3)}, has_defects=True)
    assert (summary["status"], summary["route"]["barrier"]) == ("converged", 0.3)


def test_a_rivals_search_on_a_defect_is_called_held(explore):
    answers = {"way-to-hex-1": found("hex", 0.2), "way-to-hex-held": found("hex", 0.3)}
    summary = explore(found("hex", 1.0), answers, [Lead("hex", 1, 0.4)], has_defects=True)
    (leg,) = summary["route"]["legs"]
    assert (leg["search"], leg["held"]) == ("way-to-hex-1", True)
    assert "This way is held in hex." in summary["message"]


def test_the_targets_pattern_on_another_ring_is_another_phase(explore):
    leads = [Lead("hex", 0, 0.4, ring=1.5)]
    summary = explore(found("hex", 1.0), {"way-to-hex-k1.5": found("hex", 0.2)}, leads)
    assert (summary["route"]["barrier"], summary["rivals"][0]["wavenumber"]) == (1.0, 1.5)
    assert "hex at k = 1.5 nucleates sooner" in summary["warnings"][0]["message"]
