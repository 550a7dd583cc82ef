"""A Landau model discretised by the Fourier pseudo-spectral method, as in the paper's section 2."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.energies.landau import bloch, bloch_blocks, bloch_bound
from npss_mpi.energies.landau.kinks import find_kink
from npss_mpi.energies.landau.polynomial import Polynomial
from npss_mpi.energies.landau.short_waves import Moments, short_waves
from npss_mpi.physics import phonons
from npss_mpi.physics.capabilities import (
    BlochAnalysis,
    Dynamics,
    LatticeRecipes,
    LimitedDomain,
    Potentials,
    Recipe,
    ShortWaves,
    StiffShortWaves,
)
from npss_mpi.physics.energy import Operator
from npss_mpi.physics.mode_matrices import diagonal_matrices, matrix_function
from npss_mpi.physics.potential import Potential, subtract_background
from npss_mpi.physics.preconditioner import FourierPreconditioner
from npss_mpi.physics.system import System
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.energies.landau.model import Model

#: With several fields, the energy along a ray is estimated from this many points of each rank.
SAMPLE = 2000
#: Single precision halves the traffic to memory and to other ranks, but hardly speeds up a
#: transform. So it pays only from this many grid points on, where vectors outgrow the cache.
ROUNDED_FROM = 500_000
#: A Hessian product is off by under this many rounding units of its greatest local term.
ROUNDING_UNITS = 8
#: A kink is sought this many amplitude scales beyond a state's values, so one at their end counts.
KINK_MARGIN = 1e-6


def _symbol_on(space: Space, model: "Model") -> Array:
    """Return D as a factor for each entry of a vector, or as mode matrices if it couples fields."""
    count = len(space.fields)
    with np.errstate(all="ignore"):
        if model.directional:
            symbol = space.directional(model.directional)
        else:
            symbol = space.multiplier(model.symbol)
        symbol = symbol.reshape(count, count, -1)
        if space.holds_origin:  # a pole at k = 0 acts only on a mean that is conserved
            is_finite = np.logical_not(model.always_conserved)
            at_origin = model.symbol(np.zeros(1)).reshape(count, count)
            symbol[..., :2] = np.where(np.outer(is_finite, is_finite), at_origin, 0)[..., None]
    if count > 1 and not space.comm.all(not symbol[~np.eye(count, dtype=bool)].any()):
        return symbol
    return np.asarray(np.einsum("aak->ak", symbol).ravel())


class Landau(
    System, Potentials, Dynamics, LatticeRecipes, BlochAnalysis, StiffShortWaves, LimitedDomain
):
    """A Landau model on a grid.

    The gradient of ½ u D u + f(u) is D û + F f′(u), and its Hessian is D + F f″(u) F⁻¹, where F is
    the Fourier transform. Short cuts that rest on this form are taken only if there is no further
    term.
    """

    theory: "Model"

    def __init__(self, model: "Model", space: Space) -> None:
        super().__init__(model, space)
        self._term: Potential | None = None
        self._several = bool(space.fields[1:])
        self._is_plain = model.is_isotropic and not (self._several or model.terms)
        self._symbol = _symbol_on(space, model)
        self._weights = model.mixing[0]  # of the user's first field, which a potential acts on
        self._stiffness: list[Array] = []  # the mode matrices, once they are asked for

    def on(self, space: Space) -> System:
        shared = {key: vars(self)[key] for key in ("mu", "_conserved", "_term")}
        return Landau(self.theory, space)._with(potential=self.potential, **shared)

    def with_potential(self, linear: Array, quadratic: Array) -> System:
        """The potential's constant background joins the model, and breaks no symmetry."""
        space, theory = self.space, self.theory
        background = subtract_background(linear, space), subtract_background(quadratic, space)
        if any(background):
            theory = theory.with_terms(*background)
        shifted = self._with(theory=theory, scales=theory.scales)
        if space.comm.all(not (linear.any() or quadratic.any())):
            return shifted
        term = Potential(space, linear, quadratic, self.scales.period)
        return shifted._with(potential=term.heterogeneity, _term=term)

    def without_potential(self) -> System:
        return self._with(potential=None, _term=None)

    def in_single_precision(self) -> System:
        large = self.space.box.points >= ROUNDED_FROM
        if self.theory.terms or not large or self.scales.low_precision is np.float64:
            return self
        space = self.space.in_precision(np.float32)
        symbol = self._symbol.astype(np.float32)
        return self._with(space=space, _symbol=symbol)

    def hessian_error(self, x: Array) -> float:
        """Return the rounding of the greatest local term, which bounds a soft mode's share of D."""
        if self.space.precision is np.float64:
            return 0.0
        greatest = np.abs(self.curvature_range(x)).max() + abs(self.theory.least)
        return float(ROUNDING_UNITS * np.finfo(self.space.precision).eps * greatest)

    def _first(self, u: Array) -> Array:
        """Return the grid values of the user's first field, on which a potential acts."""
        return np.tensordot(self._weights, u, 1) if self._several else u

    def free_energy(self, x: Array, gradient: Array) -> float:
        space = self.space
        model = self.theory
        potential = self._term
        sums = []

        def replace_by_slope(u: Array, rows: slice) -> None:
            if potential:
                first = self._first(u)
                force = potential.force(first, rows)
                sums.append(potential.total(first, rows))
            if isinstance(model.f, Polynomial) and len(model.f.coefficients) == 5:
                sums.append(model.f.sum_and_slope(u))
            else:
                sums.append(model.f(u).sum())
                u[...] = model.df(u)
            if potential:
                u += np.multiply.outer(self._weights, force) if self._several else force

        quadratic = space.apply(x, replace_by_slope, gradient, self._symbol) / 2
        share = quadratic + math.fsum(sums) / space.box.points
        return share + sum(term.evaluate(space, x, gradient) for term in model.terms)

    def _local_sum(self, u: Array, rows: slice, step: Array | None = None, t: float = 0.0) -> float:
        """Return the sum of the local terms over the grid values u + t · step."""
        if isinstance(self.theory.f, Polynomial) and not self._term:
            return self.theory.f.sum(u, step, t)
        u = u + t * step if step is not None and t else u
        extra = self._term.total(self._first(u), rows) if self._term else 0
        return float(self.theory.f(u).sum() + extra)

    def _local_curvature(self, u: Array, rows: slice) -> Array:
        """Return f″(u), with a potential's m added."""
        values = self.theory.d2f(u)
        if self._term:
            pairs = np.outer(self._weights, self._weights) if self._several else 1.0
            values = values + np.multiply.outer(pairs, self._term.quadratic[rows])
        return values

    def value(self, x: Array) -> float:
        """Return the energy alone, at half the transforms of a gradient."""
        if self.theory.terms:
            return super().value(x)
        space = self.space
        quadratic = space.dot(x, space.times(self._symbol, x)) / 2
        return space.average(self._local_sum, x) + quadratic - float(self.mu @ space.mean(x))

    def along(self, images: Iterable[Array], places: Array) -> Iterator[list[float]]:
        """As for any energy, but at one transform for each image."""
        if not self._is_plain:
            yield from super().along(images, places)
            return
        space = self.space
        f = self._local_sum
        last = None
        values = np.zeros(extent(space.block))
        before = (0.0, 0.0)

        def visit(u: Array, rows: slice) -> None:
            change = values[rows] - u
            sums.append([f(u, rows, change, 1 - t) for t in ts])
            values[rows] = u

        for x in images:
            ts = np.ones(1) if last is None else places
            sums = list[list[float]]()
            space.read(x, visit)
            stiff = self._symbol * x
            local = [math.fsum(row[i] for row in sums) for i in range(len(ts))]
            *local, own, mixed = space.comm.sum(
                [*local, stiff @ x, 0 if last is None else stiff @ last]
            )
            linear = -float(self.mu @ space.mean(x))
            quadratic = (1 - ts) ** 2 * before[0] + 2 * ts * (1 - ts) * mixed + ts**2 * own
            rest = (1 - ts) * before[1] + ts * linear + np.array(local) / space.box.points
            last = x
            before = (own, linear)
            del stiff
            yield (quadratic / 2 + rest).tolist()

    def free_energy_hessian(self, x: Array) -> Operator:
        space = self.space
        others = [term.hessian(self.space, x) for term in self.theory.terms]
        pairs = (len(self.mu), len(self.mu)) if self._several else ()
        curvature: Array = np.empty((*pairs, *extent(space.block)), space.precision)
        by_rows = np.moveaxis(curvature, len(pairs), 0)

        def fill(u: Array, rows: slice) -> None:
            by_rows[rows] = np.moveaxis(self._local_curvature(u, rows), len(pairs), 0)

        def local(v: Array, rows: slice) -> None:
            if self._several:
                v[...] = np.einsum("ab...,b...->a...", curvature[:, :, rows], v)
            else:
                v *= curvature[rows]

        space.in_precision(x.dtype.type).read(x, fill)

        def apply(vector: Array, out: Array) -> None:
            space.apply(vector, local, out, self._symbol)
            for add in others:
                add(vector, out)

        return apply

    def _diagonal(self) -> Array:
        return (
            self._symbol if self._symbol.ndim == 1 else np.einsum("aak->ak", self._symbol).ravel()
        )

    def stiffness(self) -> Array:
        if self._several:
            return np.asarray(np.einsum("aak->ak", self.stiffness_matrices()).flatten())
        excess = self._symbol - self.theory.least
        return np.asarray(np.abs(excess, out=excess))

    def stiffness_matrices(self) -> Array:
        """Return D + f″(0) as mode matrices, less its least value for the first field."""
        if not self._several:
            return super().stiffness_matrices()
        if not self._stiffness:
            model, symbol = self.theory, self._symbol
            local = model.at(model.d2f, 0.0)
            local = local - (local[0, 0] + model.least) * np.eye(len(local))
            symbol = symbol if symbol.ndim > 1 else diagonal_matrices(self.space.parts(symbol))
            matrices = matrix_function(lambda d: np.maximum(d, 0), symbol + local[..., None])
            self._stiffness.append(matrices)
        return self._stiffness[0]

    def diagonal(self, shift: float) -> FourierPreconditioner:
        if self._symbol.ndim == 1:
            return super().diagonal(shift)
        inverse = np.linalg.inv(self.stiffness_matrices().T + shift * np.eye(len(self.mu))).T.copy()
        if self.space.holds_origin:  # so that no force moves a mean that is conserved
            inverse[..., 0] *= np.outer(*[~self._conserved] * 2) | np.eye(len(self.mu), dtype=bool)
        return FourierPreconditioner(shift, inverse=inverse)

    def linear_part(self) -> Array:
        return np.asarray(self._diagonal() + self.theory.first.d2f(np.zeros(1))[0])

    def field_rotations(self, x: Array) -> Array:
        """Return the model's rotations of the fields that μ and any potential leave intact."""
        pulled = self._weights if self._term else np.zeros_like(self._weights)
        forces = np.vstack([self.mu / self.scales.gradient, pulled])
        rotations = [
            rotation for rotation in self.theory.rotations if np.abs(forces @ rotation).max() < 1e-9
        ]
        rows = [(rotation @ self.space.parts(x)).ravel() for rotation in rotations]
        return self.constrain(stack(rows, x.size).astype(x.dtype))

    def is_defined(self, x: Array) -> bool:
        margin = self.theory.margin
        return margin is None or not self.space.average(
            lambda u, _: float(np.sum(margin(u) < 0)), x
        )

    def kink_among(self, states: list[Array]) -> Array | None:
        """Search along each field, with the others at the middle of their range."""
        space, model = self.space, self.theory
        if isinstance(model.f, Polynomial) or model.degree is not None:
            return None
        extremes = [np.full((2, len(self.mu)), -np.inf)]

        def visit(u: Array, _: slice) -> None:
            rows = u.reshape(len(self.mu), u.size // len(self.mu))
            extremes.append(np.max([-rows, rows], axis=2, initial=-np.inf))

        for x in states:
            space.read(x, visit)
        lowest, highest = np.array([[-1], [1]]) * space.comm.max(np.max(extremes, axis=0))
        middle = (lowest + highest) / 2
        for half in np.diag(highest - middle + KINK_MARGIN * self.scales.amplitude):
            kink = space.comm.decide(
                partial(find_kink, model.df, model.d2f, middle - half, middle + half)
            )
            if kink is not None:
                return np.asarray(model.mixing @ kink)
        return None

    def mean_curvature(self, x: Array) -> float:
        first = (0, 0) if self._several else ...
        return (
            self.space.average(lambda u, _: self.theory.d2f(u)[first].sum(), x) + self.theory.least
        )

    def curvature_range(self, x: Array) -> tuple[float, float]:
        found = [(-np.inf, -np.inf)]

        def visit(u: Array, rows: slice) -> None:
            values = self._local_curvature(u, rows)
            values = np.linalg.eigvalsh(values.T) if self._several else values
            found.append((-values.min(initial=np.inf), values.max(initial=-np.inf)))

        self.space.read(x, visit)
        deepest, highest = self.space.comm.max(np.max(found, axis=0))
        return self.theory.least - float(deepest), self.theory.least + float(highest)

    def _moments(self, x: Array) -> Moments:
        """Return the means over the box of V = f″(u) and of V ⊗ V."""
        count = len(self.mu) ** 2
        sums = np.zeros((count + 1, count))

        def visit(u: Array, rows: slice) -> None:
            values = self._local_curvature(u, rows).reshape(count, -1)
            sums[...] += np.vstack([values.sum(axis=1), values @ values.T])

        self.space.read(x, visit)
        means = self.space.comm.sum(sums) / self.space.box.points
        shape = (len(self.mu),) * 2
        return means[0].reshape(shape), means[1:].reshape(*shape, *shape)

    def short_waves(self, parent: Array, saddle: Array) -> ShortWaves | None:
        model = self.theory
        box = self.space.box
        # The expansion needs all waves beyond the grid to be stiff.
        if model.terms or model.soft_ring_beyond(box.reach):
            return None
        moments = (self._moments(parent), self._moments(saddle))
        scale = model.inverse_length(moments[0][0])
        return self.space.comm.decide(lambda: short_waves(model.symbol_at, box, *moments, scale))

    @property
    def degree(self) -> int | None:
        f = self.theory.f
        degrees = [term.degree for term in self.theory.terms]
        degrees += [len(f.coefficients) - 1 if isinstance(f, Polynomial) else self.theory.degree]
        return None if None in degrees else max([2, *filter(None, degrees)])

    def stretching(self, x: Array) -> Callable[[Array], float]:
        if not self._is_plain:
            return super().stretching(x)
        (indices, values) = self.space.peaks(x, self.space.box.points)
        basis = self.space.box.basis
        power = np.abs(values) ** 2
        symbol = self.theory.symbol
        return lambda sizes: float(power @ symbol(np.square(basis / sizes @ indices).sum(axis=0)))

    def ray(self, x: Array, amplitudes: Array) -> Array:
        """Estimate it from a histogram of `x`, or with several fields from a sample."""
        if self._several:
            return self._sampled_ray(x, amplitudes)
        space = self.space
        f = self.theory.f
        u = self.space.to_grid(x)
        top = float(space.comm.max(np.abs(u).max(initial=0.0)))
        counts, edges = np.histogram(u, 200, (-top, top))
        weights = space.comm.sum(counts) / space.box.points
        levels = (edges[1:] + edges[:-1]) / 2
        with np.errstate(all="ignore"):
            local = f(amplitudes[:, None] * (levels - weights @ levels)) @ weights - f(np.zeros(1))
        return np.asarray(space.dot(x, space.times(self._symbol, x)) * amplitudes**2 / 2 + local)

    def _sampled_ray(self, x: Array, amplitudes: Array) -> Array:
        space, f = self.space, self.theory.f
        u = space.to_grid(x).reshape(len(self.mu), -1)
        u = u[:, np.random.default_rng(0).permutation(u.shape[1])[:SAMPLE]]
        *sums, count = space.comm.sum([*u.sum(axis=1), u.shape[1]])
        u = u - np.array(sums)[:, None] / count
        with np.errstate(all="ignore"):
            local = np.clip(
                np.nan_to_num(f(u[:, None] * amplitudes[:, None]), nan=1e200), -1e200, 1e200
            )
        local = space.comm.sum(local.sum(axis=1)) / count - self.theory.at(f, 0.0)
        return np.asarray(space.dot(x, space.times(self._symbol, x)) * amplitudes**2 / 2 + local)

    def recipe_for(self, phase: Array, null: Array, shift: float) -> Recipe | None:
        """Return the preconditioner with the phase's Bloch blocks and its phonons."""
        if not (self._is_plain and len(null)):
            return None
        model = self.theory
        bands = phonons.find_bands(
            self.space, model.symbol, model.least, model.wavenumber, null, shift
        )
        classes = bloch_blocks.find_classes(self.space, self.theory, phase, shift)

        def make(system: System) -> FourierPreconditioner:
            blocks = bloch_blocks.bloch_blocks(system.space, classes) if classes else None
            waves = phonons.Phonons(
                system.space, bands, bloch_blocks.FLOOR * shift if blocks else shift
            )
            return replace(system.diagonal(shift), blocks=blocks, phonons=waves)

        return make

    def proves_stable(
        self, repeat: System, x: Array, band: float, watch: Callable[[], object]
    ) -> bool:
        if self._term or not self._is_plain:
            return False
        return bloch_bound.is_proved_stable(self.theory, self.space, repeat.space, x, band, watch)

    def bloch_curvature(self, x: Array, dim: int, large: bool) -> float | None:
        model = self.theory
        return None if model.terms else bloch.lowest_curvature(model, self.space, x, dim, large)
