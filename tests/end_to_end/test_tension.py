"""`npss tension`: flat faces at coexistence, the Wulff shape, and the classical theory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import formula, lb, npss, slow, summary_of

from npss_mpi import InputError, load_case, sweep, tension
from npss_mpi.case.writing import to_toml
from npss_mpi.driver.launch import Job
from npss_mpi.driver.monitor import Control
from npss_mpi.io.folder import write_json
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.studies.family import Family
from npss_mpi.studies.tension import Tensions


def test_hexagons_and_their_melt(tmp_path):
    found = tension(lb("dis", "hex", 0.03, 0.6), tmp_path, {"model.tau": (0.02, 0.08)})
    assert_allclose([found["coexistence"], found["wavenumber"]], [0.0427038, 0.999130], rtol=2e-6)
    along, across, between = found["faces"]
    assert_allclose([along["normal"], across["normal"]], [[1, 0], [0.75**0.5, 0.5]], atol=1e-6)
    assert_allclose([along["tension"], across["tension"]], [0.0107066, 0.0106532], rtol=1e-4)
    assert across["tension"] < between["tension"] < along["tension"]
    case = lb(
        "dis",
        "hex",
        0.03,
        0.6,
        8,
        60,
        model__ensemble="open",
        run__until="certificate",
        search__max_iterations=1,
    )
    (point,) = sweep(case, tmp_path / "sweep", {"model.tau": [0.04]}, tension=tmp_path)["points"]
    assert_allclose(point["classical_barrier"], 1.15, rtol=0.02)
    assert "tension.png" in npss("plot", tmp_path).stdout


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "ranks"), [(2, 2), slow(3, 4)])
def test_the_wall_of_pfhubs_benchmark(dim, ranks, tmp_path):
    local = "u^2*(1 - u)^2 - d*u^3*(10 - 15*u + 6*u^2)"
    (tmp_path / "case.toml").write_text(
        to_toml(formula("k2", local, "dis", "uniform", dim=dim, d=0.04))
    )
    npss(
        "tension",
        tmp_path / "case.toml",
        "--over=model.parameters.d=-0.03:0.05",
        "--out",
        tmp_path,
        ranks=ranks,
    )
    found = summary_of(tmp_path, "tension")
    assert abs(found["coexistence"]) < 1e-9
    assert_allclose([face["tension"] for face in found["faces"]], [2**0.5 / 6], rtol=1e-5)
    row = found["classical"][-1]
    assert_allclose(row["classical_radius"], (dim - 1) * 2**0.5 / 6 / 0.05, rtol=2e-3)


@pytest.mark.slow
def test_two_ordered_phases_have_one_tension_from_either_side(tmp_path):
    there = tension(lb("lam", "hex", -0.4, 0.28), tmp_path / "there", {"model.tau": (-0.8, -0.2)})
    at = {"model.ensemble": "open", "model.mu": there["mu"]}
    back = tension(
        load_case(lb("hex", "lam", -0.4, 0.28), at), tmp_path / "back", {"model.tau": (-0.6, -0.3)}
    )
    assert_allclose(back["coexistence"], there["coexistence"], rtol=1e-5)
    assert_allclose(
        *(sorted(face["tension"] for face in found["faces"]) for found in (there, back)), rtol=5e-3
    )


@pytest.mark.slow
def test_the_faces_between_cylinders_and_spheres_settle_in_short_boxes(tmp_path):
    found = tension(lb("hex", "bcc", -0.008, 0.7, dim=3), tmp_path, {"model.tau": (-0.1, -0.008)})
    tensions = sorted(face["tension"] for face in found["faces"])
    assert_allclose(tensions, [0.0211, 0.0245, 0.0265], rtol=0.01)
    assert all(face["thickness"] < 15 * 2 * np.pi for face in found["faces"])


def test_what_has_no_tension_is_named(tmp_path):
    found = tension(lb("dis", "hex", 0.03, 0.6), tmp_path, {"model.tau": (0.01, 0.02)})
    assert (found["status"], "the driving force runs from" in found["message"]) == (
        "no_coexistence",
        True,
    )
    with pytest.raises(InputError, match="two named phases"):
        tension(lb("dis", None, 0.03, 0.6), tmp_path / "blind", {"model.tau": (0, 1)})


def test_coexistence_is_found_in_a_wide_range_and_serves_only_its_own_material(tmp_path):
    case = lb("dis", "hex", 0.03, 0.6, 8, 60)
    tensions = Tensions(
        Family(case), Job(tmp_path, Communicator(), Control()), "model.tau", (0, 100)
    )
    assert_allclose(tensions.coexistence(), 0.0427038, rtol=2e-6)
    stored = {"case": case.record(), "range": {"key": "model.tau", "ends": [0, 100]}}
    write_json(tmp_path / "tension.json", stored | {"wulff": {"volume": 1.0}})
    for settings, over in [
        ({"model.gamma": 1.3}, {"model.tau": [0.15]}),
        ({}, {"model.gamma": [0.6, 0.7]}),
    ]:
        with pytest.raises(InputError, match=r"model\.gamma is 0\.6 there"):
            sweep(load_case(case, settings), tmp_path / "sweep", over, tension=tmp_path)
