"""Which phase can grow, open systems, and the infinite system. Against reference values."""

import re

import numpy as np
import pytest
from independent import Plain, stored
from numpy.testing import assert_allclose
from scipy import ndimage
from support import lb, npss, run_on, slow, summary_of, tiny

from npss_mpi import Model, load_case, load_run, run
from npss_mpi.case.writing import to_toml
from npss_mpi.driver import preflight
from npss_mpi.parallel import memory
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.studies.diagrams.points import Diagram
from npss_mpi.studies.spectrum import stored_spectrum

BOX = [24, "14*sqrt(3)"], 192
OPEN = {"model__ensemble": "open"}


def warnings(summary):
    return [warning["kind"] for warning in summary["warnings"]]


@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_a_target_that_is_higher_at_zero_mean_nucleates_in_a_closed_box(ranks, tmp_path):
    summary = run_on(ranks, lb("dis", "hex", 0.035, 0.6, *BOX), tmp_path)
    target, product = summary["target"], summary["product"]
    assert target["energy"] > summary["parent"]["energy"] == summary["parent"]["mu"] == 0
    assert_allclose([target["driving_force"], target["mean"]], [9.57466e-4, 0.0532], rtol=1e-3)
    assert_allclose(summary["saddle"]["barrier"], 0.605074, atol=2e-6)
    assert (product["kind"], set(product["fractions"])) == ("coexistence", {"hex", "dis"})
    assert product["energy"] < 0
    assert "other_product" not in warnings(summary)
    assert Plain.of_run(summary).has_index_one(
        *stored(tmp_path, "/saddle/u", "/saddle/mode"), steps=500
    )


def test_the_symmetric_saddle_of_that_box_has_a_higher_index(tmp_path):
    result = run(lb("dis", "hex", 0.035, 0.6, *BOX, run__until="saddle"), tmp_path)
    assert_allclose(result.barrier, 0.605140, atol=1e-6)
    assert "a higher saddle may follow" in result.summary["message"]
    assert not Plain.of_run(result.summary).has_index_one(
        *stored(tmp_path, "/saddle/u", "/saddle/mode")
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_open_box(ranks, tmp_path):
    summary = run_on(ranks, lb("dis", "hex", 0.035, 0.6, *BOX, **OPEN), tmp_path)
    plain, (saddle, product) = Plain.of_run(summary), stored(tmp_path, "/saddle/u", "/product/u")
    assert_allclose(summary["saddle"]["barrier"], 0.571251, atol=1e-6)
    assert_allclose(plain.energy(saddle), summary["saddle"]["energy"], atol=1e-14)
    assert np.sqrt(np.mean(plain.gradient(saddle) ** 2)) < 1e-7
    assert_allclose(
        [product.mean(), summary["product"]["energy"]], [0.0532, -9.57466e-4], rtol=1e-3
    )


def test_an_ordered_parent_sets_the_chemical_potential(tmp_path):
    result = run(
        lb("lam", "hex", -0.2, 0.28, 30 / 0.999401, 256, run__until="certificate", **OPEN), tmp_path
    )
    assert_allclose(result.summary["parent"]["mu"], -0.110589296519, atol=1e-6)
    assert_allclose(result.barrier, 0.943945, atol=3e-5)  # as far as the digits of k determine it
    assert abs(result.array("/parent/u").mean()) < 1e-12 < abs(result.array("/saddle/u").mean())


def test_an_open_run_at_a_given_mu_resumes_and_has_the_dense_hessians_spectrum(tmp_path):
    case, seen = tiny(domain__L=[4, 3.4641], domain__N=[35, 30], model__mu=-0.1, **OPEN), set()

    def stop_at_each_new_task(event):
        return not event.message and event.task not in seen and not seen.add(event.task)

    while (result := run(case, tmp_path, callback=stop_at_each_new_task)).status == "interrupted":
        pass
    plain, parent = Plain.of_run(result.summary), result.array("/parent/u")
    assert (result.status, result.summary["parent"]["mu"]) == ("converged", -0.1)
    assert_allclose(plain.energy(parent), result.summary["parent"]["energy"], atol=1e-14)
    assert np.abs(plain.gradient(parent)).max() < 1e-7 < abs(parent.mean())
    found = stored_spectrum(tmp_path, "saddle", 5, Communicator())
    assert_allclose(found["energy"], result.summary["saddle"]["energy"], atol=1e-13)
    assert_allclose(
        found["eigenvalues"], plain.eigenvalues(result.array("/saddle/u"))[:5], rtol=1e-3, atol=1e-7
    )
    files = {
        "transition.from": f"{tmp_path}/states.h5:/parent/u",
        "transition.to": f"{tmp_path}/states.h5",
    }
    again = run(
        load_case(case, {**files, "model.mu": None, "run.until": "saddle"}), tmp_path / "again"
    )
    assert_allclose(
        [again.barrier, again.summary["parent"]["mu"]], [result.barrier, -0.1], rtol=1e-5
    )


@pytest.mark.parametrize(("tau", "gamma", "energy"), [(0.135, 1, None), (0.19, 1.4, -0.009996)])
def test_a_target_is_missing_only_if_its_own_cell_shows_it(tau, gamma, energy, tmp_path):
    summary = run(lb("dis", "hex", tau, gamma, *BOX, run__until="parent"), tmp_path).summary
    assert summary["target"]["energy"] == pytest.approx(energy, abs=1e-6)
    assert summary["target"]["driving_force"] > 0
    assert warnings(summary) == []


def test_a_box_that_is_too_small_names_one_that_will_do(tmp_path):
    case = lb("dis", "hex", 0.035, 0.6, [6, "4*sqrt(3)"], 48)
    result = run(case, tmp_path / "small")
    assert result.status == "box_too_small"
    lengths, points = re.search(
        r"L = \[(.*)\] with domain.N = (\d+)", result.summary["message"]
    ).groups()
    advised = load_case(case, {"domain.L": lengths.split(","), "domain.N": points})
    assert run(advised, tmp_path / "advised").status == "converged"


def test_a_pole_keeps_the_mean_fixed(tmp_path):
    model = Model.from_polynomial(lambda k2: 0.3 * (k2 + 1 / k2), [0, 0, -0.2834, 0.38, 0.25])
    tables = lb("dis", "hex", 0, 0, [12, "6*sqrt(3)"], [120, 108], run__until="saddle").tables()
    result = run(tables | {"model": {"name": "python", "ensemble": "open"}}, tmp_path, model=model)
    assert (result.status, "fixed_mean" in warnings(result.summary)) == ("converged", True)
    assert abs(result.array("/saddle/u").mean()) < 1e-14


@pytest.mark.parametrize("ranks", [1, 2])
def test_pfhubs_benchmark(ranks, tmp_path):
    summary = run_on(
        ranks, load_case("pfhub-8", {"path.trace": False, "run.report": False}), tmp_path
    )
    assert_allclose(summary["saddle"]["barrier"], 3.637964, atol=1e-6)
    assert_allclose(summary["saddle"]["nucleus"]["radius"], 5.015, atol=0.03)
    assert (summary["saddle"]["index"], summary["product"]["name"]) == (1, "uniform")
    assert_allclose(stored(tmp_path, "/product/u")[0], 1, atol=1e-5)


def test_pfhubs_barrier_approaches_the_classical_law(tmp_path):
    ratios = []
    for radius in (2.5, 5, 10):
        delta, tension = np.sqrt(2) / (6 * radius), np.sqrt(2) / 6
        local = [0, 0, 1, -2 - 10 * delta, 1 + 15 * delta, -6 * delta]
        settings = {
            "model.local": local,
            "domain.L": 8,
            "domain.N": 120,
            "run.until": "certificate",
        }
        barrier = run(
            load_case("pfhub-8", settings | {"run.report": False}), tmp_path / str(radius)
        ).barrier
        ratios.append(barrier / (np.pi * tension**2 / delta))
    gaps = 1 - np.array(ratios)
    assert 0 < gaps[-1] < 0.005
    assert_allclose(gaps[:-1] / gaps[1:], 4, rtol=0.15)  # the gap falls as the square of Δ


@pytest.mark.slow
def test_a_double_well_in_a_field_goes_from_its_higher_state_to_its_lower(tmp_path):
    model = {
        "name": "polynomial",
        "symbol": [0, 1],
        "local": [0, 0, -0.5, 0, 0.25],
        "ensemble": "open",
        "mu": 0.1,
    }
    result = run(
        load_case("pfhub-8", {"domain.N": 100, "domain.L": 7}).tables() | {"model": model}, tmp_path
    )
    low, _, high = np.sort(np.roots([1, 0, -1, -0.1]))
    assert result.status == "converged"
    assert_allclose(
        [result.array(f"/{s}/u").mean() for s in ("parent", "product")], [low, high], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("dim", "gamma", "pair", "taus", "equal", "last"),
    [
        (2, 0.6, ("dis", "hex"), (0.02, 0.05), "0.0333", "0.0427"),
        slow(2, 1, ("dis", "hex"), (0.05, 0.17), "0.0985", "0.160"),
        slow(3, 0.6, ("dis", "bcc"), (0.04, 0.055), "0.0462", "0.0525"),
        (3, 0.7, ("hex", "bcc"), (-0.08, -0.03), "-0.0443", "-0.0665"),
        (2, 0.28, ("lam", "hex"), (-0.4, -0.2), "-0.2245", None),
    ],
)
def test_phase_boundaries(dim, gamma, pair, taus, equal, last):
    case = lb(*pair, 0, gamma, dim=dim)
    diagram = Diagram(case, [name for name in pair if name != "dis"], Communicator(), None, False)
    found = list(diagram.boundaries(*(diagram.point({"model.tau": tau}) for tau in taus)))
    for kind, value, order in (("equal_energy", equal, sorted), ("nucleation", last, list)):
        places = [
            b["at"]["model.tau"]
            for b in found
            if b["kind"] == kind and order(b["phases"]) == order(pair)
        ]
        assert [f"{place:.{len(value.partition('.')[2])}f}" for place in places] == [value] * bool(
            value
        )


def test_a_diagram_gives_the_common_tangent_and_the_spinodals(tmp_path):
    (tmp_path / "case.toml").write_text(to_toml(lb("dis", "hex", 0, 1, run__report=True)))
    options = [
        "--phases",
        "hex",
        "--fixed-cell",
        "--over",
        "model.tau=-0.01,0.135",
        "--out",
        tmp_path,
    ]
    npss("phases", tmp_path / "case.toml", *options, ranks=2)
    study = summary_of(tmp_path, "phases")
    spinodals = {
        b["phases"][0]: b["at"]["model.tau"] for b in study["boundaries"] if b["kind"] == "spinodal"
    }
    assert abs(spinodals["dis"]) < 1e-6 < spinodals["hex"] < 0.135
    mixture = study["points"][1]["coexistence"]
    u, share = mixture["means"]["dis"], mixture["fractions"]["dis"]
    assert_allclose(1.135 * u - u**2 / 2 + u**3 / 6, mixture["mu"])
    assert_allclose(share * u + (1 - share) * mixture["means"]["hex"], 0, atol=1e-12)
    cell = lb(
        "dis",
        "hex",
        0.135,
        1,
        [2, "2/sqrt(3)"],
        [28, 16],
        model__mu=mixture["mu"],
        run__until="parent",
        **OPEN,
    )
    assert abs(run(cell, tmp_path / "cell").summary["target"]["energy"] - mixture["energy"]) < 1e-8
    assert "spinodal" in (tmp_path / "boundaries.csv").read_text()


@pytest.mark.slow
def test_a_sweep_follows_the_barrier_past_equal_energies(tmp_path):
    (tmp_path / "case.toml").write_text(to_toml(lb("dis", "hex", 0, 0.6, *BOX, **OPEN)))
    npss(
        "sweep",
        tmp_path / "case.toml",
        "--over",
        "model.tau=0.031,0.033,0.035,0.045",
        "--out",
        tmp_path,
        status=3,
    )
    points = summary_of(tmp_path, "sweep")["points"]
    assert [point["status"] for point in points] == 3 * ["converged"] + ["target_above_parent"]
    assert_allclose(points[2]["barrier"], 0.571251, atol=1e-6)


@pytest.mark.parametrize(
    ("parent", "tau", "gamma", "barrier", "ranks"),
    [("dis", 0.035, 0.6, 0.57126, 2), slow("lam", -0.2, 0.28, 0.9436, 1)],
)
def test_the_infinite_system(parent, tau, gamma, barrier, ranks, tmp_path):
    case = lb(parent, "hex", tau, gamma, run__report=True)
    stopped = run(
        case, tmp_path, callback=lambda event: (event.message or "").startswith("In the box of")
    )
    assert (stopped.status, len(stopped.summary["limit"]["boxes"])) == ("interrupted", 1)
    limit = run_on(ranks, case, tmp_path)["limit"]
    assert abs(limit["barrier"] - barrier) < limit["error"] < 0.005 * barrier
    assert abs(limit["barrier"] - barrier) < 2e-4
    result, largest = load_run(tmp_path), limit["boxes"][-1]
    assert (result.barrier, result.index) == (limit["barrier"], 1)
    assert list(result.array("/saddle/u").shape) == largest["N"]
    assert (tmp_path / "report.png").exists()
    assert (tmp_path / largest["folder"] / "report.png").exists()


def test_a_series_that_runs_out_of_memory_gives_what_it_has(tmp_path, monkeypatch):
    monkeypatch.setattr(preflight, "OVERHEAD", 0.0)
    monkeypatch.setattr(memory, "available_memory", lambda: 1.5e7)
    result = run(lb("dis", "hex", 0.035, 0.6, domain__accuracy=1e-4), tmp_path)
    limit = result.summary["limit"]
    assert (result.status, len(limit["boxes"])) == ("not_converged", 2)
    assert "memory" in result.summary["message"]
    assert abs(limit["barrier"] - 0.57126) < limit["error"]


def test_a_crystal_that_has_drained_its_box_is_still_known_and_measured(tmp_path):
    case = lb("dis", "hex", 0.0685, 1.0216, [6, "10/sqrt(3)"], [50, 48], transition__via=[])
    result = run(case, tmp_path)
    product, u = result.summary["product"], result.array("/product/u")
    assert product["name"] == "hex coexisting with dis"
    spots = (u == ndimage.maximum_filter(u, 5, mode="wrap")) & (u > u.max() / 2)
    assert_allclose(product["fractions"]["hex"], spots.sum() / 30, atol=0.1)  # of 30 cells
