"""The pressure field p, which keeps the melt incompressible.

With the fields w_A = p + w and w_B = p − w, the free energy −ln Q − mean(p) is greatest in p where
φ_A + φ_B = 1. That maximum is found by Newton's method, from a guess that earlier solutions
give. Its steps need the density's linear response only to a few digits, which a short series gives.
"""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.energies.scft.chain import A, B, Chain
from npss_mpi.energies.scft.propagators import Propagators, Workspace
from npss_mpi.errors import Failure
from npss_mpi.spectral.space import Space

#: The most steps of Newton's method, and of conjugate gradients within each.
MOST_STEPS = 60
#: Newton's step leaves this share of an excess density. Under the second number, the share falls
#: with the excess itself.
FORCING, LINEAR = 0.1, 0.1
#: A step that would come within this many tolerances goes all the way.
WITHIN_REACH = 10
#: A step δp changes the density by under this many times δp², beyond its linear response.
SECOND_ORDER = 0.25
#: The last step is at most this many tolerances long, which bounds the energy's error.
ENERGY_GAIN = 2000
#: A step has failed if the free energy falls by more than this, unless it halves the excess.
NOISE = 1e-10
#: A step changes the pressure nowhere by more than this, in k_BT per chain.
LONGEST_STEP = 5.0
#: A guess is dropped if it leaves this excess density. It has trapped the chains in a narrow well,
#: from which Newton's method would take very long to free them.
WILD = 0.5
#: This many solutions are kept, which is enough for the images of a string.
KEPT = 32
#: A guess combines the nearest few. Their differences are trusted to this share.
COMBINED, TRUSTED = 6, 0.01
#: A response is never computed to a greater relative error than this.
ROUGHEST = 0.01
#: Rough propagators are tried from a tolerance between these two on, as their last error suggests.
ROUGH_FROM, MOST_ROUGH_ERROR = 1e-5, 1e-3
#: They are used only on so many points, over which their rounding averages out.
ROUGH_POINTS = 2000


@dataclass
class Solution:
    """The melt in an exchange field, as far as the pressure has been solved for."""

    pressure: Array
    energy: float  # −ln Q
    contrast: Array  # φ_A − φ_B, less its mean


class UniformMelt:
    """A chain on a space, and the uniform melt's response to each of that space's waves."""

    def __init__(self, space: Space, chain: Chain) -> None:
        self.space = space
        self.chain = chain
        self._workspace = Workspace(space)
        can_be_rough = space.box.points >= ROUGH_POINTS and space.cutoff is None
        self._rough_error = ROUGH_FROM if can_be_rough else np.inf  # as it last was
        self.k2 = space.multiplier(lambda k2: k2)
        #: The pressure that removes a unit of excess density.
        self.modulus = space.multiplier(lambda k2: 1 / chain.compressibility(k2))
        #: The contrast that it removes with it.
        self.coupling = space.multiplier(chain.coupling)

    def fields(self, exchange: Array, pressure: Array) -> Array:
        """Return w_A and w_B on the grid."""
        w, p = self.space.to_grid(exchange), self.space.to_grid(pressure)
        return np.array([p + w, p - w])

    def greatest(self, vector: Array, floor: float) -> float:
        """Return the field's greatest size, or a bound on it if that is under the `floor`."""
        bound = float(np.sqrt(2) * self.space.comm.sum(np.abs(vector).sum()))
        if bound <= floor:
            return bound
        return float(self.space.comm.max(np.abs(self.space.to_grid(vector)).max(initial=0.0)))

    def propagators(
        self, exchange: Array, pressure: Array, error: float = 0.0, keep: bool = True
    ) -> Propagators:
        """Return the cheapest propagators whose densities are off by no more than the `error`."""
        fields = self.fields(exchange, pressure)
        if error > self._rough_error:
            rough = Propagators(self._workspace, self.chain, fields, keep, rough=True)
            self._rough_error = max(min(rough.error, MOST_ROUGH_ERROR), ROUGH_FROM)
            if error > rough.error:
                return rough
        return Propagators(self._workspace, self.chain, fields, keep)

    def excess_and_contrast(self, densities: Array) -> tuple[Array, Array]:
        """Return the vectors of φ_A + φ_B and of φ_A − φ_B, without their means."""
        space = self.space
        total = space.from_grid(densities[A] + densities[B])
        contrast = space.from_grid(densities[A] - densities[B])
        return space.with_mean(total, 0.0), space.with_mean(contrast, 0.0)


class History:
    """Earlier solutions, from which the pressure in a new exchange field is guessed."""

    def __init__(self) -> None:
        self._exchanges: list[Array] = []
        self._pressures: list[Array] = []

    def add(self, exchange: Array, pressure: Array) -> None:
        self._exchanges = [*self._exchanges[1 - KEPT :], exchange]
        self._pressures = [*self._pressures[1 - KEPT :], pressure]

    def guess(self, melt: UniformMelt, exchange: Array) -> Array:
        """Return the pressure that is linear between the nearest solutions.

        What they cannot span is left to the uniform melt's response, and so is all if the uniform
        melt itself is nearest.
        """
        space = melt.space
        exchanges = [*self._exchanges[::-1], space.zeros()]
        pressures = [*self._pressures[::-1], space.zeros()]
        squares = space.comm.sum([np.square(known - exchange).sum() for known in exchanges])
        nearest, *others = np.argsort(squares, kind="stable")[:COMBINED]
        rest = exchange - exchanges[nearest]
        pressure = pressures[nearest].copy()
        if others and squares[nearest]:
            steps = np.array([exchanges[i] - exchanges[nearest] for i in others])
            # A far solution says little of the slope here, and a very near one only its own error.
            doubts = TRUSTED * (squares[others] * TRUSTED + squares[nearest])
            doubts += squares[others] ** 2 / max(squares[-1], squares[others].max())
            gram, along = space.gram(steps, steps), space.gram(steps, rest)
            weights = space.comm.decide(lambda: np.linalg.solve(gram + np.diag(doubts), along))
            rest -= weights @ steps
            pressure += weights @ np.array([pressures[i] - pressures[nearest] for i in others])
        return np.asarray(pressure - melt.coupling * rest)


def _response(
    melt: UniformMelt, propagators: Propagators, exchange: Array, pressure: Array, error: float
) -> tuple[Array, Array]:
    """Return the excess density and the contrast that these changes of the fields cause."""
    densities = propagators.response(melt.fields(exchange, pressure), min(error, ROUGHEST))
    return melt.excess_and_contrast(densities)


@dataclass
class Relief:
    """A change of the pressure, and what it does to first order."""

    pressure: Array
    contrast: Array  # its change
    left: float  # of the excess density, as a root mean square


def _relieve(
    melt: UniformMelt,
    propagators: Propagators,
    excess: Array,
    tolerance: float,
    longest: float = np.inf,
) -> Relief:
    """Return the pressure that removes an `excess` density, by conjugate gradients.

    As the steps shrink, ever shorter series are exact enough, and the uniform melt's response
    serves for what is left under the `tolerance`. As in Steihaug's method, they end early once the
    pressure is `longest` somewhere, or the free energy is not concave.
    """
    space = melt.space
    excess = excess.copy()
    pressure, contrast, direction, image = space.zeros(4)
    curvature = 1.0
    for _ in range(MOST_STEPS):
        size = space.norm(excess)
        step = melt.modulus * excess
        if size <= tolerance or melt.greatest(pressure, longest) > longest:
            break
        direction = step + space.dot(step, image) / curvature * direction
        error = tolerance / (2 * size)
        image, its_contrast = _response(melt, propagators, space.zeros(), direction, error)
        curvature = -space.dot(direction, image)
        if not curvature > 0:
            break
        length = space.dot(direction, excess) / curvature
        pressure += length * direction
        contrast += length * its_contrast
        excess += length * image
    if size > tolerance and space.norm(pressure):
        return Relief(pressure, contrast, size)
    return Relief(pressure + step, contrast - melt.coupling * excess, size)


def _not_converged(excess: float) -> Failure:
    return Failure(
        "not_converged",
        f"The pressure field does not converge: the melt's density is still off by {excess:.1e}, "
        "and so the free energy has no gradient here. That happens where the grid is too poor for "
        "the interfaces, or a field is very strong.",
        "Use a larger domain.N.",
    )


def solve_pressure(melt: UniformMelt, exchange: Array, guess: Array, tolerance: float) -> Solution:
    """Return the solution, with an excess density whose root mean square is under `tolerance`.

    Newton's last step is not followed by an evaluation, if what it leaves is bounded by that. The
    energy is then off by under ENERGY_GAIN times the tolerance's square.
    """
    space = melt.space
    start, step = guess, space.zeros()
    highest = -np.inf
    size = np.inf
    for _ in range(MOST_STEPS):
        propagators = melt.propagators(exchange, start + step, tolerance)
        energy = -propagators.log_partition
        excess, contrast = melt.excess_and_contrast(propagators.densities)
        if start is guess and not space.norm(excess) < WILD:
            start = -melt.coupling * exchange  # the uniform melt's
            continue
        has_gained = energy > highest - NOISE or space.norm(excess) < size / 2
        if not (has_gained and np.isfinite(energy)):  # the step was too long
            if highest == -np.inf:
                break
            step /= 2
            continue
        start, highest, size = start + step, energy, space.norm(excess)
        wanted = FORCING * size * min(size / LINEAR, 1.0)
        wanted = tolerance if wanted < WITHIN_REACH * tolerance else wanted
        relief = _relieve(melt, propagators, excess, wanted, LONGEST_STEP)
        del propagators  # to make room
        step = relief.pressure
        left = SECOND_ORDER * np.sqrt(space.average(lambda p, _: np.sum(p**4), step))
        if max(left, relief.left) <= tolerance and space.norm(step) <= ENERGY_GAIN * tolerance:
            energy += space.dot(excess, step) / 2
            return Solution(start + step, energy, contrast + relief.contrast)
        step *= LONGEST_STEP / max(melt.greatest(step, LONGEST_STEP), LONGEST_STEP)
    raise _not_converged(size)


def contrast_response(
    melt: UniformMelt, propagators: Propagators, change: Array, tolerance: float
) -> Array:
    """Return how φ_A − φ_B follows a `change` of the exchange field, as the pressure adapts."""
    size = melt.space.norm(change)
    if not size:
        return melt.space.zeros()
    pressure = -melt.coupling * change
    excess, contrast = _response(melt, propagators, change, pressure, tolerance / size)
    relief = _relieve(melt, propagators, excess, tolerance)
    if relief.left > tolerance:
        raise _not_converged(relief.left)
    return np.asarray(contrast + relief.contrast)
