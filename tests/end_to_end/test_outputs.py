"""The fixed files, pictures, ParaView and the small commands."""

import os
import pty
import subprocess
import sys
import tomllib

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT, TINY, environment, npss, python, summary_of, tiny
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

from npss_mpi import load_case, run
from npss_mpi.io import paraview
from npss_mpi.plots.report import draw_all


def test_the_summary_and_states_have_the_promised_content(finished):
    summary = finished.summary
    assert summary["format_version"] == 1
    assert load_case(summary["case"]) == tiny()
    assert summary["case"]["search"]["tolerance"] == 1e-7
    volume = 4 * np.pi**2 * 8 * 6.9282
    assert_allclose(
        finished.barrier, (summary["saddle"]["energy"] - summary["parent"]["energy"]) * volume
    )
    for stage in ("parent", "saddle", "certificate", "path"):
        cost = summary["cost"][stage]
        assert cost["transforms"] > 0
        assert all(cost[part] > 0 for part in ("fft", "exchange", "reductions", "arithmetic"))
        rows = [row for row in finished.history() if row["stage"] == stage]
        assert rows[-1]["transforms"] - rows[0]["transforms"] <= cost["transforms"]
        assert rows[-1]["seconds"] - rows[0]["seconds"] <= cost["seconds"] + 2e-3
    with h5py.File(finished.folder / "states.h5") as file:
        assert file.attrs["format_version"] == 1
        assert load_case(tomllib.loads(file.attrs["case"])) == tiny()
        for name in ("/parent/u", "/saddle/u", "/saddle/mode", "/product/u"):
            assert (file[name].shape, file[name].dtype) == ((81, 72), np.float64)


def test_vtk_reads_the_states_and_the_path_of_an_uneven_box(solid, tmp_path, monkeypatch):
    monkeypatch.setattr(paraview, "CHUNK", 2000)
    states, path = paraview.export(solid.folder, tmp_path)

    def read(file, name, step=0):
        reader = vtkHDFReader()
        reader.SetFileName(str(file))
        reader.SetStep(step)
        reader.Update()
        image = reader.GetOutput()
        assert image.GetDimensions() == (30, 40, 21)
        assert_allclose(
            image.GetSpacing(), 2 * np.pi * np.sqrt(2) * np.array([3 / 30, 4 / 40, 2 / 21])
        )
        return vtk_to_numpy(image.GetPointData().GetArray(name)).reshape(21, 40, 30).T, reader

    assert_array_equal(read(states, "saddle")[0], solid.array("/saddle/u"))
    arcs = solid.array("/path/frame_arc_length")
    for step, arc in enumerate(arcs):
        values, reader = read(path, "u", step)
        assert_array_equal(values, solid.array(f"/path/frames/{step:04d}"))
        assert (reader.GetNumberOfSteps(), reader.GetTimeValue()) == (len(arcs), arc)


def test_vtk_reads_a_plane(finished, tmp_path):
    npss("export", finished.folder, "--out", tmp_path)
    reader = vtkHDFReader()
    reader.SetFileName(str(tmp_path / "states.vtkhdf"))
    reader.Update()
    values = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("product"))
    assert_array_equal(values.reshape(72, 81).T, finished.array("/product/u"))


@pytest.mark.parametrize("stage", ["parent", "saddle", "path"])
def test_an_unfinished_run_can_be_plotted(stage, tmp_path):
    run(tiny(), tmp_path, callback=lambda event: event.stage == stage and not event.message)
    written = draw_all(tmp_path, tmp_path / "plots", "pdf")
    assert ("nucleus.pdf" in [path.name for path in written]) == (stage == "path")
    assert all(path.read_bytes().startswith(b"%PDF") for path in written)


def test_the_benchmark_does_the_same_work_on_any_ranks(tmp_path):
    for ranks in (1, 2):
        npss("bench", TINY, "--iterations", 8, "--out", tmp_path / f"{ranks}.json", ranks=ranks)
    one, two = summary_of(tmp_path, "1"), summary_of(tmp_path, "2")
    assert one["per_iteration"]["transforms"] == two["per_iteration"]["transforms"] == 2.5
    assert one["per_iteration"]["reduction_calls"] == two["per_iteration"]["reduction_calls"] <= 6
    assert len(two["peak_memory"]) == 2
    assert set(two["time"]) == {"seconds", "fft", "exchange", "reductions", "arithmetic", "io"}


@pytest.mark.slow
def test_weak_scaling_grows_the_box_and_feeds_the_projection(tmp_path):
    drivers, box = ROOT / "scripts/drivers", ["--set=domain.L=2*sqrt(2)", "--set=domain.N=20"]
    python(drivers / "scaling.py", "--weak", *box, "--iterations", 4, "--out", tmp_path)
    assert "| 2 | 40×20×20 |" in (tmp_path / "scaling.md").read_text()
    assert imread(tmp_path / "scaling.png").std() > 0.05
    assert (
        "| 4096 | 128×32 |" in python(drivers / "projection.py", tmp_path / "bench-1.json").stdout
    )


def test_a_terminal_gets_a_live_display(tmp_path):
    ours, theirs = pty.openpty()
    command = [
        "mpirun",
        "-n",
        "2",
        sys.executable,
        "-m",
        "npss_mpi",
        "run",
        TINY,
        "--out",
        tmp_path,
        "--set=run.until=saddle",
    ]
    job = subprocess.Popen(
        command, stdout=theirs, stdin=subprocess.DEVNULL, env=environment(TERM="xterm")
    )
    os.close(theirs)
    shown = b""
    while b"Barrier" not in shown:
        shown += os.read(ours, 65536)
    assert job.wait(60) == 0
    assert b"\x1b[2K" in shown


@pytest.mark.slow
def test_a_simulation_takes_more_ranks_than_cores_and_charges_its_network(tmp_path):
    if "Open MPI" not in npss("doctor").stdout:
        pytest.skip("the simulation starts Open MPI's mpirun")
    options = ["--simulate", "--case", TINY, "--set=run.until=parent", "--ranks=3", "--latency=10"]
    printed = python(ROOT / "scripts/drivers/scaling.py", *options, "--out", tmp_path).stdout
    result = summary_of(tmp_path, "simulated-3")
    calls = result["summary"]["cost"]["parent"]["reduction_calls"]
    assert "Simulated seconds" in printed
    assert result["summary"]["status"] == "converged"
    # Among three ranks a reduction takes two messages, and no collective takes more.
    assert 10 * calls < result["seconds"]["parent"] < result["whole"] < 30 * result["collectives"]
