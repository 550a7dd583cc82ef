"""Rewriting a user's model in fields that suit the package, and finding its wavenumber.

Norms, thresholds and first guesses all assume that the fields are of like size, and that a phase's
pattern is in the first. Where that is not so, the package works in scaled or mixed fields, and
`Theory.mixing` leads back to the user's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from npss_mpi.arrays import Array
from npss_mpi.energies.landau.model import Model
from npss_mpi.errors import InputError
from npss_mpi.physics.scales import Function
from npss_mpi.physics.theory import local_minima
from npss_mpi.spectral.directions import spread_directions

#: The wavenumbers that are looked at, which cover any units.
RADII = np.geomspace(1e-12, 1e12, 4801)
#: Only this many of a symbol's minima are compared.
MOST_DIPS = 20
#: Fields are scaled only if their sizes differ by over this factor.
UNLIKE = 5
#: A wave counts as the first field's if that has this share of its square.
PRESENT = 0.05
#: Fields are mixed only if the first has under this share of the softest wave's square.
PURE = 0.94
#: Depths that agree to this share are equal.
EQUAL = 1e-7
#: The directions in which an anisotropic symbol is looked at, beside the axes.
DIRECTIONS = 240
#: The energy's fall is followed out to this many amplitude scales.
FAR = 1e4
#: The logarithm of a fall that only an exponential makes.
OVERFLOWING = -500


def _curvatures(model: Model, radii: Array) -> Array:
    """Return S⁻¹ at these wavenumbers, as finite mode matrices."""
    matrices = model.curvatures(radii).T
    return np.asarray(np.clip(np.nan_to_num(matrices, nan=1e150), -1e150, 1e150))


def _refined(height: Function, place: int) -> float:
    """Return the wavenumber of the minimum near RADII[place], rounded to eight digits."""
    low, middle, high = RADII[place - 1 : place + 2]

    def slope(radius: float) -> float:
        return float(np.diff(height(radius * np.array([1 - 1e-5, 1 + 1e-5])))[0])

    if slope(low) * slope(high) >= 0:
        return float(middle)
    return float(f"{optimize.brentq(slope, low, high, xtol=1e-12 * middle):.8g}")


def _softest_ring(model: Model, near: float | None = None) -> float | None:
    """Return the |k| of the cheapest waves in which the first field has a part, or None for k = 0.

    Of equal minima it is the longest wave. With several fields round-off hides the minima far from
    the answer, so a wavenumber `near` it must be given.
    """
    inside = np.abs(np.log(RADII / near)) < np.log(30) if near else RADII > 0
    start = int(np.argmax(inside))
    values, axes = np.linalg.eigh(_curvatures(model, RADII[inside]).T)

    def height(radii: Array) -> Array:
        return np.asarray(np.linalg.eigvalsh(_curvatures(model, radii).T)[:, 0])

    places = local_minima(values[:, 0])[:MOST_DIPS]
    if not len(places):
        return None
    in_first_field = axes[places, 0, 0] ** 2 > PRESENT
    if in_first_field.any():
        places = places[in_first_field]
    radii = np.array([_refined(height, start + place) for place in places])
    depths = height(radii)
    slack = EQUAL * abs(height(radii[:1] / 2)[0] - depths.min())
    return float(radii[np.argmax(depths <= depths.min() + slack)])


def _wall_wavenumber(model: Model) -> float:
    """Return the inverse width of a wall: the k at which D(k) − D(0) = |D(0) + f″|.

    f″ is taken at the first field's uniform state nearest to zero.
    """
    line = replace(model.first, wavenumber=1.0)
    states = line.uniform_states(line.open_at_zero)
    bend = abs(
        line.symbol(np.zeros(1))[0] + line.at(line.d2f, states[0].mean if states else 0.0)[0]
    )

    def excess(radii: Array) -> Array:
        return np.asarray(line.symbol(radii**2) - line.symbol(np.zeros(1)) - bend)

    with np.errstate(all="ignore"):
        place = int(np.argmax(excess(RADII) > 0))
        if not place:
            raise InputError("model.symbol has no minimum at k > 0. Give model.wavenumber.")
    root = optimize.brentq(
        lambda r: excess(np.array([r]))[0], *RADII[place - 1 : place + 1], xtol=1e-300
    )
    return float(f"{root:.8g}")


def _along(model: Model, direction: Array) -> Model:
    """Return the model whose isotropic symbol is the anisotropic one in this direction."""
    directional = model.directional
    assert directional is not None
    return replace(
        model,
        symbol=lambda k2: directional(np.multiply.outer(direction, np.sqrt(np.maximum(k2, 1e-60)))),
    )


class _Valley(NamedTuple):
    """The minimum of S⁻¹(k) in one direction."""

    direction: Array
    depth: float  # infinite if there is none at k > 0
    shortness: float  # its wavenumber; with no minimum, larger for thinner walls
    rise: float  # of S⁻¹ toward longer waves


def _valley(model: Model, direction: Array) -> _Valley:
    line = _along(model, direction).first
    radii = RADII[::8]
    heights = _curvatures(line, radii)[0, 0]
    index = int(np.argmin(heights))
    is_deep = heights[index] < heights[0] - 1e-9 * abs(heights[0])
    if not (is_deep and index < len(radii) - 2):
        # With no ring, the walls are thinnest where the symbol rises most slowly.
        return _Valley(direction, np.inf, -heights[len(heights) // 2], 0.0)
    best = optimize.minimize_scalar(
        lambda r: _curvatures(line, np.array([r]))[0, 0, 0],
        bounds=radii[[index - 1, index + 1]],
        options={"xatol": 1e-9 * radii[index]},
    )
    return _Valley(direction, best.fun, best.x, heights[max(index - 8, 0)] - best.fun)


def _isotropic(model: Model, dim: int) -> Model:
    """Return an anisotropic model with the symbol of its softest direction as its isotropic one.

    Of equally soft directions, that of the shortest waves is taken.
    """
    directions = np.vstack([np.eye(dim), spread_directions(dim, DIRECTIONS)])
    valleys = [_valley(model, direction) for direction in directions]
    deepest = min(valleys, key=lambda valley: valley.depth)
    equals = [v for v in valleys if v.depth <= deepest.depth + EQUAL * deepest.rise]
    return _along(model, max(equals, key=lambda valley: valley.shortness).direction)


def _mixed(model: Model, mixing: Array) -> Model:
    """Return the model in new fields v, where the present ones are mixing · v."""
    if np.array_equal(mixing, np.eye(len(mixing))):
        return model

    def users(function: Function, axes: int) -> Function:
        def mixed(values: Array) -> Array:
            for axis in range(axes):
                values = np.moveaxis(
                    np.tensordot(mixing.T.astype(values.dtype), values, (1, axis)), 0, axis
                )
            return values

        return lambda argument: mixed(function(argument))

    def of_fields(function: Function) -> Function:
        return lambda v: function(np.tensordot(mixing.astype(v.dtype), v, 1))

    return replace(
        model,
        symbol=users(model.symbol, 2),
        f=of_fields(model.f),
        df=users(of_fields(model.df), 1),
        d2f=users(of_fields(model.d2f), 2),
        directional=model.directional and users(model.directional, 2),
        margin=model.margin and of_fields(model.margin),
        to_users=tuple(map(tuple, (model.mixing @ mixing).tolist())),
    )


def _scaled(model: Model, wavenumber: float) -> Model:
    """Return the model in fields that all have curvatures of like size near the wavenumber."""
    matrices = _curvatures(model, wavenumber * np.geomspace(0.5, 2, 9))
    sizes = np.abs(np.einsum("aak->ak", matrices)).mean(axis=1)
    factors = np.sqrt(sizes[0] / np.where(sizes > 0, sizes, sizes[0]))
    alike = np.abs(np.log(factors)) < np.log(UNLIKE)
    return _mixed(model, np.diag(np.where(alike, 1.0, 2 ** np.rint(np.log2(factors)))))


def _rotated(model: Model, kinds: Sequence[object]) -> Model:
    """Return the model in rotated fields, of which the first carries the softest wave.

    Only fields of the first one's kind are mixed, so that a conserved mean stays conserved.
    """
    softest = np.linalg.eigh(_curvatures(model, np.array([model.wavenumber]))[..., 0])[1][:, 0]
    may_mix = np.array([kind == kinds[0] for kind in kinds])
    wave = softest[may_mix]
    if softest[0] ** 2 > PURE * (wave @ wave) or wave @ wave < 1 / 2:
        return model
    sign = np.sign(wave[np.argmax(np.abs(wave) > 0.1)])
    wave = wave * sign / np.linalg.norm(wave)
    mixing = np.eye(len(kinds))
    mixing[np.ix_(may_mix, may_mix)] = np.column_stack([wave, linalg.null_space(wave[None])])
    return _mixed(model, mixing)


def _led_by(model: Model, field: str) -> Model:
    """Return the model with this field as its first, and with phases that start in that."""
    if field not in model.fields:
        raise InputError(f"model.pattern_field must be one of {', '.join(model.fields)}.")
    order = list(range(len(model.fields)))
    order.insert(0, order.pop(model.fields.index(field)))
    return replace(_mixed(model, np.eye(len(order))[:, order]), patterns_in_first=True)


def conditioned(
    model: Model, dim: int, closed: Sequence[bool], wavenumber: float | None, field: str | None
) -> Model:
    """Return the model in fields of like size, with its pattern in the first.

    `closed` says which fields' means are conserved. With no `wavenumber`, that is found too. Phases
    form in the named `field`, or else in the softest combination of the fields.
    """
    model = _led_by(model, field) if field else model
    model = _isotropic(model, dim) if model.directional else model
    guess = wavenumber or _softest_ring(model.first) or _wall_wavenumber(model)
    if not model.fields[1:] or model.terms:
        return replace(model, wavenumber=guess)
    model = _scaled(model, guess)
    ring = None if field else wavenumber or _softest_ring(model, guess)
    if ring is None:
        return replace(model, wavenumber=guess)
    model = replace(model, wavenumber=ring)
    rotated = _rotated(
        model, list(zip(np.resize(closed, len(model.fields)), model.always_conserved, strict=True))
    )
    return _scaled(rotated, ring) if rotated.forms_patterns else model


def require_bounded(model: Model, dim: int) -> None:
    """Refuse an energy that falls without bound, with the wavenumber or with the fields."""
    count = len(model.fields)
    amplitude = model.scales.amplitude
    directions = np.eye(dim)
    far, further = (
        np.linalg.eigvalsh(
            np.nan_to_num(model.symbol_at(n * model.wavenumber * directions).T, posinf=1e300)
        )[:, 0].min()
        for n in (1e4, 1e5)
    )
    if further < 2 * far < 0:
        raise InputError(
            "The energy has no lower bound: model.symbol falls without end as k grows."
        )
    squares = model.wavenumber**2 * np.array([1, any(model.always_conserved)])
    symbols = model.symbol(squares).reshape(count, count, 2)

    def heights(u: Array) -> Array:
        """Return arcsinh of the energy for the fields in each column; 0 beyond the formula."""
        argument = u if count > 1 else u[0]
        energy = model.f(argument) + np.einsum("ak,abn,bk->nk", u, symbols, u).min(axis=0) / 2
        energy = np.where(model.margin(argument) >= 0, energy, 0.0) if model.margin else energy
        return np.asarray(np.arcsinh(np.nan_to_num(energy / model.scales.energy)))

    # Random steps from the lowest place so far follow a valley that curves, as u^2 = c does.
    random = np.random.default_rng(0)
    place = np.zeros((count, 1))
    depths = []
    with np.errstate(all="ignore"):
        for reach in amplitude * np.repeat(np.geomspace(1, FAR, 17), 6):
            steps = random.normal(size=(count, 400)) * np.geomspace(1e-4, 1, 400)
            trials = np.hstack([place, place + reach * steps, place * (1 + 2 * steps)])
            trials = np.clip(trials, -reach, reach)
            found = heights(trials)
            place = trials[:, [np.argmin(found)]]
            depths.append(found.min())
    if depths[-1] < max(min(depths[-len(depths) // 4] - 1, -5), OVERFLOWING):
        ends = zip(model.fields, (model.mixing @ place)[:, 0], strict=True)
        where = ", ".join(f"{name} = {value:.2g}" for name, value in ends)
        raise InputError(
            f"The energy has no lower bound: it is still falling at {where}. Give model.local a "
            "term that rises there, such as a higher even power."
        )
