"""The melt on a grid, against Leibler's formula and against contour steps."""

import numpy as np
import pytest
from independent_melt import Chains
from numpy.testing import assert_allclose
from support import chains, make_space

from npss_mpi.case.building import build_model
from npss_mpi.energies.scft import pressure
from npss_mpi.errors import Failure
from npss_mpi.spectral import laplacian, recurrence

DIBLOCK = [["A", 0.3], ["B", 0.7]]
MULTIBLOCK = [["A", 0.15], ["B", 0.4], ["A", 0.2], ["B", 0.25]]


def system_of(blocks, chi_n, edges, shape, asymmetry=1.0, **options):
    keys = {"model__blocks": blocks, "model__asymmetry": asymmetry}
    theory = build_model(chains(None, chi_n, "dis", "hex", **keys))
    return theory.system(make_space(shape, np.divide(edges, 2 * np.pi), **options))


def some_state(system, size=0.1, seed=1):
    x = system.soft_noise(seed)
    return size * x / system.space.norm(x)


def test_the_spinodal_of_a_symmetric_diblock_is_leiblers():
    theory = build_model(chains(0.5, 10, "dis", "hex"))
    assert_allclose([theory.spinodal, theory.peak**2], [10.495, 3.785], rtol=2e-4)


@pytest.mark.parametrize("index", [1, 2, 5])
def test_the_uniform_melts_hessian_is_leiblers_structure_factor(index):
    f, chi_n, x = 0.3, 12, (2 * np.pi * index / 7) ** 2
    system = system_of(DIBLOCK, chi_n, [7, 5], (16, 8))
    wave = system.space.from_modes(np.array([[index], [0]]), np.array([0.5**0.5]))
    image = np.empty_like(wave)
    system.hessian(0 * wave)(wave, image)

    def g(f):
        return 2 * (f * x + np.exp(-f * x) - 1) / x**2

    ideal = g(1) / (g(f) * g(1 - f) - (g(1) - g(f) - g(1 - f)) ** 2 / 4)
    # The unknown is the field, whose wave makes one of the density 2χN/F times as strong.
    assert_allclose(wave @ image * ideal / (2 * chi_n), ideal - 2 * chi_n, rtol=1e-6)


@pytest.mark.parametrize(
    ("blocks", "asymmetry", "edges", "shape"),
    [
        (DIBLOCK, 1.0, [7, 6], (18, 16)),
        (MULTIBLOCK, 1.5, [5, 4], (15, 17)),
        (DIBLOCK, 0.7, [4, 5, 4], (8, 10, 9)),
    ],
)
def test_energy_gradient_and_pressure_are_those_of_contour_steps(blocks, asymmetry, edges, shape):
    system = system_of(blocks, 20, edges, shape, asymmetry)
    x, grid = some_state(system), system.space.to_grid
    point = system.at(x)
    w, p = (grid(field(x)) for field in system.auxiliary_fields(True).values())
    energy, force, excess = Chains(blocks, 20, edges, shape, asymmetry, 0.002).evaluate(w, p)
    assert_allclose(point.energy, energy, atol=1e-8)
    assert_allclose(grid(point.gradient), -20 * force, atol=1e-4)
    assert_allclose(excess, 0, atol=1e-5)


@pytest.mark.parametrize("allowed", [1e-2, 3e-4, 1e-5])
def test_an_allowed_error_is_kept(allowed):
    exact, rough = (system_of(DIBLOCK, 20, [18, 18], (48, 48)) for _ in range(2))
    x = some_state(exact)
    rough.allow_error(allowed)
    ours, theirs = rough.at(x), exact.at(x)
    assert exact.space.norm(ours.gradient - theirs.gradient) < allowed
    assert abs(ours.energy - theirs.energy) < rough.accuracy.rough_energy + allowed**2


def test_a_rough_hessian_keeps_its_own_accuracy():
    system = system_of(DIBLOCK, 20, [18, 18], (48, 48))
    x, vector, rough = some_state(system), some_state(system, 1, 2), system.rough()
    images = system.space.zeros(2)
    for energy, image in zip((system, rough), images, strict=True):
        energy.hessian(x)(vector, image)
    assert 0 < system.space.norm(images[0] - images[1]) < rough.accuracy.hessian


def test_the_stress_is_the_slope_of_the_energy_against_the_box():
    system = system_of(MULTIBLOCK, 20, [5, 4], (16, 12), 1.5)
    x, sizes = some_state(system), [np.array([1 + s, 1 - s / 2]) for s in (1e-4, -1e-4)]
    modelled = np.diff([*map(system.stretching(x), sizes)])
    direct = np.diff([system.on(system.space.stretched(s)).value(x) for s in sizes])
    assert_allclose(modelled, direct, rtol=1e-4)


def test_the_energy_along_a_segment_is_interpolated_well():
    system = system_of(DIBLOCK, 20, [8, 8], (20, 20))
    a = some_state(system)
    b, places = a + some_state(system, 0.03, 2), np.array([0.2, 0.7, 1.0])
    _, found = system.along([a, b], places)
    assert_allclose(found, [system.value(a + t * (b - a)) for t in places], rtol=1e-5)


def test_without_a_compiler_the_results_are_the_same(monkeypatch):
    def gradient():
        system = system_of(DIBLOCK, 20, [7, 6], (18, 16))
        return system.at(some_state(system)).gradient

    compiled = gradient()
    for module in (laplacian, recurrence):
        monkeypatch.setattr(module, "library", lambda _: None)
    assert_allclose(gradient(), compiled, atol=1e-8)


def test_a_pressure_that_does_not_converge_gives_no_gradient(monkeypatch):
    monkeypatch.setattr(pressure, "MOST_STEPS", 2)
    system = system_of(DIBLOCK, 20, [7, 6], (18, 16))
    with pytest.raises(Failure, match="pressure field does not converge"):
        system.at(some_state(system, 0.3))
