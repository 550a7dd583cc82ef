"""Sweeps, diagrams, landscapes and spectra."""

import csv
from itertools import combinations

import numpy as np
import pytest
from independent import Plain
from numpy.testing import assert_allclose
from support import TINY, npss, summary_of, tiny

import npss_mpi
from npss_mpi import load_case, load_run, run
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.studies.spectrum import stored_spectrum

PNG = b"\x89PNG"


@pytest.mark.slow
def test_a_sweep_halves_the_search_and_keeps_the_barriers(tmp_path):
    npss(
        "sweep",
        "lam-hex-small",
        "--over",
        "model.tau=-0.2:-0.164:10",
        "--set=run.until=certificate",
        "--out",
        tmp_path,
    )
    with open(tmp_path / "sweep.csv") as file:
        rows = list(csv.DictReader(file))
    settings = [
        {"model.tau": row["model.tau"], "run.until": "saddle", "run.report": False} for row in rows
    ]
    cold = [
        run(load_case("lam-hex-small", s), tmp_path / f"cold-{i}") for i, s in enumerate(settings)
    ]
    barriers = [float(row["barrier"]) for row in rows]
    assert [row["index"] for row in rows] == ["1"] * 10
    assert_allclose(barriers, [result.barrier for result in cold], rtol=1e-5)
    assert np.all(np.diff(barriers) < 0)  # toward the spinodal
    spent = sum(int(row["search_transforms"]) for row in rows)
    assert spent <= sum(result.summary["cost"]["saddle"]["transforms"] for result in cold) / 2
    assert (tmp_path / "sweep.png").read_bytes().startswith(PNG)


@pytest.mark.slow
def test_a_sweep_in_groups_marks_a_failed_point_and_resumes(finished, tmp_path):
    command = ["sweep", TINY, "--over", "model.tau=-0.19,0.3,-0.2,-0.21", "--out", tmp_path]
    command.append("--set=run.until=certificate")
    npss(*command, "--walltime", "0.01", "--groups", 2, ranks=3, status=75)
    npss(*command, "--groups", 2, ranks=2, status=3)
    points = summary_of(tmp_path, "sweep")["points"]
    assert [point["status"] for point in points] == [
        "converged",
        "phase_missing",
        "converged",
        "converged",
    ]
    assert points[1]["barrier"] is None
    assert_allclose(points[2]["barrier"], finished.barrier, rtol=1e-6)
    (tmp_path / "point-004/summary.json").write_text("broken")
    npss(*command, "--groups", 2, ranks=2, status=3, timeout=90)
    assert summary_of(tmp_path, "sweep")["points"][3]["status"] == "converged"
    assert (
        "different case" in npss(*command[:3], "model.tau=-0.2", "--out", tmp_path, status=2).stderr
    )


@pytest.mark.slow
def test_a_sweep_in_box_size_carries_the_nucleus_over(tmp_path):
    small = ["--set=domain.L=[16,13.8564]", "--set=domain.N=[128,112]"]
    npss("sweep", TINY, *small, "--over", "domain.L=16,20", "--out", tmp_path, ranks=2)
    warm = load_run(tmp_path / "point-002")
    cold = run(load_case(warm.summary["case"], {"search.start": None}), tmp_path / "cold")
    assert warm.summary["case"]["domain"]["N"] == [160, 140]
    assert_allclose(warm.barrier, cold.barrier, rtol=1e-5)
    assert warm.summary["search"]["recoveries"] == []
    assert (
        warm.summary["cost"]["saddle"]["transforms"] < cold.summary["cost"]["saddle"]["transforms"]
    )


@pytest.mark.slow
def test_a_diagram_resumes_on_other_ranks(tmp_path):
    command = [
        "phases",
        "lam-hex-small",
        "--over",
        "model.tau=-0.4:0.2:3",
        "--over",
        "model.gamma=0.1,0.8",
        "--out",
        tmp_path,
    ]
    npss(*command, "--walltime", "0.01", status=75)
    npss(*command, ranks=2)
    points = summary_of(tmp_path, "phases")["points"]
    grounds = [next(row["phase"] for row in point["phases"] if row["ground"]) for point in points]
    assert grounds == ["lam", "hex", "lam", "hex", "dis", "dis"]
    assert (tmp_path / "phases.png").read_bytes().startswith(PNG)


def likeness(a, b):
    """The best correlation of two fields, over mirror images and shifts by eighths of a cell."""
    images = (b, b[::-1], b[:, ::-1], b[::-1, ::-1])
    spectra = (np.fft.fftshift(np.fft.fft2(a) * np.fft.fft2(image).conj()) for image in images)
    best = max(np.abs(np.fft.ifft2(s, 8 * np.array(a.shape))).max() for s in spectra)
    return 64 * best / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.mark.slow
def test_a_landscape_joins_stripes_and_hexagons_and_lists_nothing_twice(tmp_path):
    command = [
        "landscape",
        TINY,
        "--set=domain.L=[4,3.4641]",
        "--set=domain.N=[36,32]",
        "--set=run.report=true",
        "--out",
        tmp_path,
    ]
    npss(*command, "--budget", 2, ranks=2)
    npss(*command, "--budget", 14)
    found = summary_of(tmp_path, "landscape")
    names = {minimum["id"]: minimum["name"] for minimum in found["minima"]}
    first, saddle, last = found["route"]["states"]
    assert (names[first], names[last]) == ("lam", "hex")
    assert next(s["index"] for s in found["saddles"] if s["id"] == saddle) == 1
    reached = sum(search["status"] == "converged" for search in found["searches"])
    assert reached > len(found["saddles"]), "no saddle was met twice, so merging went untested"
    assert {search["method"] for search in found["searches"]} == {"npss", "hisd"}
    for kind in ("minima", "saddles"):
        places = [state["field"].split("/states.h5:") for state in found[kind]]
        fields = [load_run(tmp_path / folder).array(name) for folder, name in places]
        assert likeness(fields[0], np.roll(fields[0][::-1], 3, 1)) > 0.999
        assert all(likeness(a, b) < 0.99 for a, b in combinations(fields, 2))
    assert (tmp_path / "landscape.png").read_bytes().startswith(PNG)


def test_the_spectrum_of_a_stored_state_is_the_dense_hessians(tmp_path):
    result = run(tiny(domain__L=[4, 3.4641], domain__N=[35, 30], path__trace=False), tmp_path)
    plain = Plain.of(result.summary["case"])
    npss("spectrum", tmp_path, "--out", tmp_path / "parent.json", ranks=2)
    spectra = {
        "parent": summary_of(tmp_path, "parent"),
        "product": stored_spectrum(tmp_path, "product", 7, Communicator()),
    }
    for (state, found), zeros in zip(spectra.items(), (1, 2), strict=True):
        assert (found["index"], len(found["soft_modes"])) == (0, zeros)
        assert_allclose(
            found["eigenvalues"],
            plain.eigenvalues(result.array(f"/{state}/u"))[:7],
            rtol=1e-3,
            atol=1e-7,
        )


def scripted(tau, gamma=0.28):
    return npss_mpi.Model.from_polynomial(
        lambda k2: (1 - k2) ** 2, [0, 0, tau / 2, -gamma / 6, 1 / 24]
    )


def test_a_scripts_model_gives_the_built_in_ones_studies(finished, tmp_path):
    case = tiny(run__until="certificate").tables() | {"model": {"name": "python"}}
    sweep = npss_mpi.sweep(case, tmp_path / "sweep", {"tau": [-0.2, -0.195]}, model=scripted)
    assert_allclose(sweep["points"][0]["barrier"], finished.barrier, rtol=1e-6)
    assert sweep["points"][1]["barrier"] < finished.barrier
    with pytest.raises(npss_mpi.InputError, match="different case"):
        npss_mpi.sweep(
            case, tmp_path / "sweep", {"tau": [-0.2, -0.195]}, model=lambda tau: scripted(tau, 0.3)
        )
    with pytest.raises(npss_mpi.InputError, match="does not fit"):
        npss_mpi.sweep(case, tmp_path / "other", {"epsilon": [1]}, model=scripted)

    point = tmp_path / "sweep/point-001"
    found = npss_mpi.spectrum(point, "saddle", model=scripted(-0.2), count=2)
    assert_allclose(
        found["eigenvalues"][0], finished.summary["saddle"]["eigenvalues"][0], rtol=1e-3
    )
    with pytest.raises(npss_mpi.InputError, match="not at rest"):
        npss_mpi.spectrum(point, model=scripted(-0.1))

    over = {"tau": [-0.25, -0.2]}
    diagram = npss_mpi.phase_diagram(
        case, tmp_path / "phases", over, model=scripted, fixed_cell=True
    )
    (equal,) = [b["at"]["tau"] for b in diagram["boundaries"] if b["kind"] == "equal_energy"]
    assert_allclose(equal, -0.2245, atol=5e-5)

    graph = npss_mpi.landscape(case, tmp_path / "landscape", model=scripted(-0.2), budget=1)
    assert_allclose(graph["route"]["barrier"], finished.barrier, rtol=1e-6)
