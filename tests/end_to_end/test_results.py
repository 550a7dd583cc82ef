"""What a script or a notebook gets back: coordinates, figures, tables; and the box's own errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from support import lb, melt, npss, tiny, warnings_of

from npss_mpi import InputError, load_case, load_run, phase_diagram, run, sweep


def test_the_grid_and_a_centred_field(finished):
    x, y = finished.grid()
    assert np.broadcast(x, y).shape == (81, 72) == finished.array("/saddle/u").shape
    assert_allclose([x[1, 0], y[0, -1]], [16 * np.pi / 81, 2 * np.pi * 6.9282 * 71 / 72])
    weights = finished.centred("/saddle/envelope") ** 8
    middle = [np.sum(weights * axis) / weights.sum() for axis in (x, y)]
    assert_allclose(middle, [8 * np.pi, 6.9282 * np.pi], atol=0.7)


def test_an_oblique_grid_carries_plane_waves(tmp_path):
    result = run(
        lb("lam", None, -0.2, 0.3, 4, 32, domain__angles=60, run__until="parent"), tmp_path
    )
    (x, y), (kx, ky, size), u = (
        result.grid(),
        result.array("/parent/peaks")[0],
        result.array("/parent/u"),
    )
    assert_allclose(abs(np.mean(u * np.exp(1j * (kx * x + ky * y)))), size)


@pytest.mark.slow
def test_the_infinite_system_has_a_grid_figures_and_a_movie(tmp_path):
    case = melt(domain__L=None, domain__N=None, path__trace=True, rate__kT=0.03, rate__accuracy=1)
    result = run(case, tmp_path)
    assert np.broadcast(*result.grid()).shape == result.array("/saddle/u").shape
    assert {"report", "states", "path", "rate", "nucleus"} <= set(result.panels())
    assert result.figure("path")._repr_png_().startswith(b"\x89PNG")
    assert str(tmp_path / "plots/path.gif") in npss("plot", tmp_path, "--movie").stdout
    with Image.open(tmp_path / "plots/path.gif") as movie:
        assert movie.n_frames == len(result.array("/path/frame_arc_length")) > 3
    with pytest.raises(InputError, match="It has report, states"):
        result.figure("isosurface")


def test_no_line_is_drawn_across_a_pinned_step(tmp_path):
    result = run(melt(model__tau=0.2, domain__L=[8, "4*sqrt(3)"], path__trace=True), tmp_path)
    solid, dotted, *_ = result.figure("path").get_axes()[1].get_lines()
    assert solid.get_xdata()[-1] == dotted.get_xdata()[0] < result.array("/path/arc_length")[-1]
    assert (solid.get_linestyle(), dotted.get_linestyle()) == ("-", ":")


def test_a_run_is_shown_with_its_text_as_text(finished):
    stored = load_run(finished.folder)
    stored.summary["warnings"].append({"kind": "x", "message": "<script>"})
    shown = stored._repr_html_()
    assert f"{finished.barrier:.6g}" in shown
    assert "&lt;script&gt;" in shown


def test_a_studys_table_has_plain_rows(tmp_path):
    points = sweep(melt(), tmp_path / "sweep", {"model.tau": [0.15]})
    assert points.table[0]["barrier"] == pytest.approx(0.366218, 1e-5)
    assert "0.366218" in points._repr_html_()
    diagram = phase_diagram(
        melt(), tmp_path / "phases", {"model.tau": [0.05, 0.5]}, phases=["hex"], quick=True
    )
    rows = [
        (row["model.tau"], row["phase"], row["energy"] is None, row["ground"])
        for row in diagram.table
    ]
    assert rows == [
        (0.05, "dis", False, False),
        (0.05, "hex", False, True),
        (0.5, "dis", False, True),
        (0.5, "hex", True, False),
    ]
    assert diagram.figure().get_axes()[0].get_xlabel() == "model.tau"


def test_what_a_closed_box_adds_is_estimated(tmp_path):
    box = {"domain__L": [16, "8*sqrt(3)"], "domain__N": [128, 112], "run__until": "saddle"}
    closed, opened = (run(tiny(model__ensemble=e, **box), tmp_path / e) for e in ("closed", "open"))
    assert_allclose(
        closed.summary["saddle"]["closed_box_cost"], closed.barrier - opened.barrier, rtol=0.3
    )
    assert warnings_of(closed).keys() - warnings_of(opened).keys() == {"closed_box"}


def test_true_edges_stand_for_lengths_and_the_mistake_is_named():
    assert_allclose(load_case(melt(), {"domain.edges": ["16*pi", 40]}).domain.L, [8, 20 / np.pi])
    square = {
        "model.symbol": [(2 * np.pi) ** 4, -2 * (2 * np.pi) ** 2, 1],
        "model.local": [0, 0, 1, 0, 1],
    }
    square |= {"model.name": "polynomial", "model.tau": None, "model.gamma": None, "domain.L": 1}
    for form in ({"modes": [[1, 0], [0, 1]]}, {"sites": [[0, 0]]}):
        keys = square | {f"phases.mine.{key}": value for key, value in form.items()}
        assert load_case(melt(), keys | {"phases.mine.edges": 1}).phases["mine"].cell == [
            0.5 / np.pi
        ]
        with pytest.raises(InputError, match=r"6\.3 times as long.*write phases\.mine\.edges"):
            load_case(melt(), keys | {"phases.mine.cell": 1})
    with pytest.raises(InputError, match="Keep one"):
        load_case(melt().tables() | {"domain": {"dim": 2, "L": 8, "edges": 50, "N": 60}})
