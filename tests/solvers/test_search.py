"""Descents, climbs and paths, mostly on the paper's example of two variables."""

import numpy as np
import pytest
from models import relaxed
from numpy.testing import assert_allclose
from scipy import integrate

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.energies.example import Example
from npss_mpi.solvers.descent import Trace, descend
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.npss import Npss
from npss_mpi.solvers.penalty import PenalisedEnergy
from npss_mpi.solvers.polyline import point_at, profile
from npss_mpi.solvers.search import Goal, Origin, SearchLost, SearchState
from npss_mpi.solvers.steppers import QuasiNewton
from npss_mpi.studies.example import run_example


class Flowing(Example):
    """With what a descent asks of a system."""

    degree = None

    def flow_at(self, x):
        return np.abs(np.linalg.eigvalsh(matrix(self.hessian(x)))).max(), -np.ones(2)


def matrix(hessian):
    rows = np.empty((2, 2))
    for unit, row in zip(np.eye(2), rows, strict=True):
        hessian(unit, row)
    return rows


@pytest.mark.slow
def test_the_trace_follows_steepest_descent():
    energy, start = Flowing(), np.array([-0.35, 0.62])
    flow = integrate.solve_ivp(
        lambda _, x: -energy.at(x).gradient, (0, 60), start, rtol=1e-9, max_step=0.01
    )
    trace = Trace(start.copy(), spacing=0.01)
    descend(energy, trace, 8, 10_000)
    assert trace.finished
    assert 4 <= len(trace.frames) <= 8
    assert np.all(np.diff(trace.energies) < 0)
    for frame in trace.frames:
        assert np.linalg.norm(flow.y.T - frame, axis=1).min() < 0.01


def test_the_penalised_energy_has_the_saddle_as_its_minimum_even_for_a_poor_mode():
    energy, start, direction = Example(), np.array([-0.33, 0.64]), np.array([1.0, 0.0])
    image = np.empty(2)
    energy.hessian(start)(direction, image)
    point = minimise(
        PenalisedEnergy(energy, direction, image[0]), start, 1e-10, stride=lambda: 0.01
    )
    assert_allclose(point.x, [-0.29960752, 0.66982924], atol=1e-7)


@pytest.mark.parametrize(
    ("x", "history", "words"),
    [
        ([-1.0, 0.03], {}, "fell back"),
        ([-1.9, 0.0], {"ceiling": 1.0}, "without end"),
        ([-0.5, 0.0], {"residuals": [1e-3] * 40, "energies": [-0.43805308] * 40}, "stalled"),
        ([-0.5, 0.0], {"stage": 2, "curvatures": [0.0], "energies": [-0.43805308] * 11}, "minimum"),
    ],
)
def test_a_lost_search_says_how(x, history, words):
    energy, none = Example(), np.empty((0, 2))
    minimum = minimise(energy, np.array([-1.0, 0.0]), 1e-12)
    state = SearchState(np.array([-0.5, 0.0]), np.eye(2)[:1], none, none)
    search = Npss(
        QuasiNewton(energy, 1e-5), Origin(minimum.x, minimum.energy), Goal(1e-7, 1e-5), state, 0.05
    )
    search.check()
    search.point, search.distance = energy.at(np.array(x)), np.linalg.norm(x - minimum.x)
    vars(state).update(history)
    with pytest.raises(SearchLost, match=words):
        search.check()


def example_hessian(x, h=1e-6):
    return np.array(
        [Example().at(x + e).gradient - Example().at(x - e).gradient for e in h * np.eye(2)]
    ) / (2 * h)


def test_the_top_of_a_polyline_is_exact():
    energy, x = relaxed(landau_brazovskii(0.02, 0.6), "hex", (16, 15), (2, 2.3))
    images = [0 * x, 0.9 * x + energy.space.random(0) / 3000, 2 * x]
    found = profile(energy, images, 0.0, lambda: None)
    sampled = [energy.value(point_at(images, place)) for place in np.linspace(0, 1, 401)]
    peak = max(h for p, h in zip(found.places, found.heights, strict=True) if p < 1)
    assert 0 <= peak - max(sampled) < 1e-4 * peak
    assert_allclose(found.of_images(), [energy.value(image) for image in images])


def test_the_papers_example_renews_its_nullspace_and_reaches_its_saddle():
    search, track = run_example()
    assert search.converged
    assert_allclose(track[0, :2], [-0.99998696, 0.02936528], atol=1e-7)
    assert_allclose(search.state.x, [-0.29960752, 0.66982924], atol=1e-7)
    assert len(search.state.segments) > 1
    # That is at the first state whose curvature across the old nullspace is under ε_λ.
    across = np.linalg.eigh(example_hessian(track[0, :2]))[1][:, 1]
    curvatures = np.array([across @ example_hessian(x) @ across for x in track[:, :2]])
    assert search.state.segments[1].iteration == np.argmax(curvatures < 0.05) > 10
