"""What any energy must do. A test class inherits `Contract`, and gives it a `theory` fixture."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import make_space

from npss_mpi.physics.capabilities import Potentials, SeparateDensity

SHAPE = (12, 10)


def dense(system, x):
    """The Hessian on the entries that may change, and those entries."""
    hessian, free = system.hessian(x), np.flatnonzero(system.noise(0))
    rows = np.eye(x.size)[free]
    for row in rows:
        hessian(row.copy(), row)
    return rows[:, free], free


class Contract:
    @pytest.fixture(params=["closed", "open"])
    def system(self, theory, request):
        space = make_space(SHAPE, np.array([2, 1.5]) / theory.wavenumber, fields=theory.fields)
        system = theory.system(space)
        return system if request.param == "closed" else system.conserving(False).at_mu(0.01)

    @staticmethod
    def state(system, seed=1):
        x = system.soft_noise(seed)
        return 0.3 * system.scales.amplitude * x / system.space.norm(x)

    @staticmethod
    def errors(system):
        """Those of the energy, the gradient and the Hessian, with round-off."""
        scales, accuracy = system.scales, system.accuracy
        return (
            accuracy.energy + 1e-13 * scales.energy,
            accuracy.gradient + 1e-12 * scales.gradient,
            accuracy.hessian + 1e-10 * scales.curvature,
        )

    def test_the_gradient_is_the_slope_of_the_energy(self, system):
        x, step = self.state(system), 1e-3 * self.state(system, 2)
        near, far = (system.value(x + n * step) - system.value(x - n * step) for n in (1, 2))
        slope = system.space.dot(system.at(x).gradient, step)
        assert_allclose((8 * near - far) / 12, slope, rtol=1e-6, atol=2 * self.errors(system)[0])

    def test_the_hessian_is_the_slope_of_the_gradient(self, system):
        x, step = self.state(system), 1e-3 * self.state(system, 2)
        image = np.empty_like(x)
        system.hessian(x)(step, image)
        change = (system.at(x + step).gradient - system.at(x - step).gradient) / 2
        allowed = 1e-5 * system.space.norm(image) + 2 * self.errors(system)[1]
        assert system.space.norm(change - image) < allowed

    def test_the_hessian_is_symmetric_within_its_accuracy(self, system):
        matrix, _ = dense(system, self.state(system))
        assert_allclose(matrix, matrix.T, rtol=0, atol=2 * self.errors(system)[2])

    def test_results_agree_within_the_accuracy_from_any_inner_state(self, system):
        x = self.state(system)
        first, elsewhere = system.at(x), system.at(2 * self.state(system, 2))
        energy_error, gradient_error, _ = self.errors(system)
        for start in (first, elsewhere):
            system.start_from(start.inner)
            again = system.at(x)
            assert abs(again.energy - first.energy) <= 2 * energy_error
            assert system.space.norm(again.gradient - first.gradient) <= 2 * gradient_error

    def test_an_evaluation_leaves_its_argument_alone(self, system):
        x, vector = self.state(system), self.state(system, 2)
        before = np.array([x, vector])
        system.hessian(system.at(x).x)(vector, np.empty_like(x))
        assert np.array_equal([x, vector], before)

    def test_a_conserved_mean_feels_no_force(self, system):
        forces = system.space.mean(system.at(self.state(system)).gradient)
        assert [force == 0 for force in forces] == system.conserved

    def test_a_shift_by_whole_cells_changes_nothing(self, system):
        space, x = system.space, self.state(system)
        shifted = space.from_grid(np.roll(space.to_grid(x), 3, axis=-1))
        assert abs(system.value(shifted) - system.value(x)) <= 2 * self.errors(system)[0]

    def test_the_inverse_structure_factor_is_the_hessian_at_zero(self, system):
        space, image = system.space, system.space.zeros()
        indices = np.array([[2], [1]])
        expected = system.theory.inverse_structure_factor(space.box.basis @ indices)[..., 0]
        for row, fields in zip(expected, np.eye(len(expected)), strict=True):
            system.hessian(space.zeros())(space.from_modes(indices, fields[:, None]), image)
            found = space.coefficients(space.parts(image), indices)[:, 0]
            assert_allclose(found, row, rtol=1e-7, atol=2 * self.errors(system)[2])

    def test_the_range_of_curvatures_bounds_a_descent(self, system):
        x = self.state(system)
        matrix, free = dense(system, x)
        rate, factors = system.flow_at(x)
        assert np.abs(np.linalg.eigvals(factors[free, None] * matrix)).max() < 2 * rate
        least, greatest = system.curvature_range(x)
        assert least <= system.mean_curvature(x) <= greatest

    def test_a_smooth_state_has_its_energy_on_a_finer_grid(self, system):
        coarse = system.space
        fine = make_space((24, 20), coarse.box.lengths, fields=coarse.fields)
        wave = np.array([[1], [0]]), np.array([0.05 * system.scales.amplitude])
        energies = [system.on(space).value(space.from_modes(*wave)) for space in (coarse, fine)]
        assert_allclose(*energies, rtol=1e-7)

    def test_the_uniform_state_is_at_rest(self, system):
        state = system.theory.uniform_states(system.ensemble)[0]
        point = system.at(system.space.uniform(state.mean))
        assert point.residual <= system.accuracy.attainable(1e-8 * system.scales.gradient)
        assert_allclose(point.energy, state.energy, atol=2 * self.errors(system)[0])

    def test_a_state_can_be_guessed_from_its_density(self, system):
        x = self.state(system)
        density = system.density_of(x)
        assert density.shape == x.shape
        if isinstance(system, SeparateDensity):
            assert system.space.dot(system.from_density(density), x) > 0

    def test_a_potential_pulls_on_the_state_and_can_be_taken_away(self, system):
        if not isinstance(system, Potentials):
            assert system.bulk() is system
            return
        x, h = self.state(system), np.zeros(SHAPE)
        h[3, 4] = 0.1
        pulled = system.with_potential(h, 0 * h)
        assert abs(pulled.value(x) - system.value(x)) > 1e-6 * system.scales.energy
        assert abs(pulled.bulk().value(x) - system.value(x)) <= 2 * self.errors(system)[0]
