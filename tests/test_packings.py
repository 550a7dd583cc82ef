"""Frank-Kasper and other phases whose cells are not given by symmetry alone."""

from functools import cache

import numpy as np
import pytest
from independent import Plain, pathway_images, stored
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import lb, make_space, npss, run_on, summary_of, tiny

from npss_mpi import load_case, phase_diagram, run
from npss_mpi.bulk.cell import UnitCell
from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.physics.scales import Scales
from npss_mpi.structure.patterns import name_pattern
from npss_mpi.structure.phases import CATALOGUE
from npss_mpi.structure.rotations import best_rotations

PHASES = {phase.name: phase for phase in CATALOGUE}


def sigma_absent(h, k, l):  # noqa: E741
    return ((h == 0) & ((k + l) % 2 == 1)) | ((k == 0) & ((h + l) % 2 == 1))


def hexagonal_absent(h, k, l):  # noqa: E741
    return (l % 2 == 1) & ((h == k) | (h == -2 * k) | (k == -2 * h))


def diamond_glides_absent(h, k, l):  # noqa: E741
    mixed = ((h + k) % 2 == 1) | ((k + l) % 2 == 1)
    return mixed | ((h * k * l == 0) & ((h + k + l) % 4 != 0))


#: τ, γ, and the waves that the space group forbids: P4₂/mnm, P6₃/mmc, Fd-3m and Fddd.
GROUPS = {
    "sigma": (0.0, 1.2, sigma_absent),
    "c14": (0.0, 1.2, hexagonal_absent),
    "hcp": (0.0, 1.2, hexagonal_absent),
    "c15": (0.0, 1.2, diamond_glides_absent),
    "fddd": (-0.1, 0.13, diamond_glides_absent),
}


@cache
def relaxed(name):
    cell = UnitCell(landau_brazovskii(*GROUPS[name][:2]), PHASES[name])
    return cell, cell.relax(resize=True)


@pytest.mark.parametrize("name", GROUPS)
def test_each_is_free_of_stress_and_has_its_space_groups_extinctions(name):
    (cell, bulk), (tau, gamma, absent) = relaxed(name), GROUPS[name]
    u = cell.space.to_grid(bulk.x)
    spectrum = np.fft.fftn(u) / u.size
    indices = np.array(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in u.shape), indexing="ij"))
    k = np.tensordot(PHASES[name].stretched(bulk.sizes).basis.T, indices, 1)
    k2, power = (k**2).sum(axis=0), np.abs(spectrum) ** 2
    local = np.mean(u * u * (tau / 2 + u * (u / 24 - gamma / 6)))
    assert bulk.name == name_pattern(cell.space, bulk.x, Scales(), CATALOGUE).phase == name
    assert_allclose(np.sum((1 - k2) ** 2 * power) / 2 + local, bulk.energy, atol=1e-8)
    stress = np.einsum("axyz,bxyz,xyz->ab", k, k, (1 - k2) * power)
    assert np.abs(stress).max() < 1e-5 * power.sum()
    forbidden = absent(*np.rint(indices).astype(int))
    assert forbidden[k2 < 2].any()
    assert np.abs(spectrum[forbidden]).max() < 1e-4 * np.abs(spectrum).max()


@pytest.mark.parametrize("name", ["sigma", "c14", "c15", "hcp"])
def test_a_grain_is_named_in_any_orientation(name):
    _, bulk = relaxed(name)
    waves, space = bulk.waves, make_space((64,) * 3, 16, engine="scipy")
    turned = PHASES[name].stretched(bulk.sizes).rotated(Rotation.random(rng=1).as_matrix())
    indices = np.rint(16 * waves.modes[:150] @ turned.basis).astype(int).T
    x = space.from_modes(indices, waves.coefficients[0, :150])
    assert name_pattern(space, x, Scales(), CATALOGUE).phase == name


def test_the_turn_that_shares_most_waves_is_found():
    ours, weights = PHASES["c14"].wavevectors, np.abs(PHASES["c14"].amplitudes)
    theirs = ours @ Rotation.random(rng=2).as_matrix().T
    overlap, turn = best_rotations(ours, weights, theirs, weights, 0.03)[0]
    assert_allclose(overlap, weights @ weights, rtol=1e-3)
    assert_allclose(np.abs(ours @ turn.T @ theirs.T).max(axis=1)[0], ours[0] @ ours[0])


def test_a_phase_by_its_sites_is_that_by_its_modes(tmp_path):
    own = {"phases.mine.cell": "sqrt(2)", "phases.mine.sites": [[0, 0, 0], [0.5, 0.5, 0.5]]}
    case = load_case(lb("dis", "bcc", 0.02, 0.6, dim=3), own)
    study = phase_diagram(case, tmp_path, {}, phases=["bcc", "mine"], quick=True)
    _, built_in, mine = study["points"][0]["phases"]
    assert_allclose(mine["energy"], built_in["energy"], atol=1e-11)
    assert_allclose(mine["edges"], built_in["edges"], rtol=1e-5)


def test_a_case_may_keep_its_own_phase_of_a_name_that_is_now_built_in(finished, tmp_path):
    own = {"phases.hcp.cell": [2, "2/sqrt(3)"], "phases.hcp.modes": [[2, 0], [1, 1], [-1, 1]]}
    case = load_case(tiny(), own | {"transition.to": "hcp", "run.until": "saddle"})
    assert_allclose(run(case, tmp_path).barrier, finished.barrier, rtol=1e-6)


def test_a_target_that_does_not_fit_the_box_nucleates(tmp_path):
    own = {"phases.wide.cell": [14, "14/sqrt(3)"], "phases.wide.modes": [[14, 0], [7, 7], [-7, 7]]}
    case = lb("dis", "hex", 0.035, 0.6, [20, 19], 150, model__ensemble="open")
    case = load_case(case, own | {"transition.to": "wide", "run.until": "certificate"})
    result = run(case, tmp_path)
    assert result.index == 1
    assert_allclose(result.barrier, 0.57126, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hex-a15", "sigma-dis"])
def test_the_built_in_transitions_are_whole_and_the_same_on_more_ranks(name, tmp_path):
    case = load_case(name, {"path.keep_images": True, "path.trace": False, "run.report": False})
    result = run(case, tmp_path / "1")
    plain, summary = Plain.of_run(result.summary), run_on(4, case, tmp_path / "more")
    top, end = plain.walk(pathway_images(result.folder))
    assert plain.has_index_one(*stored(result.folder, "/saddle/u", "/saddle/mode"), steps=300)
    assert end < 0 < 0.9999 * result.barrier < top < 1.02 * result.barrier
    assert_allclose(summary["saddle"]["barrier"], result.barrier, rtol=1e-5)
    assert summary["product"]["name"] == result.summary["product"]["name"] == name.split("-")[1]


@pytest.mark.slow
def test_their_diagram_is_the_same_on_four_ranks(tmp_path):
    def rows(ranks):
        over = "--over", "model.gamma=1.2", "--over", "model.tau=0,0.1"
        names, out = "bcc,sigma,c14,c15,hcp", tmp_path / str(ranks)
        npss("phases", "hex-bcc", "--quick", "--phases", names, *over, "--out", out, ranks=ranks)
        points = summary_of(out, "phases")["points"]
        return [row for point in points for row in point["phases"]]

    for one, four in zip(rows(1), rows(4), strict=True):
        assert (one["phase"], one["ground"]) == (four["phase"], four["ground"])
        assert_allclose(four["energy"], one["energy"], rtol=1e-7)
