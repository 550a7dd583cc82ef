"""The free energy of self-consistent field theory on a grid.

With the exchange field w = (w_A − w_B)/2 and the pressure p = (w_A + w_B)/2, it is

    F = −ln Q[p + w, p − w] + mean(w²/χN − p),

which is least in w and greatest in p. The energy is its maximum over p. That has the stationary
points of the free energy of the density, with the same energies and the same index. Elsewhere it
lies higher, so a path's top still bounds the barrier.

The unknown is u = −w/χN, with zero mean. Wherever the field is self-consistent, that is φ_A − f.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy  # which imports interpolate on first use

from npss_mpi.arrays import Array
from npss_mpi.energies.scft.pressure import (
    ENERGY_GAIN,
    History,
    Solution,
    UniformMelt,
    contrast_response,
    solve_pressure,
)
from npss_mpi.energies.scft.surrogate import fitted_model
from npss_mpi.errors import Failure, InputError
from npss_mpi.physics.capabilities import (
    AuxiliaryFields,
    LatticeRecipes,
    PhaseToFit,
    Potentials,
    Recipe,
    StiffShortWaves,
    Surrogates,
)
from npss_mpi.physics.energy import Accuracy, Operator, Point
from npss_mpi.physics.phonons import Phonons, find_bands
from npss_mpi.physics.potential import Potential, subtract_background
from npss_mpi.physics.system import System
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.energies.scft.melt import Melt

#: The errors that are allowed, in the scales of each quantity.
GRADIENT_ERROR, ENERGY_ERROR, HESSIAN_ERROR = 2e-9, 2e-11, 1e-6
#: Single precision leaves this error in the energy, in k_BT per chain.
ROUGH_ENERGY_ERROR = 5e-7
#: A Hessian that only gives directions may be off by this many curvature scales.
ROUGH_HESSIAN_ERROR = 2e-3
#: One that only gives the range of the curvatures may be off by this many.
RANGE_ERROR = 0.05
#: An excess density changes φ_A − φ_B by up to this many times itself, as the pressure removes it.
GAIN = 1.5
#: The energies along a path may be off by this share of its height.
PATH_ERROR = 1e-5
#: The energy along a ray is sampled at these multiples of the amplitude scale, of either sign.
RAY_SAMPLES = np.array([0.25, 0.75, 1.5, 2.5])
#: Those samples' gradients may be off by this many gradient scales.
RAY_ERROR = 0.03
#: The cell is stretched by this share to see how its stress rises.
TRIAL_STRETCH = 5e-3
#: A stress is taken from fields whose gradient may be off by this many gradient scales.
STRESS_ERROR = 2e-5


@dataclass
class Memory:
    """What the copies of one system share. It only saves work."""

    history: History = field(default_factory=History)
    allowed_error: float = 0.0  # in the next gradient


class SelfConsistentField(
    System, Potentials, AuxiliaryFields, LatticeRecipes, StiffShortWaves, Surrogates
):
    theory: "Melt"

    def __init__(self, theory: "Melt", space: Space) -> None:
        super().__init__(theory, space)
        scales = self.scales
        self.accuracy = Accuracy(
            GRADIENT_ERROR * scales.gradient,
            ENERGY_ERROR * scales.energy,
            HESSIAN_ERROR * scales.curvature,
            ROUGH_ENERGY_ERROR,
        )
        self._melt = UniformMelt(space, theory.chain)
        self._memory = Memory()
        self._preference = space.zeros()  # the potential h

    def on(self, space: Space) -> System:
        other = super().on(space)
        if space.modes is not self.space.modes:
            assert self.potential is None
            return other
        return other._with(
            _memory=self._memory, _preference=self._preference, potential=self.potential
        )

    # The energy

    def _exchange(self, x: Array) -> Array:
        """Return the exchange field that the chains feel."""
        return self.space.with_mean(self._preference - self.theory.chi_n * x, 0.0)

    def _solve(self, x: Array, gradient_error: float) -> Solution:
        exchange = self._exchange(x)
        if not self.space.norm(exchange):
            return Solution(exchange, 0.0, exchange)
        history = self._memory.history
        tolerance = max(gradient_error, self.accuracy.gradient) / (GAIN * self.theory.chi_n)
        guess = history.guess(self._melt, exchange)
        solution = solve_pressure(self._melt, exchange, guess, tolerance)
        history.add(exchange, solution.pressure)
        return solution

    def allow_error(self, gradient_error: float) -> None:
        self._memory.allowed_error = gradient_error

    def free_energy(self, x: Array, gradient: Array) -> float:
        solution = self._solve(x, self._memory.allowed_error)
        self._memory.allowed_error = 0.0
        chi_n = self.theory.chi_n
        u = self.space.with_mean(x, 0.0)
        gradient[:] = chi_n * (2 * u - solution.contrast)
        return chi_n * float(u @ u) + (solution.energy if self.space.holds_origin else 0.0)

    def value(self, x: Array) -> float:
        least = self._gradient_error_for(self.accuracy.energy)
        self.allow_error(max(self._memory.allowed_error, least))
        return super().value(x)

    def _gradient_error_for(self, energy_error: float) -> float:
        """Return the error in the gradient that leaves this one in the energy."""
        return float(GAIN * self.theory.chi_n * np.sqrt(energy_error / ENERGY_GAIN))

    def along(self, images: Iterable[Array], places: Array) -> Iterator[list[float]]:
        """Yield the energies along a path, each to a share of the greatest change so far.

        On each segment they follow from the energy and the slope at its ends and its middle.
        """
        energies: list[float] = []
        allowed = self._memory.allowed_error

        def point(x: Array) -> Point:
            rise = max(energies) - energies[0] if energies else 0.0
            error = self._gradient_error_for(max(PATH_ERROR * rise, self.accuracy.energy))
            self.allow_error(max(error, allowed))
            found = self.at(x)
            energies.append(found.energy)
            return found

        start = None
        for x in images:
            if start is None:
                start = point(x)
                yield [start.energy]
                continue
            points = start, point((start.x + x) / 2), point(x)
            step = x - start.x
            known = [(p.energy, self.space.dot(p.gradient, step)) for p in points]
            curve = scipy.interpolate.KroghInterpolator(np.repeat([0, 0.5, 1], 2), np.ravel(known))
            yield curve(places).tolist()
            start = points[-1]

    def free_energy_hessian(self, x: Array) -> Operator:
        """Return the product by linear response, within the Hessian's accuracy."""
        space, chi_n, error = self.space, self.theory.chi_n, self.accuracy.hessian
        # An error in the pressure changes the Hessian by about χN times as much.
        pressure = self._solve(x, error / chi_n).pressure
        propagators = self._melt.propagators(self._exchange(x), pressure, error / (GAIN * chi_n))

        def apply(vector: Array, out: Array) -> None:
            u = space.with_mean(vector, 0.0)
            tolerance = error * space.norm(u) / (GAIN * chi_n)
            contrast = contrast_response(self._melt, propagators, -chi_n * u, tolerance)
            out[:] = chi_n * (2 * u - contrast)

        return apply

    def rough(self) -> System:
        error = ROUGH_HESSIAN_ERROR * self.scales.curvature
        return self._with(accuracy=replace(self.accuracy, hessian=error))

    # Curvatures and first guesses

    def stiffness(self) -> Array:
        return self.space.multiplier(self.theory.stiffness)

    def mean_curvature(self, x: Array) -> float:
        """Return it as Leibler's expansion roughly has it, which takes no evaluation."""
        scales = self.scales
        of_pattern = scales.curvature * (self.space.modulation(x) / scales.amplitude) ** 2 / 3
        return max(self.theory.uniform_curvature(0.0), 0.0) + of_pattern

    def curvature_range(self, x: Array) -> tuple[float, float]:
        accuracy = replace(self.accuracy, hessian=RANGE_ERROR * self.scales.curvature)
        return System.curvature_range(self._with(accuracy=accuracy), x)

    def recipe_for(self, phase: Array, null: Array, shift: float) -> Recipe | None:
        """Return the preconditioner that also lifts the phase's phonons."""
        if not len(null):
            return None
        melt = self.theory
        bands = find_bands(self.space, melt.stiffness, 0.0, melt.wavenumber, null, shift)
        return lambda system: replace(
            system.diagonal(shift), phonons=Phonons(system.space, bands, shift)
        )

    def surrogate(self, space: Space, phases: list[PhaseToFit]) -> System | None:
        model = None if self.potential else fitted_model(self.theory, space, phases)
        return model.system(space) if model else None

    def uniform_curvature(self, x: Array) -> float:
        curvatures = self.space.directional(self.theory.inverse_structure_factor)
        return -float(self.space.comm.max(-curvatures.min(initial=np.inf)))

    def ray(self, x: Array, amplitudes: Array) -> Array:
        samples = self.scales.amplitude * np.concatenate([-RAY_SAMPLES[::-1], RAY_SAMPLES])
        curvatures = {}
        for amplitude in samples:
            self.allow_error(RAY_ERROR * self.scales.curvature * abs(amplitude))
            with suppress(Failure):  # so strong a field is of no use anyhow
                curvatures[amplitude] = self.value(amplitude * x) / amplitude**2
        if len(curvatures) < 2:
            return np.full(np.shape(amplitudes), np.nan)
        spline = scipy.interpolate.CubicSpline(
            list(curvatures), list(curvatures.values()), extrapolate=False
        )
        return np.asarray(spline(amplitudes) * amplitudes**2)

    def _stretching_weights(self, x: Array, error: float) -> Array:
        """Return ∂E/∂k² for each entry of a vector."""
        pressure = self._solve(x, error).pressure
        return self._melt.propagators(self._exchange(x), pressure, keep=False).stretching_weights()

    def stretching(self, x: Array) -> Callable[[Array], float]:
        """Return a model of the energy against the box's size, with the exact stress.

        Its curvature is that of a uniform stretch, shared out among the waves by their power.
        """
        space, k2 = self.space, self._melt.k2
        error = STRESS_ERROR * self.scales.gradient
        weights = self._stretching_weights(x, error)
        larger = self.on(space.stretched(1 + TRIAL_STRETCH))
        assert isinstance(larger, SelfConsistentField)
        slope = space.dot(weights, k2)  # against ln k²
        other_slope = space.dot(larger._stretching_weights(x, error), larger._melt.k2)
        curvature = abs(other_slope - slope) / (2 * np.log1p(TRIAL_STRETCH))
        power = np.where(k2 > 0, x * x, 0.0) / space.modulation(x) ** 2

        def energy(sizes: Array) -> float:
            stretched = space.stretched(sizes).multiplier(lambda k2: k2)
            change = np.log(np.divide(stretched, k2, out=np.ones_like(k2), where=k2 > 0))
            return space.dot(weights * k2 + curvature / 2 * power * change, change)

        return energy

    # Potentials and files

    def with_potential(self, linear: Array, quadratic: Array) -> System:
        """Return it with h (φ_A − φ_B) added, less what that gives in the uniform melt."""
        space = self.space
        if not space.comm.all(not quadratic.any()):
            raise InputError(
                "A melt of chains takes only a preference h(x) for one kind of segment. Leave out "
                "potential.m and potential.quadratic."
            )
        subtract_background(linear, space)
        if space.comm.all(not linear.any()):
            return self
        potential = Potential(space, linear, quadratic, self.scales.period).heterogeneity
        return self._with(potential=potential, _preference=space.from_grid(linear))

    def without_potential(self) -> System:
        return self._with(potential=None, _preference=self.space.zeros())

    def _pressure(self, x: Array) -> Array:
        """Return the vector of p. Its mean is arbitrary, and is set to PSCF's χN/2."""
        return self.space.with_mean(self._solve(x, 0.0).pressure, self.theory.chi_n / 2)

    def auxiliary_fields(self, is_stationary: bool) -> dict[str, Callable[[Array], Array]]:
        return {"w": self._exchange, **({"p": self._pressure} if is_stationary else {})}

    def from_auxiliary(self, name: str, vector: Array) -> Array:
        assert name == "w", "the pressure does not determine a state"
        return self.space.with_mean((self._preference - vector) / self.theory.chi_n, 0.0)
