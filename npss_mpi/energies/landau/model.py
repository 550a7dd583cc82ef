"""Landau models: E = mean of ½ u D(−Δ) u + f(u), and any further terms."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.polynomial import polynomial

from npss_mpi.arrays import Array, PerField, per_field
from npss_mpi.energies.landau import digest, uniform
from npss_mpi.energies.landau.field_symmetries import generators_of
from npss_mpi.energies.landau.polynomial import Polynomial, default_wavenumber
from npss_mpi.energies.landau.system import Landau
from npss_mpi.energies.landau.terms import Term
from npss_mpi.energies.landau.units import scales_of, symbol_strength
from npss_mpi.physics.capabilities import Spinodals
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.scales import Function, Scales
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory, Uniform
from npss_mpi.spectral.space import Space

#: A symbol that rises by this many times its strength toward k = 0 has a pole there.
POLE = 1e4


@dataclass(frozen=True)
class Model(Theory, Spinodals):
    """A free energy: a Fourier symbol D(k²), and a local function f with two derivatives.

    All four take and return NumPy arrays. `wavenumber` is the |k| at which phases form, where D is
    least. If D is least at k = 0, it is about the inverse of an interface's width.

    With several `fields`, u and f′ have a leading axis for them, and D and f″ have two.
    """

    symbol: Function
    f: Function
    df: Function
    d2f: Function
    wavenumber: float = 1.0
    _: KW_ONLY
    fields: tuple[str, ...] = ("u",)
    terms: tuple[Term, ...] = ()
    left_out: float = 0.0
    #: D of the wavevector, whose components lie along the first axis, if it is anisotropic.
    #: `symbol` is then D in its cheapest direction.
    directional: Function | None = None
    margin: Function | None = None  # of u: negative where f only continues the user's own
    degree: int | None = None  # of f, if it is known to be a polynomial
    to_users: tuple[tuple[float, ...], ...] | None = None  # `mixing`, if that is not the identity
    patterns_in_first: bool = False  # whether phases start there, though another field be softer

    @classmethod
    def from_polynomial(
        cls,
        symbol: Function | Sequence[float],
        local: Sequence[float],
        wavenumber: float | None = None,
    ) -> "Model":
        """Return the model with f(u) = local[0] + local[1] u + local[2] u² + ...

        A `symbol` that is a list has the coefficients of 1, k², k⁴, ..., and the wavenumber is then
        by default where it is least. For a function that default is 1.
        """
        f = Polynomial(local)
        if not callable(symbol):
            symbol = Polynomial(symbol)
            wavenumber = wavenumber or default_wavenumber(symbol, f)
        return cls(symbol, f, f.derivative(), f.derivative().derivative(), wavenumber or 1.0)

    @property
    def mixing(self) -> Array:
        return np.array(self.to_users) if self.to_users else np.eye(len(self.fields))

    @property
    def is_isotropic(self) -> bool:
        return self.directional is None

    @cached_property
    def rotations(self) -> Array:
        """The matrices A for which u → u + ε A u leaves the energy as it is."""
        return generators_of(self)

    def with_local(self, coefficients: Array) -> "Model":
        """Return the model with the polynomial f of these coefficients."""
        f = Polynomial(coefficients)
        return replace(self, f=f, df=f.derivative(), d2f=f.derivative().derivative())

    def along(self, e: Array) -> "Model":
        """Return the model of one field t, where the fields are t times the vector `e`."""
        if not self.fields[1:]:
            return self
        line: Function = partial(np.multiply.outer, e)
        return Model(
            lambda k2: np.einsum("a,b,ab...", e, e, self.symbol(k2)),
            lambda t: self.f(line(t)),
            lambda t: np.einsum("a,a...", e, self.df(line(t))),
            lambda t: np.einsum("a,b,ab...", e, e, self.d2f(line(t))),
            self.wavenumber,
        )

    @cached_property
    def first(self) -> "Model":
        """The model of the first field, with the others at zero. It sets the scales."""
        return self.along(np.eye(len(self.fields))[0])

    @property
    def sections(self) -> list["Model"]:
        """Models along enough lines through zero to see every field, and their coupling."""
        return [self.along(e) for e in uniform.directions(len(self.fields))]

    def system(self, space: Space) -> System:
        return Landau(self, space)

    def symbol_at(self, k: Array) -> Array:
        """Return D as mode matrices, for the wavevectors in the columns of `k`."""
        values = self.directional(k) if self.directional else self.symbol((k * k).sum(axis=0))
        return values.reshape(len(self.fields), len(self.fields), -1)

    @cached_property
    def _curvature_at_zero(self) -> Array:
        with np.errstate(all="ignore"):
            matrix = self.at(self.d2f, 0.0).reshape(len(self.fields), -1)
        return np.where(np.isfinite(matrix), matrix, 0.0)

    def inverse_structure_factor(self, k: Array) -> Array:
        return np.asarray(self.symbol_at(k) + self._curvature_at_zero[..., None])

    def curvatures(self, radii: Array) -> Array:
        count = len(self.fields)
        with np.errstate(all="ignore"):
            symbols = self.symbol(radii**2).reshape(count, count, -1)
        return np.asarray(symbols.T + self._curvature_at_zero)

    def softest(self, k: Array) -> tuple[Array, Array]:
        if not self.patterns_in_first:
            return super().softest(k)
        first_field = np.outer(np.eye(len(self.fields))[0], np.ones(k.shape[1]))
        return self.inverse_structure_factor(k)[0, 0], first_field

    def inverse_length(self, curvature: Array) -> float:
        """Return the inverse correlation length of a uniform state with this f″.

        For a model that forms patterns, that is the wavenumber.
        """
        if self.forms_patterns:
            return self.wavenumber
        small = 1e-3 * self.wavenumber
        flat, bent = self.symbol(np.array([0, small**2])).reshape(*curvature.shape, 2).T
        rates = np.linalg.eigvals(np.linalg.solve(flat + curvature, bent - flat))
        return small / float(np.sqrt(np.abs(rates).max()))

    def uniform_curvature(self, mean: PerField) -> float:
        radii = np.append(self.shells, [] if self.forms_patterns else 0)
        count = len(self.fields)
        matrices = self.symbol(radii**2).reshape(count, count, -1).T + self.at(self.d2f, mean)
        return float(np.linalg.eigvalsh(matrices).min())

    @cached_property
    def least(self) -> float:
        """D at the wavenumber, or at k = 0 if the model forms no patterns."""
        return float(
            self.first.symbol(np.array([self.wavenumber**2 if self.forms_patterns else 0.0]))[0]
        )

    @cached_property
    def _strength(self) -> float:
        with np.errstate(all="ignore"):
            return symbol_strength(self.first.symbol, self.wavenumber, self.least)

    @cached_property
    def scales(self) -> Scales:
        return scales_of(self.first.d2f, self.wavenumber, self.least, self._strength)

    @cached_property
    def always_conserved(self) -> list[bool]:
        """For each field, whether D has a pole at k = 0.

        The limit toward k = 0 counts too, since users set 1/k² to zero there.
        """
        count = len(self.fields)
        with np.errstate(all="ignore"):
            rises = self.symbol(self.wavenumber**2 * np.array([0, 1e-12])) - self.least
        rises = np.einsum("aak->ak", rises.reshape(count, count, 2))
        return [not np.abs(row).max() < POLE * self._strength for row in rises]

    @property
    def is_bounded(self) -> bool:
        if self.terms or not isinstance(self.f, Polynomial):
            return False
        local = np.trim_zeros(self.f.coefficients, "b")
        return len(local) >= 5 and len(local) % 2 == 1 and bool(local[-1] > 0)

    def at(self, function: Function, mean: PerField | Array) -> Array:
        """Return f or a derivative at one value of the fields, as an array even for one field."""
        u = np.resize(np.asarray(mean, float), (len(self.fields), 1))
        return np.atleast_1d(function(u if self.fields[1:] else u[0])[..., 0])

    def uniform_mu(self, mean: PerField) -> PerField:
        """Return f′(mean) + D(0) · mean."""
        u = np.resize(np.asarray(mean, float), len(self.fields))
        mu = self.at(self.df, u)
        present = u != 0  # D(0) may be infinite for the others
        if present.any():
            mu = mu + self.symbol(np.zeros(1)).reshape(len(u), -1)[:, present] @ u[present]
        return per_field(mu)

    def uniform_states(self, ensemble: Ensemble) -> list[Uniform]:
        ensemble = Ensemble.at(ensemble.mu, ensemble.conserved | np.array(self.always_conserved))
        if ensemble.is_closed:
            return [Uniform(per_field(np.zeros(len(self.fields))), float(self.at(self.f, 0.0)[0]))]
        return uniform.minima(self, ensemble)

    def with_terms(self, linear: float, quadratic: float) -> "Model":
        if isinstance(self.f, Polynomial):
            return self.with_local(
                polynomial.polyadd(self.f.coefficients, [0, linear, quadratic / 2])
            )
        weights = self.mixing[0] if self.fields[1:] else np.ones(())

        def first(u: Array) -> Array:
            return np.tensordot(weights, u, weights.ndim)

        return replace(
            self,
            f=lambda u: self.f(u) + first(u) * (linear + quadratic * first(u) / 2),
            df=lambda u: self.df(u) + np.multiply.outer(weights, linear + quadratic * first(u)),
            d2f=lambda u: (
                self.d2f(u)
                + np.multiply.outer(np.multiply.outer(weights, weights), quadratic + 0 * first(u))
            ),
        )

    def digest(self, space: Space | None = None) -> list[float]:
        return digest.digest(self, space)

    def fingerprint(self) -> list[float]:
        """Return three values each of D and f, and the wavenumber, as stored cases have them."""
        points = np.array([0.37, 0.9, 2.3])
        first = self.first
        with np.errstate(all="ignore"):
            values = np.nan_to_num([*first.symbol(points), *first.f(points), self.wavenumber])
        return [float(f"{value:.12g}") for value in values]
