"""Energies that the package does not have, each to a certified saddle and a whole path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft
from support import lb, make_space, scripted

from npss_mpi import Model, run
from npss_mpi.energies.landau.terms import Term

TAU, GAMMA, SIDES, POINTS = 0.15, 1.3, [4, 8 / 3**0.5], [30, 32]
CASE = scripted(lb("dis", "hex", 0, 1, SIDES, POINTS, model__ensemble="open"))
PLAIN = Model.from_polynomial(lambda k2: (1 - k2) ** 2, [0, 0, TAU / 2, -GAMMA / 6, 1 / 24])
K = np.meshgrid(*map(fft.fftfreq, POINTS, np.divide(SIDES, POINTS)), indexing="ij")
K2, VOLUME = K[0] ** 2 + K[1] ** 2, 4 * np.pi**2 * np.prod(SIDES)


def filtered(factors, u):
    return fft.ifft2(factors * fft.fft2(u)).real


def assert_is_the_saddle(result, energy, gradient, state):
    """By the test's own energy, and its dense Hessian from differences."""
    assert (result.status, result.index, result.summary["product"]["phase"]) == (
        "converged",
        1,
        "hex",
    )
    assert_allclose(energy(state) * VOLUME, result.barrier, rtol=1e-8)
    assert np.std(gradient(state)) < 2e-7
    steps = 1e-5 * np.eye(state.size).reshape(-1, *state.shape)
    hessian = np.array([(gradient(state + h) - gradient(state - h)).ravel() / 2e-5 for h in steps])
    values = np.linalg.eigvalsh(hessian)
    assert values[0] < -1e-5 < values[1]
    assert_allclose(values[0], result.summary["saddle"]["eigenvalues"][0], rtol=1e-3)
    assert result.summary["pathway"]["bound"] < 1.02 * result.barrier


def test_two_fields(tmp_path):
    """A solute c that is drawn to where the pattern u is strong."""
    g = 0.08

    def df(v):
        return np.array([PLAIN.df(v[0]) - 2 * g * v[0] * v[1], v[1] / 2 - g * v[0] ** 2])

    model = Model(
        lambda k2: np.array([[PLAIN.symbol(k2), 0 * k2], [0 * k2, 2 * k2]]),
        lambda v: PLAIN.f(v[0]) + v[1] ** 2 / 4 - g * v[1] * v[0] ** 2,
        df,
        lambda v: np.array(
            [[PLAIN.d2f(v[0]) - 2 * g * v[1], -2 * g * v[0]], [-2 * g * v[0], 0.5 + 0 * v[0]]]
        ),
        fields=("u", "c"),
    )
    result, symbols = run(CASE, tmp_path, model=model), np.array([(1 - K2) ** 2, 2 * K2])
    assert_is_the_saddle(
        result,
        lambda v: np.mean((v * filtered(symbols, v)).sum(axis=0) / 2 + model.f(v)),
        lambda v: filtered(symbols, v) + df(v),
        np.array([result.array("/saddle/u"), result.array("/saddle/fields/c")]),
    )


class Smeared(Term):
    """¼ u² W(−Δ) u², with W(0) = 0: a repulsion between the pattern's amplitudes."""

    degree = 4

    @staticmethod
    def kernel(k2):
        return 0.05 * (1 - np.exp(-k2))

    def smear(self, space, values):
        return space.to_grid(space.multiplier(self.kernel) * space.from_grid(values))

    def evaluate(self, space, x, gradient):
        u = space.to_grid(x)
        gradient += space.from_grid(u * (smeared := self.smear(space, u * u)))
        return np.sum(u * u * smeared) / 4 / space.box.points

    def hessian(self, space, x):
        smeared = self.smear(space, (u := space.to_grid(x)) ** 2)

        def add(vector, out):
            v = space.to_grid(vector)
            out += space.from_grid(v * smeared + 2 * u * self.smear(space, u * v))

        return add


def test_a_term_that_is_neither_quadratic_nor_local(tmp_path):
    model = Model(PLAIN.symbol, PLAIN.f, PLAIN.df, PLAIN.d2f, terms=(Smeared(),))
    result, kernel = run(CASE, tmp_path, model=model), Smeared.kernel(K2)
    assert_is_the_saddle(
        result,
        lambda u: np.mean(
            u * filtered((1 - K2) ** 2, u) / 2 + PLAIN.f(u) + u * u * filtered(kernel, u * u) / 4
        ),
        lambda u: filtered((1 - K2) ** 2, u) + PLAIN.df(u) + u * filtered(kernel, u * u),
        result.array("/saddle/u"),
    )


@pytest.mark.parametrize("engine", ["fftw", "scipy"])
def test_an_energy_in_single_precision(engine):
    u, found = np.random.default_rng(0).normal(size=(12, 10, 8)), []
    for precision in (np.float64, np.float32):
        space = make_space(u.shape, 2, precision=precision, engine=engine)
        system, x, image = PLAIN.system(space), space.from_grid(u), space.zeros()
        system.hessian(x)(x, image)
        found.append(np.append(system.at(x).gradient, image))
    assert found[1].dtype == np.float32
    assert_allclose(*found, atol=1e-6 * np.abs(found[0]).max())
