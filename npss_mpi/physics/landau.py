"""A Landau model discretised by the Fourier pseudo-spectral method, as in the paper's section 2."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics import bloch, bloch_blocks, bloch_bound, phonons
from npss_mpi.physics.energy import Operator
from npss_mpi.physics.polynomial import Polynomial
from npss_mpi.physics.preconditioner import FourierPreconditioner
from npss_mpi.physics.short_waves import Moments, ShortWaves, short_waves
from npss_mpi.physics.system import Recipe, System
from npss_mpi.physics.terms import Potential
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.physics.model import Model

#: What varies, or is there throughout, by under this share of a potential's size is negligible.
NEGLIGIBLE = 1e-12


def _background(values: Array, space: Space) -> float:
    """Remove, in place, the constant part that the whole box feels, and return it."""
    low, high = space.comm.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    background, size = float(np.clip(0.0, -low, high)), max(abs(low), abs(high))
    if high + low <= NEGLIGIBLE * size:
        values[...] = background
    elif abs(background) < NEGLIGIBLE * size:
        return 0.0
    values -= background
    return background


class Landau(System):
    """The sum of a model's terms. Of ½ u D u + f(u), the gradient is D û + F f′(u), and the Hessian
    D + F f″(u) F⁻¹. The short cuts that rest on that form are taken only if there is no other.
    """

    theory: "Model"

    def __init__(self, model: "Model", space: Space) -> None:
        super().__init__(model, space)
        self._potential: Potential | None = None
        self._several = bool(space.fields[1:])
        self._is_plain = not (self._several or model.terms)
        with np.errstate(all="ignore"):
            self._symbol = space.multiplier(model.symbol)
        if space.holds_origin and model.has_pole:
            self._symbol[..., :2] = 0.0

    def on(self, space: Space) -> System:
        shared = {key: vars(self)[key] for key in ("mu", "_conserved", "_potential")}
        return Landau(self.theory, space)._with(features=self.features, **shared)

    def with_potential(self, linear: Array, quadratic: Array) -> System:
        """Its constant part joins the model, so one that is only that needs no more care."""
        space, theory = self.space, self.theory
        if any(background := [_background(values, space) for values in (linear, quadratic)]):
            theory = theory.with_terms(*background)
        if space.comm.all(not (linear.any() or quadratic.any())):
            return self._with(theory=theory, scales=theory.scales)
        term = Potential(space, linear, quadratic, self.scales.period)
        return self._with(
            theory=theory, scales=theory.scales, features=term.features, _potential=term
        )

    def bulk(self) -> System:
        return self._with(features=None, _potential=None)

    def evaluate(self, x: Array, gradient: Array) -> float:
        space, model, potential, sums = self.space, self.theory, self._potential, []

        def local(u: Array, rows: slice) -> None:
            if potential:
                force = potential.force(first := space.by_field(u)[0], rows)
                sums.append(potential.total(first, rows))
            if isinstance(model.f, Polynomial) and len(model.f.coefficients) == 5:
                sums.append(model.f.sum_and_slope(u))
            else:
                sums.append(model.f(u).sum())
                u[...] = model.df(u)
            if potential:
                first += force

        share = (
            space.apply(x, local, gradient, self._symbol) / 2 + math.fsum(sums) / space.box.points
        )
        share += sum(term.evaluate(space, x, gradient) for term in model.terms)
        if space.holds_origin:
            space.parts(gradient)[:, 0] -= self.mu
            share -= float(self.mu @ space.parts(x)[:, 0])
        self.constrain(gradient)
        return share

    def _local_sum(self, u: Array, rows: slice) -> float:
        extra = self._potential.total(self.space.by_field(u)[0], rows) if self._potential else 0
        return float(self.theory.f(u).sum() + extra)

    def _local_curvature(self, u: Array, rows: slice) -> Array:
        values = self.theory.d2f(u)
        if self._potential:
            values = np.array(values, float)
            values[(0, 0) if self._several else ...] += self._potential.quadratic[rows]
        return values

    def value(self, x: Array) -> float:
        """The energy alone, at half the transforms."""
        if self.theory.terms:
            return super().value(x)
        space = self.space
        quadratic = space.dot(x, space.times(self._symbol, x)) / 2
        return space.average(self._local_sum, x) + quadratic - float(self.mu @ space.mean(x))

    def along(self, images: Iterable[Array], places: Array) -> Iterator[list[float]]:
        """At one transform for each image."""
        if not self._is_plain:
            yield from super().along(images, places)
            return
        space, f, last = self.space, self._local_sum, None
        values, before = np.zeros(extent(space.block)), (0.0, 0.0)

        def visit(u: Array, rows: slice) -> None:
            change = values[rows] - u
            sums.append([f(u + (1 - t) * change if t < 1 else u, rows) for t in ts])
            values[rows] = u

        for x in images:
            ts, sums = np.ones(1) if last is None else places, list[list[float]]()
            space.read(x, visit)
            stiff = self._symbol * x
            local = [math.fsum(row[i] for row in sums) for i in range(len(ts))]
            *local, own, mixed = space.comm.sum(
                [*local, stiff @ x, 0 if last is None else stiff @ last]
            )
            linear = -float(self.mu @ space.mean(x))
            quadratic = (1 - ts) ** 2 * before[0] + 2 * ts * (1 - ts) * mixed + ts**2 * own
            rest = (1 - ts) * before[1] + ts * linear + np.array(local) / space.box.points
            last, before = x, (own, linear)
            del stiff
            yield (quadratic / 2 + rest).tolist()

    def hessian(self, x: Array) -> Operator:
        space, others = self.space, [term.hessian(self.space, x) for term in self.theory.terms]
        curvature: Array = np.empty(
            (*self._symbol.shape[:-1], *extent(space.block)), space.precision
        )
        space.read(x, lambda u, rows: np.copyto(curvature[rows], self._local_curvature(u, rows)))

        def local(v: Array, rows: slice) -> None:
            if self._several:
                v[...] = np.einsum("ab...,b...->a...", curvature, v)
            else:
                v *= curvature[rows]

        def apply(vector: Array, out: Array) -> None:
            space.apply(vector, local, out, self._symbol)
            for add in others:
                add(vector, out)
            self.constrain(out)

        return apply

    def _diagonal(self) -> Array:
        return np.einsum("aak->ak", self._symbol).ravel() if self._several else self._symbol

    def stiffness(self) -> Array:
        excess = self._diagonal() - self.theory.least
        return np.asarray(np.abs(excess, out=excess))

    def linear_part(self) -> Array:
        return np.asarray(self._diagonal() + self.theory.first.d2f(np.zeros(1))[0])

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
        count = len(self.mu) ** 2
        sums = np.zeros((count + 1, count))

        def visit(u: Array, rows: slice) -> None:
            values = self._local_curvature(u, rows).reshape(count, -1)
            sums[...] += np.vstack([values.sum(axis=1), values @ values.T])

        self.space.read(x, visit)
        means, shape = self.space.comm.sum(sums) / self.space.box.points, (len(self.mu),) * 2
        return means[0].reshape(shape), means[1:].reshape(*shape, *shape)

    def short_waves(self, parent: Array, saddle: Array) -> ShortWaves | None:
        if (model := self.theory).terms:
            return None
        moments, box = (self._moments(parent), self._moments(saddle)), self.space.box
        scale = model.inverse_length(moments[0][0])
        return self.space.comm.decide(lambda: short_waves(model.symbol_at, box, *moments, scale))

    @property
    def degree(self) -> int | None:
        f, degrees = self.theory.f, [term.degree for term in self.theory.terms]
        degrees += [len(f.coefficients) - 1 if isinstance(f, Polynomial) else None]
        return None if None in degrees else max([2, *filter(None, degrees)])

    def stretching(self, x: Array) -> Callable[[Array], float]:
        if not self._is_plain:
            return super().stretching(x)
        (indices, values), basis = self.space.peaks(x, self.space.box.points), self.space.box.basis
        power, symbol = np.abs(values) ** 2, self.theory.symbol
        return lambda sizes: float(power @ symbol(np.square(basis / sizes @ indices).sum(axis=0)))

    def ray(self, x: Array, amplitudes: Array) -> Array:
        """Of the first field and its own terms, from a histogram of its values."""
        space, f = self.space, self.theory.first.f
        u = self.space.scalar.to_grid(self.space.first(x))
        top = float(space.comm.max(np.abs(u).max(initial=0.0)))
        counts, edges = np.histogram(u, 200, (-top, top))
        weights, levels = space.comm.sum(counts) / space.box.points, (edges[1:] + edges[:-1]) / 2
        with np.errstate(all="ignore"):
            local = f(amplitudes[:, None] * (levels - weights @ levels)) @ weights - f(np.zeros(1))
        return np.asarray(space.dot(x, space.times(self._symbol, x)) * amplitudes**2 / 2 + local)

    def recipe_for(self, phase: Array, null: Array, shift: float) -> Recipe:
        """With its Bloch blocks and its sound waves."""
        if not (self._is_plain and len(null)):
            return super().recipe_for(phase, null, shift)
        bands = phonons.find_bands(self.space, self.theory, null, shift)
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
        if self._potential or not self._is_plain:
            return False
        return bloch_bound.is_proved_stable(self.theory, self.space, repeat.space, x, band, watch)

    def bloch_curvature(self, x: Array, dim: int, large: bool) -> float | None:
        return (
            bloch.lowest_curvature(self.theory, self.space, x, dim, large)
            if self._is_plain
            else None
        )
