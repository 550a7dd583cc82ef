"""Bloch blocks, and the preconditioners that are built on them."""

from dataclasses import replace

import numpy as np
import pytest
from models import relaxed
from numpy.testing import assert_allclose
from support import make_space

from npss_mpi.energies.catalogue import landau_brazovskii, lifshitz_petrich
from npss_mpi.energies.landau.bloch_blocks import FLOOR, bloch_blocks, find_classes
from npss_mpi.energies.landau.system import Landau
from npss_mpi.physics.phonons import Phonons, find_bands
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.probe import run_probe, start_probe


@pytest.mark.parametrize("tau", [-0.3, -0.1, -0.07, -0.06, -0.03])
def test_blochs_blocks_agree_with_the_dense_hessian_to_the_eigenvalue(tau):
    space = make_space((42, 24), [3, 2 / np.sqrt(3)], engine="scipy")
    energy = Landau(landau_brazovskii(tau, 0.28), space)
    start = space.from_modes(np.array([[3], [0]]), np.array([np.sqrt(-2 * tau)]))
    x = minimise(energy, start, 1e-12).x
    hessian, matrix = energy.hessian(x), np.eye(space.size)[energy.noise(0) != 0]
    images = np.empty_like(matrix)
    for row, image in zip(matrix, images, strict=True):
        hessian(row, image)
    lowest = np.linalg.eigvalsh(images @ matrix.T)[0]
    assert (lowest < -1e-5) == (tau > -0.08)
    for band in (1e-5, 0.95 * abs(lowest) + 1e-6, 1.05 * abs(lowest) + 1e-6):
        assert energy.proves_stable(energy, x, band, lambda: None) == (lowest > -band)


@pytest.mark.parametrize(
    ("name", "shape", "lengths"),
    [
        ("lam", (48, 40), (6, 5)),
        ("hex", (80, 70), (8, 7)),
        ("hex", (32, 32, 32), 3 * np.sqrt(2)),
        ("bcc", (40, 40, 40), 4 * np.sqrt(2)),
    ],
)
def test_bloch_blocks_invert_the_hessian_within_their_ball(name, shape, lengths):
    model = landau_brazovskii(-0.05, 0.1 if name == "lam" else 0.7)
    energy, x = relaxed(model, name, shape, lengths)
    space, scale = energy.space, 0.3
    x = space.shifted(x, np.array([0.13, 0.29, 0.41])[: len(shape)])
    coupling = find_classes(space, energy.theory, x, scale)
    ball = space.multiplier(lambda k2: k2 <= coupling.radius**2)
    vector, image = energy.noise(1) * ball, np.empty(space.size)
    energy.hessian(x)(vector, image)
    image = ball * image + FLOOR * scale * vector
    replace(energy.diagonal(scale), blocks=bloch_blocks(space, coupling)).apply(image)
    assert space.norm(image - vector) < 1e-3 * space.norm(vector)


def test_a_quasicrystal_and_an_unstable_phase_get_no_bloch_blocks():
    energy, x = relaxed(lifshitz_petrich(0.05, 1), "ddqc", (300, 300), 30)
    assert find_classes(energy.space, energy.theory, x, 0.1) is None
    energy, x = relaxed(landau_brazovskii(-0.05, 0.7), "hex", (80, 70), (8, 7))
    assert bloch_blocks(energy.space, find_classes(energy.space, energy.theory, x / 9, 0.1)) is None


def test_the_phonon_preconditioner_is_positive_definite_and_saves_iterations():
    energy, x = relaxed(landau_brazovskii(-0.2, 0.28), "lam", (240, 200), 30)
    space, hessian, null = energy.space, energy.hessian(x), energy.generators(x)
    counts = []
    for phonons in (
        None,
        Phonons(space, find_bands(space, energy.theory.symbol, 0.0, 1.0, null, 0.2), 0.2),
    ):
        energy = energy.preconditioned(replace(energy.diagonal(0.2), phonons=phonons))
        probe = start_probe(energy, null[:0], 0)
        run_probe(energy, hessian, probe, null, np.zeros(1), 1e-5, 5000)
        assert probe.passed
        counts.append(probe.iteration)
    assert counts[1] < counts[0] / 4
    block = np.array([energy.soft_noise(i) for i in range(4)])
    images = block.copy()
    for image in images:
        energy.preconditioner.apply(image)
    gram = space.gram(block, images)
    assert_allclose(gram, gram.T, atol=1e-6 * gram.max())
    assert np.linalg.eigvalsh(gram)[0] > 0
