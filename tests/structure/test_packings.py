"""The cells, names and orientations of Frank-Kasper and other large phases."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from support import make_space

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
