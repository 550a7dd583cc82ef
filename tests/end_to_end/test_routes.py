"""Competing phases, routes of several legs, constrained paths, and parents with defects."""

import re
import shutil
from itertools import count

import fields
import numpy as np
import pytest
from independent import Plain
from numpy.testing import assert_allclose
from support import formula, lb, melt, npss, run_on, slow, small, summary_of, warnings_of

from npss_mpi import InputError, load_case, load_run, run, sweep
from npss_mpi.search.recovery import Setback
from npss_mpi.solvers.search import Loss
from npss_mpi.stages import pathway
from npss_mpi.studies.routes import router
from npss_mpi.studies.sweep import _mark_changes

BRIEF = {"path.trace": False, "run.report": False}


def lp(parent, target, epsilon, alpha, side=30, points=280, **settings):
    keys = {
        "transition.from": parent,
        "transition.to": target,
        "domain.L": side,
        "domain.N": points,
    }
    keys |= {"model.epsilon": epsilon, "model.alpha": alpha}
    return load_case(
        "ddqc-lq", keys | BRIEF | {k.replace("__", "."): v for k, v in settings.items()}
    )


def legs_of(result):
    return [(leg["from"], leg["to"]) for leg in result.summary["route"]["legs"]]


@pytest.mark.parametrize(
    ("asked", "phases", "barriers"),
    [
        slow(("ddqc", "hex", 0.05, 1), ["lq", "hex"], [2.16401, 1.193052]),
        slow(("ddqc", "hex", 0.06, 1), ["lq", "hex"], [1.713866, 1.063264]),
        slow(("ddqc", "lq", 0.04, 0.8), ["lq"], [0.964720]),
        slow(("hex", "ddqc", 5e-6, 0.5**0.5), ["lq", "ddqc"], [0.303115, 1.149101]),
        slow(("dis", "ddqc", -0.03, 0.95), ["ddqc"], [0.058072]),
    ],
    ids=str,
)
def test_the_lowest_known_routes(asked, phases, barriers, tmp_path):
    result = run(lp(*asked), tmp_path)
    found = result.summary["route"]
    assert ([leg["to"] for leg in found["legs"]], found["reached"]) == (phases, True)
    assert_allclose([leg["barrier"] for leg in found["legs"]], barriers, rtol=2e-5)
    assert (found["legs"][0]["folder"], found["barrier"]) == (
        ".",
        pytest.approx(max(barriers), 2e-5),
    )
    assert result.barrier == found["legs"][0]["barrier"] == result.summary["rivals"][0]["barrier"]
    assert "other_product" not in warnings_of(result)
    for leg in found["legs"]:
        part, plain = load_run(tmp_path / leg["folder"]), Plain.of_run(result.summary)
        rise = plain.energy(part.array("/saddle/u")) - plain.energy(part.array("/parent/u"))
        assert_allclose(rise * plain.volume, leg["barrier"], rtol=1e-6)


@pytest.fixture(scope="module")
def two_legs(tmp_path_factory):
    return run(lp("hex", "ddqc", 5e-6, 0.5**0.5, 22, 198), tmp_path_factory.mktemp("two-legs"))


def test_a_route_carries_on_from_another_phase_and_says_so(two_legs):
    assert legs_of(two_legs) == [("hex", "lq"), ("lq", "ddqc")]
    assert re.search(
        "hex turns into lq. One more step, .* leads to ddqc", two_legs.summary["message"]
    )
    assert two_legs.summary["product"]["name"] == "lq"


@pytest.mark.slow
def test_a_finished_route_is_not_searched_again_when_moved_and_is_drawn(two_legs, tmp_path):
    folder, events = shutil.copytree(two_legs.folder, tmp_path / "copy"), []
    again = run(two_legs.summary["case"], folder, callback=events.append)
    assert again.summary["route"]["legs"] == two_legs.summary["route"]["legs"]
    assert not [event for event in events if not event.message]
    assert str(folder / "plots/route.png") in npss("plot", folder).stdout


def test_the_direct_path_alone(two_legs, tmp_path):
    folder = shutil.copytree(two_legs.folder, tmp_path / "copy")
    result = run(load_case(two_legs.summary["case"], {"transition.via": []}), folder)
    assert (result.status, legs_of(result)) == ("converged", [("hex", "lq")])
    assert (result.summary["route"]["reason"], "other_product" in warnings_of(result)) == (
        "direct_only",
        True,
    )


def test_a_spent_budget_is_named(two_legs, tmp_path, monkeypatch):
    monkeypatch.setattr(router, "MOST_SEARCHES", 0)
    result = run(two_legs.summary["case"], shutil.copytree(two_legs.folder, tmp_path / "copy"))
    assert "the searches were all spent" in warnings_of(result)["unsettled"]


@pytest.mark.slow
def test_a_route_resumes_wherever_it_is_stopped(two_legs, tmp_path):
    rows = count(1)
    for _ in range(60):
        result = run(two_legs.summary["case"], tmp_path, callback=lambda _: next(rows) % 61 == 0)
        if result.status != "interrupted":
            break
    assert legs_of(result) == legs_of(two_legs)
    assert_allclose(
        result.summary["route"]["barrier"], two_legs.summary["route"]["barrier"], rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.ranks
def test_competitors_go_to_groups_of_ranks(tmp_path):
    found = run_on(4, lp("dis", "any", -0.03, 0.95, 15, 126), tmp_path)
    ranks = [
        summary_of(tmp_path / search["folder"])["ranks"] for search in found["route"]["searches"]
    ]
    assert 2 in ranks
    assert_allclose(
        found["saddle"]["barrier"], run(found["case"], tmp_path / "one").barrier, rtol=1e-5
    )


@pytest.mark.parametrize(
    "box", [{}, slow({"domain__L": None, "domain__N": None})], ids=["box", "none"]
)
def test_any_is_whichever_comes_first(box, tmp_path):
    result = run(melt(transition__to="any", **box), tmp_path)
    assert (legs_of(result), result.summary["case"]["transition"]["to"]) == (
        [("dis", "hex")],
        "any",
    )
    assert_allclose(result.barrier, 0.366218, rtol=5e-3 if box else 1e-5)
    assert result.array("/saddle/u").std() > 0
    assert result.history()[-1]["stage"] == "path"
    assert run(melt(transition__to="any", **box), tmp_path).barrier == result.barrier


def test_a_parent_in_which_nothing_can_grow(tmp_path):
    result = run(melt(transition__to="any", model__tau=0.4), tmp_path)
    assert (result.status, result.summary["rivals"]) == ("target_above_parent", [])


def test_a_target_that_cannot_grow_in_what_forms_first(tmp_path):
    # In a larger box, round-off decides whether a round nucleus packs as BCC or as a glass.
    case = lb("dis", "hex", 0.02, 0.8, "2*sqrt(2)", 24, 3, search__max_iterations=150)
    result = run(case, tmp_path)
    found, rivals = result.summary["route"], {r["phase"]: r for r in result.summary["rivals"]}
    assert (found["reached"], found["reason"]) == (False, "cannot_grow")
    assert (legs_of(result), rivals["bcc"]["certified"]) == ([("dis", "bcc")], True)
    assert not rivals["hex"]["certified"]
    assert "into bcc, not into hex" in warnings_of(result)["other_product"]
    assert "way-to-hex-held" in result.summary["message"]


@pytest.mark.slow
def test_a_constrained_path_resolves_a_faint_saddle_before_a_steep_fall(tmp_path):
    model = {"name": "ok", "epsilon": 0.60233, "sigma": 0.3628, "mean": 0.3176, "tau": None}
    keys = {f"model__{key}": value for key, value in model.items()} | {"model__gamma": None}
    case = lb("dis", "bcc", 0, 0, 7.23887, 54, 3, transition__via=[], **keys)
    free = run(load_case(case, {"run.until": "saddle"}), tmp_path / "free")
    held = run(load_case(case, {"search.held": True}), tmp_path / "held")
    assert held.summary["product"]["name"] == "bcc"
    assert_allclose(held.barrier, free.barrier, rtol=1e-4)


@pytest.mark.slow
def test_a_constrained_path_goes_before_a_higher_route_out_of_a_faulty_crystal(tmp_path):
    case = lb("dis", "bcc", 0.135, 1, "5*sqrt(2)", 54, 3, model__ensemble="open")
    summary = run_on(2, load_case(case, {"transition.via": ["bcc"]}), tmp_path)
    assert [leg["product"] for leg in summary["route"]["legs"]] == ["bcc"]
    assert_allclose(summary["route"]["barrier"], 3.936, rtol=1e-3)
    assert "This path is constrained to bcc" in summary["message"]


def test_a_constrained_path_ends_in_the_target(tmp_path):
    case = lb(
        "dis", "hex", 0.15, 1.3, [8, "4*sqrt(3)"], 60, model__ensemble="open", search__held=True
    )
    result = run(case, tmp_path)
    assert (result.summary["product"]["name"], result.summary["pathway"]["method"]) == (
        "hex",
        "string",
    )
    assert_allclose(result.barrier, 0.366218, rtol=2e-3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"transition.via": ["bcc"]}, "does not exist in 2D"),
        ({"transition.to": ["hex", "any"]}, "stands alone"),
        ({"transition.to": "any", "transition.via": []}, "needs some phases"),
    ],
)
def test_mistakes_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        load_case(small(), settings)


def test_a_sweep_over_the_rotation(tmp_path):
    case = melt(domain__L=[8, "4*sqrt(3)"], run__until="certificate")
    aligned, turned = sweep(case, tmp_path, {"transition.rotation": [0, 60]})["points"]
    assert_allclose(aligned["barrier"], turned["barrier"], rtol=1e-4)


def test_a_sweep_marks_where_the_first_phase_changes(tmp_path):
    points = [{"x": i, "first_phase": phase} for i, phase in enumerate(["lq", None, "lq", "hex"])]
    assert "from lq to hex between x = 2 and 3" in _mark_changes("x", points)
    (point,) = sweep(melt(), tmp_path, {"model.tau": [0.15]})["points"]
    assert (point["first_phase"], point["route"], point["reached"]) == ("hex", "dis -> hex", True)


@pytest.mark.slow
def test_a_pair_of_dislocations_is_removed(tmp_path):
    np.save(tmp_path / "u.npy", fields.gliding_pair(8, 72, 2.6, 3))
    result = run(lb(str(tmp_path / "u.npy"), "lam", -0.9, 0, 8, 72), tmp_path / "run")
    last = result.summary["route"]["legs"][-1]
    assert (result.summary["route"]["reached"], last["product"]) == (True, "lam")
    assert result.summary["saddle"]["site"] == "on a defect"
    assert load_run(result.folder / last["folder"]).array("/product/u").std(axis=1).max() < 1e-3


@pytest.mark.slow
def test_a_boundary_that_moves_is_not_called_melting(tmp_path):
    np.save(tmp_path / "u.npy", fields.bicrystal([20, 10], [150, 76], 11, -0.25))
    model = {"name": "pfc", "r": -0.25, "mean": 0.298}
    case = lb(str(tmp_path / "u.npy"), "dis", 0, 1, [20, 10], [150, 76]).tables() | {"model": model}
    result = run(case, tmp_path / "run")
    assert (result.status, result.summary["product"]["phase"]) == ("converged", "hex")
    assert "The route does not reach the uniform phase" in result.summary["message"]


def test_a_target_that_grows_out_of_a_boundary_has_no_barrier(tmp_path):
    np.save(tmp_path / "u.npy", fields.chevron(12, 9, 120, 1.2))
    result = run(lb(str(tmp_path / "u.npy"), "hex", -0.2, 0.3, 15, 120), tmp_path / "run")
    assert (result.status, "grows out of its defects" in result.summary["message"]) == (
        "no_barrier",
        True,
    )


@pytest.mark.slow
def test_a_constrained_path_is_constrained_in_every_box_of_the_infinite_system(tmp_path):
    result = run(lb("dis", "hex", 0.035, 0.6, search__held=True, transition__via=[]), tmp_path)
    boxes = [summary_of(tmp_path / box["folder"]) for box in result.summary["limit"]["boxes"]]
    assert [box["pathway"]["method"] for box in boxes] == ["string"] * len(boxes)
    assert [box["case"]["search"]["start"] for box in boxes] == [None] * len(boxes)
    assert_allclose(result.barrier, 0.57126, rtol=5e-3)


def outcomes_of(result):
    tried = result.summary["route"]["tried"]
    return {(e["phase"], e.get("field"), e.get("wavenumber")): e["outcome"] for e in tried}


def test_the_name_of_the_folder_changes_nothing(tmp_path):
    case = lb("dis", "hex", 0.09, 0.9, [7, 8], [56, 64], model__ensemble="open")
    result = run(case, tmp_path / "box-large")
    assert_allclose(result.barrier, 0.8968817, rtol=1e-6)
    assert outcomes_of(result) == {
        ("hex", "u", 1): "reached",
        ("lam", "u", 1): "cannot_grow",
        ("uniform", None, None): "cannot_grow",
    }


def two_fields(symbol, local, points, target):
    local = f"0.15*u^2/2 - 1.3*u^3/6 + u^4/24 + {local}"
    sides = [8, "4*sqrt(3)"]
    return formula(["(1 - k2)^2", symbol], local, "dis", target, sides, points, fields=["u", "v"])


def test_a_second_field_that_demixes_first_is_found(tmp_path):
    result = run(two_fields("0.1*k2", "0.3*v^2/2 - v^3 + v^4/4", [128, 112], "any"), tmp_path)
    assert (legs_of(result), result.barrier) == (
        [("dis", "uniform")],
        pytest.approx(0.0085076, 1e-4),
    )


@pytest.mark.slow
def test_hexagons_on_another_fields_ring_are_a_competitor(tmp_path):
    local = "0.16*v^2/2 - 1.8*v^3/6 + v^4/24 + 0.1*u^2*v^2"
    result = run(two_fields("(1 - k2/2.25)^2", local, [96, 84], "any"), tmp_path)
    assert_allclose(result.barrier, 0.076503, rtol=1e-4)
    assert result.array("/saddle/fields/u").std() < 1e-4 < result.array("/saddle/fields/v").std()
    assert (("hex", "v", 1.5) in outcomes_of(result), outcomes_of(result)["hex", "u", 1]) == (
        True,
        "higher",
    )


def test_hexagons_in_a_stiffer_field_on_the_same_ring_are_a_competitor(tmp_path):
    local = "0.17*v^2/2 - 1.55*v^3/6 + v^4/24 + 0.1*u^2*v^2"
    result = run(two_fields("(1 - k2)^2", local, [64, 56], "any"), tmp_path / "both")
    alone = lb("dis", "hex", 0.17, 1.55, [8, "4*sqrt(3)"], [64, 56], model__ensemble="open")
    assert_allclose(result.barrier, run(alone, tmp_path / "alone").barrier, rtol=1e-4)
    assert "This is hex in v at k = 1," in result.summary["message"]


@pytest.mark.slow
def test_another_ring_is_tried_in_an_ordered_parent_and_a_potential(tmp_path):
    local = "-0.2*u^2/2 - 0.28*u^3/6 + u^4/24 + 0.16*v^2/2 - 1.8*v^3/6 + v^4/24"
    symbols, box = ["(1 - k2)^2", "(1 - k2/2.25)^2"], ([16 / 3, "8/sqrt(3)"], [64, 56])
    keys = {"fields": ["u", "v"], "potential__shape": "spot", "potential__h": 0.01}
    result = run(formula(symbols, local, "lam", "any", *box, **keys), tmp_path)
    assert_allclose(result.barrier, 0.076503, rtol=1e-2)  # as in the melt, for v feels nothing of u
    assert result.summary["route"]["legs"][0]["from"] == "lam"
    assert "not_tried" not in outcomes_of(result).values()


def test_every_uniform_minimum_is_a_competitor(tmp_path):
    """The third is the shallower one, but has the lower barrier."""
    local = "u^2/2 + 0.55*u^3 - 1.2*u^4 - 0.77*u^5 + 0.75*u^6"
    result = run(formula("k2", local, "dis", "any", 5, 80), tmp_path)
    rivals = [rival["phase"] for rival in result.summary["rivals"]]
    assert sorted(rivals) == ["uniform", "uniform-2"]
    assert legs_of(result) == [("dis", rivals[0])]


def test_a_constrained_search_stays_so_when_its_coarse_level_is_too_poor(tmp_path, monkeypatch):
    setbacks, join = [Setback(Loss.TOO_COARSE)], pathway.run
    monkeypatch.setattr(pathway, "run", lambda *given: setbacks.pop() if setbacks else join(*given))
    case = melt(domain__L=[6, "3*sqrt(3)"], domain__N=48, search__held=True, transition__via=[])
    summary = run(case, tmp_path).summary
    assert (setbacks, summary["pathway"]["method"]) == ([], "string")
    assert summary["route"]["legs"][0]["held"]


@pytest.mark.parametrize("strength", [slow(0.01), 0.2])
def test_a_dislocation_pair_on_a_guide_is_judged_against_stripes_on_that_guide(strength, tmp_path):
    np.save(tmp_path / "u.npy", fields.gliding_pair(8, 72, 2.6, 3))
    np.save(tmp_path / "h.npy", -strength * np.cos(8 * fields.mesh(8, 72)[0]) * np.ones((72, 72)))
    keys = {"potential__linear": str(tmp_path / "h.npy")}
    result = run(lb(str(tmp_path / "u.npy"), "lam", -0.9, 0, 8, 72, **keys), tmp_path / "run")
    if strength > 0.1:
        assert (result.status, "heals" in result.summary["message"]) == ("no_barrier", True)
        return
    last = result.summary["route"]["legs"][-1]
    assert (result.summary["route"]["reached"], last["product"]) == (True, "lam")
    assert load_run(result.folder / last["folder"]).array("/product/u").std(axis=1).max() < 1e-3


@pytest.mark.slow
def test_a_parent_with_defects_shares_both_its_translations_with_the_saddle(tmp_path):
    np.save(tmp_path / "u.npy", fields.gliding_pair(8, 72, 2.6, 3))
    keys = {"transition__via": [], "rate__kT": 0.005, "rate__accuracy": 1}
    case = lb(str(tmp_path / "u.npy"), "lam", -0.9, 0, 8, 72, **keys)
    rate = run(case, tmp_path / "run").summary["rate"]
    modes = [(mode["kind"], mode["shared"]) for mode in rate["zero_modes"]]
    assert (modes, rate["per"]) == ([("translation", True)] * 2, "site")
