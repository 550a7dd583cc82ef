"""Minimisation."""

import numpy as np
from independent import Plain
from models import relaxed
from numpy.testing import assert_allclose
from scipy import optimize

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.solvers.minimise import minimise


def test_the_minimiser_agrees_with_scipy():
    model, shape, lengths = {"name": "lb", "tau": -0.2, "gamma": 0.5}, (16, 15), (2, 2.3)
    energy, x = relaxed(landau_brazovskii(-0.2, 0.5), "hex", shape, lengths)
    plain, start = Plain(model, lengths, shape), 0.8 * energy.space.to_grid(x)

    def both(u):
        return u.size * plain.energy(u.reshape(shape)), plain.gradient(u.reshape(shape)).ravel()

    theirs = optimize.minimize(both, start.ravel(), jac=True, method="L-BFGS-B", tol=1e-15)
    ours = minimise(energy, energy.space.from_grid(start), 1e-11)
    assert ours.residual <= 1e-11
    assert_allclose(ours.energy, theirs.fun / start.size, rtol=1e-9)


def test_the_minimiser_stays_in_a_shallow_basin():
    energy, x = relaxed(landau_brazovskii(0.05, 0.6), "bcc", (32,) * 3, np.sqrt(2))
    assert_allclose(energy.at(x).energy, 2.49019936358e-4, rtol=1e-9)


def test_newton_shifts_slide_a_pinned_field_to_the_bottom():
    energy, x = relaxed(landau_brazovskii(-0.5, 0.0), "lam", (8, 4), (1, 0.2))
    space = energy.space
    heights = [
        minimise(energy, space.shifted(x, np.array([s, 0])), 1e-12).energy for s in (0, 1 / 16)
    ]
    point = energy.at(space.shifted(x, np.array([0.03, 0])))
    for _ in range(6):
        shift = pinning_shift(energy, point, 1e-10, 1e-9)
        moved = point.x if shift is None else space.shifted(point.x, shift)
        point = minimise(energy, moved, 1e-12, budget=4)
    assert abs(heights[0] - heights[1]) > 1e-8
    assert_allclose(point.energy, min(heights), atol=1e-12)
