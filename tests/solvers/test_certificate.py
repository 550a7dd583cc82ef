"""Eigenvalues, the probe and the certificate, on matrices of known spectrum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.sparse.linalg import lobpcg

from npss_mpi.physics.energy import Energy
from npss_mpi.solvers.certificate import Certifier, Spectrum, SpectrumGoal
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.probe import run_probe, start_probe
from npss_mpi.spectral.vectors import Vectors


class Quadratic(Energy):
    def __init__(self, values, seed=0):
        self.space = Vectors(len(values))
        self.axes = linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
        self.matrix = self.axes.T @ np.diag(values) @ self.axes

    def evaluate(self, x, gradient):
        gradient[:] = self.matrix @ x
        return x @ gradient / 2

    def hessian(self, x):
        return lambda v, out: np.matmul(self.matrix, v, out=out)


def test_constrained_lobpcg_agrees_with_scipy():
    energy = Quadratic(np.linspace(-1, 3, 80))
    random = np.random.default_rng(1)
    constraints, start = linalg.orth(random.normal(size=(80, 3))).T, random.normal(size=(4, 80))
    solver = Lobpcg(energy, energy.hessian(None), start, constraints, width=2)
    assert solver.converge(lambda values: np.full(4, 1e-7), 2000)
    project = np.eye(80) - constraints.T @ constraints
    theirs = lobpcg(
        project @ energy.matrix @ project,
        start.T,
        Y=constraints.T,
        largest=False,
        tol=1e-8,
        maxiter=900,
    )
    assert_allclose(solver.values, np.sort(theirs[0]), atol=1e-10)
    assert_allclose(solver.vectors @ constraints.T, 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("hidden", [0, 1, 3])
def test_the_certificate_finds_faint_negative_modes_that_its_start_lacks(hidden, seed):
    values = np.concatenate([[-0.02, 0, 0, 1e-3], [-3e-5] * hidden, np.geomspace(2e-3, 1, 150)])
    energy = Quadratic(values, seed)
    state = Spectrum(energy.axes[:4].copy())  # exact eigenvectors, so the eigensolver is content
    assert (
        Certifier(energy, None, state, SpectrumGoal(1e-5, 5000), lambda: None).certify()
        == 1 + hidden
    )
    assert_allclose(state.values, np.sort(values)[: len(state.values)], atol=1e-5)


@pytest.mark.parametrize("budget", range(1, 8))
def test_a_block_that_is_stopped_as_it_grows_has_a_value_for_each_mode_and_goes_on(budget):
    values = np.concatenate([[-0.02, 0, 0], np.geomspace(2e-3, 1, 50)])
    energy = Quadratic(values)
    state = Spectrum(energy.axes[:2].copy())  # converged at once, but short of the band's end
    assert not Certifier(energy, None, state, SpectrumGoal(1e-5, budget), lambda: None).converge()
    assert len(state.modes) == len(state.values) == len(state.residuals)
    assert Certifier(energy, None, state, SpectrumGoal(1e-5, 5000), lambda: None).certify() == 1
    assert_allclose(state.values[:3], values[:3], atol=1e-5)


def test_an_unconverged_spectrum_gives_no_index():
    energy = Quadratic(np.append(-0.1, np.geomspace(1e-4, 1, 100)))
    state = Spectrum(np.random.default_rng(0).normal(size=(3, 101)))
    assert Certifier(energy, None, state, SpectrumGoal(1e-5, 5), lambda: None).certify() is None


def test_the_probes_noise_follows_the_seed():
    energy, risks = Quadratic(np.append(-0.1, np.geomspace(1e-2, 1, 100))), []
    for seed in (0, 0, 1):
        state = Spectrum(energy.axes[:2].copy())
        assert (
            Certifier(
                energy, None, state, SpectrumGoal(1e-5, 500, seed=seed), lambda: None
            ).certify()
            == 1
        )
        risks.append(state.probe.risk)
    assert risks[0] == risks[1] != risks[2]


@pytest.mark.parametrize("lowest", [-3e-5, 3e-5])
def test_a_probe_that_is_stored_at_every_step_still_tells_the_sign(lowest):
    energy = Quadratic(np.append(lowest, np.geomspace(1e-3, 1, 200)))
    none, hessian = energy.axes[:0], energy.hessian(None)
    probe = start_probe(energy, none, 0)

    def store():
        for vector in (probe.residual, probe.direction):
            vector[:] = vector.astype(probe.stored_as)

    run_probe(energy, hessian, probe, none, np.empty(0), 1e-5, 2000, store)
    assert (probe.negative, probe.passed) == (lowest < 0, lowest > 0)
