from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from independent import Plain
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize
from scipy.sparse.linalg import lobpcg
from support import make_space

from npss_mpi import principal_angles
from npss_mpi.bulk.cell import scaled_seed
from npss_mpi.energies.catalogue import landau_brazovskii, lifshitz_petrich
from npss_mpi.energies.example import Example
from npss_mpi.energies.landau.bloch_blocks import FLOOR, bloch_blocks, find_classes
from npss_mpi.energies.landau.phonons import Phonons, find_bands
from npss_mpi.energies.landau.system import Landau
from npss_mpi.physics.energy import Energy
from npss_mpi.solvers.certificate import Certifier, Spectrum, SpectrumGoal
from npss_mpi.solvers.descent import Trace, descend
from npss_mpi.solvers.grid_slide import pinning_shift
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.npss import Npss
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.solvers.penalty import PenalisedEnergy
from npss_mpi.solvers.polyline import point_at, profile
from npss_mpi.solvers.probe import run_probe, start_probe
from npss_mpi.solvers.search import Goal, Origin, SearchLost, SearchState
from npss_mpi.solvers.steppers import QuasiNewton
from npss_mpi.spectral.vectors import Vectors
from npss_mpi.structure.phases import variants
from npss_mpi.studies.example import run_example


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


def relaxed(model, name, shape, lengths):
    energy = Landau(model, make_space(shape, lengths))
    phase = variants(name, len(shape))[0]
    seed = scaled_seed(energy, phase.indices(energy.space.box, 1.0), phase.amplitudes + 0j)
    energy = energy.suited_to(seed)
    return energy, minimise(energy, seed, 1e-11).x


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


@pytest.mark.parametrize(
    ("name", "shape", "lengths", "nullity"),
    [
        ("lam", (40, 36), 4, 1),
        ("hex", (80, 70), (8, 7), 2),
        ("hex", (24, 24, 24), 2 * np.sqrt(2), 2),
        ("bcc", (24, 24, 24), 2 * np.sqrt(2), 3),
        ("lq", (300, 300), 30, 3),
        ("ddqc", (300, 300), 30, 4),
    ],
)
def test_the_nullspace_holds_translations_and_phasons(name, shape, lengths, nullity):
    model = lifshitz_petrich(0.05, 1) if name in ("lq", "ddqc") else landau_brazovskii(-0.05, 0.7)
    energy, x = relaxed(model, name, shape, lengths)
    null, _ = phase_nullspace(energy, x, 1e-5)
    assert_allclose(energy.space.gram(null, null), np.eye(nullity), atol=1e-10)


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
    for phonons in (None, Phonons(space, find_bands(space, energy.theory, null, 0.2), 0.2)):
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


@pytest.mark.slow
def test_the_trace_follows_steepest_descent():
    energy, start = Example(), np.array([-0.35, 0.62])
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


@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_principal_angles_agree_with_scipy(m, n, seed):
    block = np.random.default_rng(seed).normal(size=(m + n, 12))
    expected = linalg.subspace_angles(block[:m].T, block[m:].T)[::-1]
    assert_allclose(principal_angles(block[:m], block[m:]), expected, atol=1e-8)


def test_tiny_principal_angles_keep_their_digits():
    assert_allclose(principal_angles([[1, 0, 0]], [[1, 1e-10, 0]]), [1e-10], rtol=1e-6)
