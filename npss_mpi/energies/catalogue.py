"""The models that a case can name. Nothing else knows one from another."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from npss_mpi.arrays import Array, PerField
from npss_mpi.energies.landau.conditioning import conditioned, require_bounded
from npss_mpi.energies.landau.consistency import check_model
from npss_mpi.energies.landau.formulas.calculus import EDGE
from npss_mpi.energies.landau.formulas.model import formula_model
from npss_mpi.energies.landau.model import Model
from npss_mpi.energies.landau.polynomial import Polynomial
from npss_mpi.energies.scft.keys import melt_of
from npss_mpi.errors import InputError
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.theory import Theory

#: The ratio of the two length scales that favours twelvefold order.
DODECAGONAL = 2 * math.cos(math.pi / 12)
#: A constant in f of over this many energy scales costs a barrier digits, and is left out.
LARGE_CONSTANT = 1e3
#: Beyond this many, a script's own f has lost them already.
DROWNING = 1e5
#: A field's scale must lie within this factor of 1, since paths are stored in single precision.
WIDEST_SCALE = 1e24
#: A logarithm's argument may fall to this share of its value at zero fields, in a uniform phase.
FURTHEST_EDGE = 1e-9


def landau_brazovskii(tau: float, gamma: float) -> Model:
    """Return the model ½ [(1 + Δ) u]² + τ u²/2! − γ u³/3! + u⁴/4!."""
    return Model.from_polynomial(lambda k2: (1 - k2) ** 2, [0, 0, tau / 2, -gamma / 6, 1 / 24])


def lifshitz_petrich(epsilon: float, alpha: float, q1: float = 1, q2: float = DODECAGONAL) -> Model:
    """Return the model ½ [(q1² + Δ)(q2² + Δ) u]² − ε u²/2 − α u³/3 + u⁴/4."""
    return Model.from_polynomial(
        lambda k2: ((q1**2 - k2) * (q2**2 - k2)) ** 2, [0, 0, -epsilon / 2, -alpha / 3, 1 / 4], q1
    )


def _around(mean: float, local: list[float]) -> list[float]:
    """Return the coefficients in u of a polynomial in φ = mean + u."""
    return list(polynomial.Polynomial(local)(polynomial.Polynomial([mean, 1])).coef)


def phase_field_crystal(r: float, mean: float) -> Model:
    """Return the model ½ φ [r + (1 + Δ)²] φ + φ⁴/4, with φ = mean + u."""
    local = polynomial.polyadd(_around(mean, [0, 0, r / 2, 0, 1 / 4]), [mean**2 / 2, mean])
    return Model.from_polynomial(lambda k2: (1 - k2) ** 2, local.tolist())


def ohta_kawasaki(epsilon: float, sigma: float, mean: float) -> Model:
    """Return the model ½ ε² |∇φ|² + (φ² − 1)²/4 + ½ σ |(−Δ)^(−1/2) u|²."""
    if epsilon <= 0:
        raise InputError(f"model.epsilon = {epsilon:g} must be positive in this model.")
    square = math.sqrt(sigma) / epsilon
    local = _around(mean, [1 / 4, 0, -1 / 2, 0, 1 / 4])
    return Model.from_polynomial(
        lambda k2: epsilon**2 * k2 + sigma / np.maximum(k2, 1e-12 * square), local, square**0.5
    )


def _polynomial_model(keys: Mapping[str, Any]) -> Model:
    symbol, local = (np.trim_zeros(keys[name], "b") for name in ("symbol", "local"))
    bounded = len(local) % 2 == 1 and local[-1] > 0
    # An open model may be unbounded far from its phases, as phase-field interpolations are.
    if not (len(local) >= 5 and (bounded or keys["ensemble"] == "open")):
        raise InputError(
            "model.local must end in a positive coefficient of u^4, u^6, ..., or the energy has "
            "no minimum. It lists the coefficients of 1, u, u^2, ..."
        )
    if len(symbol) < 2 or symbol[-1] < 0:
        raise InputError("model.symbol must end in a positive coefficient of k^2, k^4, ...")
    return Model.from_polynomial(symbol, local, keys["wavenumber"])


def _uniform_minima(model: Model, mu: PerField | None) -> Array:
    """Return the uniform minima at `mu` as columns, in the fields that we work in."""
    ensemble = model.open_at_zero if mu is None else Ensemble.at(model.own_mu(mu))
    means = [np.atleast_1d(state.mean) for state in model.uniform_states(ensemble)]
    return np.reshape(means, (-1, len(model.fields))).T


def _is_inside(model: Model, states: Array) -> Array:
    """Return, for each column, whether the model's formula is exact there."""
    assert model.margin is not None
    return np.asarray(model.margin(states if model.fields[1:] else states[0]) > 0)


def _spelt_out(keys: Mapping[str, Any]) -> Model:
    """Return the model of a case's formulas, which is exact at all its uniform minima."""
    closed = (np.atleast_1d(keys["ensemble"]) == "closed").tolist()

    def build(edge: float = EDGE, inside: Array | None = None) -> Model:
        model = formula_model(keys, edge, inside)
        return conditioned(model, keys["dim"], closed, keys["wavenumber"], keys["pattern_field"])

    model = build()
    if model.margin is None or all(closed):
        return model
    if _is_inside(model, _uniform_minima(model, keys["mu"])).all():
        return model
    exact = build(edge=FURTHEST_EDGE)
    minima = _uniform_minima(exact, keys["mu"])
    dilute = minima[:, _is_inside(exact, minima)]
    return build(inside=exact.mixing @ dilute) if dilute.size else model


@lru_cache(64)
def _formula(keys: str) -> Model:
    """Return the model of [model]'s keys. They come as JSON, so that it can be cached."""
    given = json.loads(keys)
    closed = np.atleast_1d(given["ensemble"]) == "closed"
    model = _spelt_out(given)
    _require_storable(model)
    # Between two uniform phases it may be unbounded far from both, as phase-field models are.
    if closed.any() or model.forms_patterns or not model.uniform_states(model.open_at_zero)[1:]:
        require_bounded(model, given["dim"])
    return model


@dataclass(frozen=True)
class Kind:
    """A family of models that `model.name` can select."""

    build: Callable[[Mapping[str, Any]], Theory] | None  # from [model]'s keys; None for a script's
    needed: tuple[str, ...] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)  # of its other keys
    optional: tuple[str, ...] = ()  # those with no default to fill in
    #: The key that a term s u²/2 changes, and by how much for each unit of s.
    temperature: tuple[str, float] | None = None
    #: The phases that are usual for it, beside those of every model.
    phases: tuple[str, ...] = ()
    #: Its customary unit of the gradient, in gradient scales.
    gradient_unit: float = 1.0


KINDS = {
    "lb": Kind(
        lambda keys: landau_brazovskii(keys["tau"], keys["gamma"]),
        ("tau", "gamma"),
        temperature=("tau", 1.0),
    ),
    "lp": Kind(
        lambda keys: lifshitz_petrich(keys["epsilon"], keys["alpha"], keys["q1"], keys["q2"]),
        ("epsilon", "alpha"),
        {"q1": 1.0, "q2": DODECAGONAL},
        temperature=("epsilon", -1.0),
        phases=("lq", "ddqc"),
        gradient_unit=math.sqrt(6),  # its quartic is u⁴/4, rather than u⁴/24
    ),
    "pfc": Kind(
        lambda keys: phase_field_crystal(keys["r"], keys["mean"]),
        ("r", "mean"),
        temperature=("r", 1.0),
    ),
    "ok": Kind(
        lambda keys: ohta_kawasaki(keys["epsilon"], keys["sigma"], keys["mean"]),
        ("epsilon", "sigma", "mean"),
    ),
    "scft": Kind(
        melt_of, ("chiN",), {"asymmetry": 1.0}, ("f", "blocks", "Nbar"), gradient_unit=10.0
    ),
    "polynomial": Kind(_polynomial_model, ("symbol", "local"), temperature=("local.2", 0.5)),
    "formula": Kind(
        lambda keys: _formula(json.dumps(keys)),
        ("symbol", "local"),
        optional=("fields", "parameters"),
        phases=("square",),
    ),
    "python": Kind(None),
}


def _require_storable(model: Model) -> None:
    if not 1 / WIDEST_SCALE <= model.scales.amplitude <= WIDEST_SCALE:
        raise InputError(
            f"The model's field would be of size {model.scales.amplitude:.1g}, but must lie "
            f"between {1 / WIDEST_SCALE:g} and {WIDEST_SCALE:g}. Check f's coefficients, or change "
            "the units."
        )


def _without_large_constant(model: Model) -> Model:
    """Return the model less its constant term, if that would cost a barrier digits."""
    constant = float(model.at(model.f, 0.0)[0])
    f = model.f
    if isinstance(f, Polynomial) and abs(constant) > LARGE_CONSTANT * model.scales.energy:
        return replace(model.with_local(np.append(0, f.coefficients[1:])), left_out=constant)
    if np.inf > abs(constant) > DROWNING * model.scales.energy:
        raise InputError(
            f"The model's f is {constant:.3g} at zero, which drowns a barrier. Subtract that."
        )
    return model


def build_theory(keys: Mapping[str, Any], own: Theory | None = None) -> Theory:
    """Return the theory of [model]'s keys, which include `dim`. `own` is a script's."""
    kind = KINDS[keys["name"]]
    keys = {**keys, **{key: value for key, value in kind.defaults.items() if keys[key] is None}}
    build = kind.build
    if build and own is not None:
        raise InputError(
            f'A Model was passed, but model.name = "{keys["name"]}". Set it to "python".'
        )
    theory = build(keys) if build else own
    if theory is None:
        raise InputError('model.name = "python" needs a script, as npss_mpi.run(case, model=...).')
    if not isinstance(theory, Model):
        return theory
    model = theory
    if keys["wavenumber"] not in (None, model.wavenumber):
        model = replace(model, wavenumber=keys["wavenumber"])
    if own is not None:
        check_model(model)
        closed = np.atleast_1d(keys["ensemble"]) == "closed"
        model = conditioned(
            model, keys["dim"], closed.tolist(), model.wavenumber, keys["pattern_field"]
        )
    _require_storable(model)
    return _without_large_constant(model)
