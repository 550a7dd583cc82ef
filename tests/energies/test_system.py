"""The Landau energy against plain NumPy, finite differences and dense Hessians."""

import numpy as np
import pytest
from independent import Plain
from numpy.testing import assert_allclose
from support import make_space

from npss_mpi.case.schema import ModelTable
from npss_mpi.energies.catalogue import build_theory, landau_brazovskii
from npss_mpi.energies.example import Example
from npss_mpi.energies.landau.model import Model
from npss_mpi.energies.landau.system import Landau
from npss_mpi.physics.energy import Energy
from npss_mpi.solvers.lobpcg import Lobpcg

MODELS = [{"name": "lb", "tau": -0.2, "gamma": 0.4}, {"name": "lp", "epsilon": 0.05, "alpha": 1}]
SHAPES = [(12, 10), (9, 11), (5, 6, 7), (6, 5, 8)]


@pytest.fixture(params=[(m, s) for m in MODELS for s in SHAPES], ids=str)
def setting(request):
    model, shape = request.param
    lengths = np.array(shape) / 3.7
    space = make_space(shape, lengths)
    u = 0.4 * np.random.default_rng(0).normal(size=shape)
    energy = Landau(build_theory(dict(ModelTable(**model))), space)
    return energy, space, Plain(model, lengths, shape), u - u.mean()


def check_differences(energy, x, v, h=1e-5):
    ahead, behind, image = energy.at(x + h * v), energy.at(x - h * v), np.empty_like(v)
    slope = energy.space.dot(energy.at(x).gradient, v)
    assert_allclose((ahead.energy - behind.energy) / (2 * h), slope, rtol=1e-6)
    energy.hessian(x)(v, image)
    assert_allclose(
        (ahead.gradient - behind.gradient) / (2 * h), image, atol=1e-7 * np.abs(image).max()
    )


def test_energy_and_gradient_match_plain_numpy(setting):
    energy, space, plain, u = setting
    point = energy.at(space.from_grid(u))
    assert_allclose([point.energy, energy.value(point.x)], plain.energy(u), rtol=1e-12)
    assert_allclose(space.to_grid(point.gradient), plain.gradient(u), atol=1e-9)


def test_gradient_and_hessian_match_finite_differences(setting):
    energy, space, _, u = setting
    check_differences(energy, space.from_grid(u), energy.noise(1) / 30)


def test_lowest_eigenvalues_match_the_dense_hessian(setting):
    energy, space, plain, u = setting
    solver = Lobpcg(energy, energy.hessian(space.from_grid(u)), [space.random(i) for i in range(6)])
    assert solver.converge(lambda values: np.where(np.arange(6) < 4, 1e-6, np.inf), 500)
    assert_allclose(solver.values[:4], plain.eigenvalues(u)[:4], atol=1e-9)


def test_the_example_matches_finite_differences():
    check_differences(Example(), np.array([-0.4, 0.6]), np.array([0.3, 0.8]))


@pytest.mark.parametrize("local", [[0.3, -0.2, 0.1, 0.5, 0.25], [0, 0, -0.1, 0.2, 0, 0.1, 0.05]])
def test_any_polynomial_matches_numpy(local):
    space, f = make_space((9, 12)), np.polynomial.Polynomial(local)
    u = np.random.default_rng(0).normal(size=(9, 12))
    u -= u.mean()
    point = Landau(Model.from_polynomial(np.zeros_like, local), space).at(space.from_grid(u))
    slope = f.deriv()(u)
    assert_allclose(point.energy, f(u).mean(), rtol=1e-13)
    assert_allclose(space.to_grid(point.gradient), slope - slope.mean(), atol=1e-12)


def test_energies_along_segments_are_those_of_the_points():
    space = make_space((12, 10))
    energy = Landau(landau_brazovskii(-0.2, 0.4), space).conserving(False).at_mu(0.3)
    images, places = [space.random(seed) / 9 for seed in range(3)], np.array([0.2, 0.7, 1])
    for ours, plain in zip(
        energy.along(images, places), Energy.along(energy, images, places), strict=True
    ):
        assert_allclose(ours, plain, rtol=1e-12)
