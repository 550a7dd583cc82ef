"""Whole runs against values from an independent code."""

import h5py
import numpy as np
import pytest
from independent import Plain, stored
from numpy.testing import assert_allclose
from scipy.ndimage import maximum_filter1d
from support import npss, slow, summary_of

import npss_mpi
from npss_mpi.energies.landau.system import Landau
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.search import guesses, index_reduction
from npss_mpi.studies.spectrum import stored_spectrum

# parent, target, saddle, barrier, lowest eigenvalue, and the barrier of the index-2 twin
REFERENCE = {
    "hex-bcc-small": (
        -0.0105137931998,
        -0.0122566113918,
        -0.0104954492516,
        2.779913,
        -0.01440,
        2.780388,
    ),
    "lam-hex-small": (
        -0.0403706974078,
        -0.0415882127467,
        -0.0403435483604,
        0.964621,
        -0.01839,
        0.965033,
    ),
}
CERTIFY = {"run.until": "certificate", "run.report": False}


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "ranks", "hdf5"),
    [
        ("lam-hex-small", 1, "auto"),
        ("lam-hex-small", 2, "turns"),
        ("hex-bcc-small", 4, "auto"),
        slow("lam-hex-small", 3, "turns"),
        slow("lam-hex-small", 4, "auto"),
        slow("hex-bcc-small", 1, "auto"),
        slow("hex-bcc-small", 2, "auto"),
        slow("hex-bcc-small", 3, "turns"),
    ],
)
def test_small_cases_on_real_ranks(name, ranks, hdf5, tmp_path):
    options = ["--set=run.until=certificate", "--set=run.report=false", f"--set=run.hdf5={hdf5}"]
    pencils = ranks == 4 and name == "hex-bcc-small"
    done = npss(
        "run",
        name,
        "--out",
        tmp_path,
        *options,
        *["--set=run.process_grid=[2,2]"] * pencils,
        ranks=ranks,
    )
    summary, (parent, target, energy, barrier, lowest, _) = summary_of(tmp_path), REFERENCE[name]
    saddle = summary["saddle"]
    assert (summary["status"], summary["ranks"], saddle["index"]) == ("converged", ranks, 1)
    assert summary["process_grid"] == ([2, 2] if pencils else [ranks])
    assert_allclose(
        [summary["parent"]["energy"], summary["target"]["energy"]],
        [parent, target],
        atol=1e-12,
        rtol=0,
    )
    assert_allclose(saddle["energy"], energy, atol=3e-11, rtol=0)
    assert_allclose(saddle["barrier"], barrier, atol=1.5e-6, rtol=0)
    assert_allclose(saddle["eigenvalues"][0], lowest, atol=1e-5)
    assert len(saddle["soft_modes"]) >= summary["case"]["domain"]["dim"]
    assert 1e-5 < saddle["eigenvalues"][-1] < 2e-4  # a slide or an undulation: easily missed
    assert done.stdout.splitlines()[-1] == summary["message"]
    assert "\x1b" not in done.stdout
    if ranks > 1:
        together = hdf5 == "auto" and h5py.get_config().mpi
        assert ("through MPI-IO" if together else "in turn") in done.stdout

    plain, (u, mode) = Plain.of(summary["case"]), stored(tmp_path, "/saddle/u", "/saddle/mode")
    assert_allclose(plain.energy(u), saddle["energy"], atol=1e-14, rtol=0)
    assert np.sqrt(np.mean(plain.gradient(u) ** 2)) < 1e-7
    image = plain.filter(plain.symbol, mode) + plain.curvature(u) * mode
    assert np.std(image - saddle["eigenvalues"][0] * mode) < 1e-4


def keep_symmetric(patch):
    """Hold the nucleus on its first site. Round-off alone may or may not push it off."""
    sites, choose, evaluate = [], guesses.choose_site, Landau.evaluate

    def symmetrise(space, vector):
        if sites:
            centred = space.shifted(vector, -sites[0])
            centred.view(complex).imag = 0
            vector[:] = space.shifted(centred, sites[0])

    def symmetric(energy, x, gradient):
        symmetrise(energy.space, x)
        value = evaluate(energy, x, gradient)
        symmetrise(energy.space, gradient)
        return value

    patch.setattr(
        guesses, "choose_site", lambda *a: sites.append(np.array(choose(*a))) or sites[0].tolist()
    )
    patch.setattr(Landau, "evaluate", symmetric)


@pytest.mark.parametrize("name", ["lam-hex-small", slow("hex-bcc-small")])
def test_the_twin_has_index_two_and_is_left_for_the_right_saddle(name, tmp_path, monkeypatch):
    monkeypatch.setattr(index_reduction, "find_slide", lambda *_: None)
    with monkeypatch.context() as patch:
        keep_symmetric(patch)
        twin = npss_mpi.run(npss_mpi.load_case(name, {**CERTIFY, "run.until": "saddle"}), tmp_path)
    assert twin.index is None
    assert_allclose(twin.barrier, REFERENCE[name][5], atol=1.5e-6, rtol=0)
    assert stored_spectrum(tmp_path, "saddle", 2, Communicator())["index"] == 2
    assert not Plain.of(twin.summary["case"]).has_index_one(
        *stored(tmp_path, "/saddle/u", "/saddle/mode"), steps=600
    )

    run = npss_mpi.run(npss_mpi.load_case(name, CERTIFY), tmp_path)
    assert [saddle["index"] for saddle in run.summary["search"]["left"]] == [2]
    assert run.index == 1
    assert_allclose(run.barrier, REFERENCE[name][3], atol=1.5e-6, rtol=0)


def test_a_tiny_barrier_is_settled_and_not_only_within_tolerance(tmp_path):
    run = npss_mpi.run(npss_mpi.load_case("dis-hex", {**CERTIFY, "domain.N": 420}), tmp_path)
    assert run.index == 1
    assert_allclose(run.barrier, 2.7091e-4, rtol=3e-5)
    assert_allclose(run.summary["saddle"]["eigenvalues"][0], -0.001654, rtol=1e-3)


@pytest.mark.slow
def test_a_flawless_mixture_is_named_as_coexistence(tmp_path):
    run = npss_mpi.run(
        npss_mpi.load_case("lam-hex-small", {"path.trace": False, "run.report": False}), tmp_path
    )
    product = run.summary["product"]
    assert (product["phase"], product["kind"]) == ("hex", "coexistence")
    assert REFERENCE["lam-hex-small"][1] + 1e-5 < product["energy"] < -0.0413
    # The stripes that are left are the rows along which the field does not vary.
    ripple = run.array("/product/u").std(axis=1)
    striped = np.mean(maximum_filter1d(ripple, 9, mode="wrap") < ripple.max() / 2)
    assert_allclose(product["fractions"]["lam"], striped, atol=0.06)
    # Its barrier is 2.2% above the infinite system's.
    assert [warning["kind"] for warning in run.summary["warnings"]] == ["closed_box"]
