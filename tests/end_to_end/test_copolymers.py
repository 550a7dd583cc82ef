"""Melts of block copolymers, against PSCF's values and against independent code."""

import csv

import numpy as np
import pytest
from independent import pathway_images, stored
from independent_melt import Chains
from numpy.testing import assert_allclose
from support import TESTS, chains, npss, python, run_on, slow, summary_of, warnings_of

from npss_mpi import load_case, phase_diagram, run, sweep

F, CHI_N, EDGES, POINTS = 0.25, 17.9, [11.4, 13.2], [24, 28]
CASE = chains(F, CHI_N, "dis", "hex", EDGES, POINTS, model__Nbar=1e6, path__keep_images=True)


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    """A whole run, in which the melt forms its first cylinder."""
    return run(CASE, tmp_path_factory.mktemp("cylinder"))


TRIBLOCK = {"model__blocks": [["A", 0.25], ["B", 0.5], ["A", 0.25]]}


@pytest.mark.parametrize(
    ("name", "f", "chi_n", "keys", "edges", "energy"),
    [
        ("lam", 0.5, 15, {}, [3.713695], -0.32067414),
        ("lam", None, 30, TRIBLOCK, [2.822308], -1.0406279),
        ("hex", 0.3, 20, {}, [4.141763], -0.39777741),
        slow("bcc", 0.25, 20, {"dim": 3}, [4.710857], -0.135411),
        slow("gyroid", 0.4, 15, {"dim": 3}, [8.951109], -0.213182),
    ],
)
def test_a_phase_has_pscfs_cell_and_energy(name, f, chi_n, keys, edges, energy, tmp_path):
    found = phase_diagram(chains(f, chi_n, "dis", name, **keys), tmp_path, {}, phases=[name])
    _, row = found["points"][0]["phases"]
    assert_allclose(row["energy"], energy, atol=1e-5)
    assert_allclose(row["edges"][:1], edges, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_sigma_phase_has_pscfs_cell_and_energy(tmp_path):
    case = chains(0.25, 25, "dis", "sigma", dim=3, model__asymmetry=2)
    found = phase_diagram(case, tmp_path, {}, phases=["sigma"], cell_points=64)
    _, row = found["points"][0]["phases"]
    assert_allclose(row["energy"], -0.46951, atol=5e-5)  # PSCF's contour step takes off 3.4e-5
    assert_allclose(row["edges"], [22.9275, 22.9275, 12.0888], rtol=3e-4)


@pytest.mark.slow
def test_a_diagram_finds_where_the_melt_orders_into_spheres(tmp_path):
    case = chains(0.21, 20, "dis", "bcc", dim=3)
    found = phase_diagram(case, tmp_path, {"model.f": [0.208, 0.214]}, phases=["bcc"])
    (boundary,) = found["boundaries"]
    assert_allclose(boundary["at"]["model.f"], 0.2101, atol=1e-3)


def assert_confirmed(folder):
    """The saddle is at rest and of index 1, and its path is no higher and ends lower."""
    summary, melt = summary_of(folder), Chains([("A", F), ("B", 1 - F)], CHI_N, EDGES, POINTS)
    barrier = summary["saddle"]["barrier"]
    u, w, p = stored(folder, "/saddle/u", "/saddle/fields/w", "/saddle/fields/p")
    energy, force, excess = Chains(melt.blocks, CHI_N, EDGES, POINTS, step=0.005).evaluate(w, p)
    assert_allclose(energy * melt.volume, barrier, rtol=1e-4)
    assert_allclose([force, excess], 0, atol=1e-5)
    assert_allclose(u, -w / CHI_N, atol=1e-12)
    lowest, second = melt.eigenvalues(w, p)[:2]
    assert_allclose(lowest, summary["saddle"]["eigenvalues"][0], rtol=1e-2)
    assert second > -1e-3 * abs(lowest)
    images = np.array(pathway_images(folder))
    heights = melt.volume * melt.energy(
        -CHI_N * np.vstack([images, (images[1:] + images[:-1]) / 2])
    )
    assert_allclose(heights.max(), summary["pathway"]["bound"], rtol=5e-3)
    assert heights.max() < 1.02 * barrier
    assert heights[len(images) - 1] < -barrier / 4


def test_independent_code_confirms_the_saddle_its_index_and_its_path(cylinder):
    assert (cylinder.status, cylinder.index) == ("converged", 1)
    assert cylinder.summary["product"]["name"] == "hex"
    assert_confirmed(cylinder.folder)


@pytest.mark.parametrize("index", [1, slow(3)])
def test_hisd_reaches_the_same_saddle(index, cylinder, tmp_path):
    settings = {"search.method": "hisd", "search.index": index, "run.until": "certificate"}
    assert_allclose(run(load_case(CASE, settings), tmp_path).barrier, cylinder.barrier, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.ranks
def test_four_ranks_find_the_same(cylinder, tmp_path):
    summary = run_on(4, load_case(CASE, {"transition.via": []}), tmp_path)
    assert_allclose(summary["saddle"]["barrier"], cylinder.barrier, rtol=1e-5)
    assert_confirmed(tmp_path)


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.timeout(1200)
def test_cylinders_turn_into_spheres_on_two_ranks_after_a_rehearsal(tmp_path):
    done = npss("run", "scft-hex-bcc", "--out", tmp_path, ranks=2, timeout=1100)
    assert "Starting from a fitted Landau model" in done.stdout + done.stderr
    assert_allclose(summary_of(tmp_path)["saddle"]["barrier"], 0.423937, rtol=2e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [4, slow(3)])
def test_gradients_and_products_on_ranks_are_those_of_one(ranks):
    done = python("-m", "mpi4py", TESTS / "ranks/melt.py", ranks=ranks)
    assert done.stdout.count("checked") == ranks


def test_barriers_are_in_thermal_units_and_a_low_one_is_warned_of(cylinder):
    summary = cylinder.summary
    for section in (summary["saddle"], *summary["route"]["legs"], *summary["rivals"]):
        assert_allclose(section["barrier_kT"], section["barrier"] * 1e3 / 6**1.5)
    assert "for each Rg of thickness" in warnings_of(cylinder)["low_barrier"]


@pytest.mark.parametrize("kind", ["w", "c"])
def test_a_run_starts_from_the_files_that_it_wrote_for_pscf(kind, cylinder, tmp_path):
    npss("export", cylinder.folder, "--format", "pscf", "--out", tmp_path)
    keys = {"transition.from": str(tmp_path / f"product-{kind}.rf"), "transition.to": None}
    again = run(load_case(CASE, keys | {"run.until": "parent"}), tmp_path / "again")
    assert_allclose(again.array("/parent/u"), cylinder.array("/product/u"), atol=1e-4)


def test_a_melt_under_the_limit_of_its_target_is_told_where_that_lies(tmp_path):
    result = run(load_case(CASE, {"model.chiN": 12}), tmp_path)
    assert result.status == "phase_missing"
    assert "spinodal is at model.chiN = 18.17" in result.summary["message"]


def test_a_grid_that_is_too_poor_for_the_interfaces_is_named(tmp_path):
    result = run(chains(0.4, 16, "lam", None, [3.8, 2], [9, 4], run__until="parent"), tmp_path)
    assert "does not resolve the parent" in warnings_of(result)["unresolved"]


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_barrier(cylinder, tmp_path):
    steps = iter(range(10**6))
    stopped = run(
        CASE, tmp_path, callback=lambda event: event.stage == "saddle" and next(steps) > 12
    )
    assert stopped.status == "interrupted"
    assert_allclose(run(CASE, tmp_path).barrier, cylinder.barrier, rtol=1e-5)


@pytest.mark.slow
def test_a_spot_that_prefers_the_minority_lowers_the_barrier_by_its_work(cylinder, tmp_path):
    keys = {"potential.shape": "spot", "potential.h": -0.002, "run.until": "certificate"}
    result = run(load_case(CASE, keys), tmp_path)
    h, u = result.array("/potential/linear"), result.array("/saddle/u") - result.array("/parent/u")
    work = 2 * np.mean(h * u) * np.prod(EDGES)
    assert work < 0
    assert_allclose(result.barrier - cylinder.barrier, work, rtol=0.15)


@pytest.mark.slow
def test_a_sweep_gives_barriers_in_thermal_units(cylinder, tmp_path):
    sweep(load_case(CASE, {"run.until": "certificate"}), tmp_path, {"model.chiN": [CHI_N, 17.95]})
    with open(tmp_path / "sweep.csv") as file:
        first, second = (float(row["barrier_kT"]) for row in csv.DictReader(file))
    assert_allclose(first, cylinder.summary["saddle"]["barrier_kT"], rtol=1e-4)
    assert second < first


@pytest.mark.slow
def test_a_product_that_is_unstable_only_on_the_coarse_level_is_kept(tmp_path):
    box = 2 * np.pi * np.array([3.0991690748664906, 3.5786121992766646])
    result = run(
        chains(0.239, 18.523, "dis", "hex", box.tolist(), [80, 84]), tmp_path, walltime=300
    )
    assert (result.status, result.summary["product"]["name"]) == ("converged", "hex")


@pytest.mark.slow
def test_the_first_cylinder_in_the_infinite_melt_has_a_radial_solvers_barrier(tmp_path):
    result = run(chains(0.2, 23, "dis", "hex", run__until="certificate"), tmp_path)
    assert_allclose(result.summary["limit"]["barrier"], 0.0312198, rtol=1e-4)


def test_lamellae_are_slid_off_a_crest_that_only_their_shortest_waves_make(tmp_path):
    model, domain = (
        {"name": "scft", "f": 0.3527, "chiN": 15.451},
        {"L": [3.43391, 0.2], "N": [70, 4]},
    )
    tables = {"model": model, "domain": {"dim": 2, **domain}, "transition": {"from": "lam"}}
    result = run(load_case(tables, {"run.until": "parent"}), tmp_path)
    assert result.status == "converged"
    assert (
        result.summary["parent"]["zero_modes"][0]
        > -result.summary["case"]["certificate"]["zero_band"]
    )


@pytest.mark.slow
def test_a_poor_grid_is_not_taken_for_a_spinodal(tmp_path):
    def parent(f, chi_n, phase, lengths, points):
        model, domain = {"name": "scft", "f": f, "chiN": chi_n}, {"L": lengths, "N": points}
        tables = {"model": model, "domain": {"dim": 2, **domain}, "transition": {"from": phase}}
        return run(load_case(tables, {"run.until": "parent"}), tmp_path / phase).status

    assert parent(0.3923, 23.421, "hex", [3.9437127, 4.5538071], [90, 98]) == "converged"
    assert parent(0.3311, 20.809, "lam", [3.8055275, 4.3942447], [80, 96]) == "unresolved"


@pytest.mark.slow
def test_one_sweep_follows_a_dislocation_pair_under_a_guide_until_it_heals(tmp_path):
    guide = {"shape": "formula", "formula": "-cos(2*pi*x/3.86)", "h": 0}
    case = load_case("scft-dislocation", {f"potential.{key}": v for key, v in guide.items()})
    *held, healed = sweep(case, tmp_path, {"potential.h": [0.002, 0.004, 0.03]})["points"]
    assert healed["status"] == "no_barrier"
    for point in held:
        assert (point["index"], point["dislocations"], point["reached"]) == (1, 2, True)
        assert "grid_error" in point["warnings"]
    assert 0 < held[1]["barrier"] < held[0]["barrier"]


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_a_wide_pair_of_dislocations_leaves_by_a_route_of_several_legs(tmp_path):
    wider = {"domain.edges": [30.88, 16], "domain.N": [108, 54], "defect.separation": [3, 0]}
    result = run(load_case("scft-dislocation", wider), tmp_path)
    route = result.summary["route"]
    barriers = [leg["barrier"] for leg in route["legs"]]
    assert route["reached"]
    assert len(barriers) > 1
    assert barriers == sorted(barriers, reverse=True)  # they attract more as they come nearer
    last = summary_of(tmp_path / route["legs"][-1]["folder"])
    assert_allclose(last["product"]["energy"], result.summary["target"]["energy"], rtol=1e-7)
