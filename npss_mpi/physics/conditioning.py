"""A user's model in the fields that suit the package, with its wavenumber.

Norms, thresholds and first guesses all take it that the fields are of like size, and that a phase's
pattern is in the first. Where that is not so, the package works in scaled or mixed fields, and
`Theory.mixing` leads back to the user's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.physics.model import Model, dips
from npss_mpi.physics.scales import Function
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
    """Those of plane waves about zero fields, as mode matrices."""
    count = len(model.fields)
    with np.errstate(all="ignore"):
        matrices = model.symbol(radii**2).reshape(count, count, -1)
    matrices = matrices + model.at(model.d2f, 0.0).reshape(count, count, 1)
    return np.asarray(np.clip(np.nan_to_num(matrices, nan=1e150), -1e150, 1e150))


def _refined(height: Function, place: int) -> float:
    """The wavenumber of a dip, rounded so that a simple one is exact."""
    low, middle, high = RADII[place - 1 : place + 2]

    def slope(radius: float) -> float:
        return float(np.diff(height(radius * np.array([1 - 1e-5, 1 + 1e-5])))[0])

    if slope(low) * slope(high) >= 0:
        return float(middle)
    return float(f"{optimize.brentq(slope, low, high, xtol=1e-12 * middle):.8g}")


def _softest_ring(model: Model, near: float | None = None) -> float | None:
    """Where the waves that the first field has a part in cost least; of equals, the longest.

    None if that is at k = 0. With several fields, only wavenumbers `near` one can be told.
    """
    inside = np.abs(np.log(RADII / near)) < np.log(30) if near else RADII > 0
    start, (values, axes) = (
        int(np.argmax(inside)),
        np.linalg.eigh(_curvatures(model, RADII[inside]).T),
    )

    def height(radii: Array) -> Array:
        return np.asarray(np.linalg.eigvalsh(_curvatures(model, radii).T)[:, 0])

    places = dips(values[:, 0])[:MOST_DIPS]
    if not len(places):
        return None
    present = places[axes[places, 0, 0] ** 2 > PRESENT]
    radii = np.array(
        [_refined(height, start + place) for place in (present if len(present) else places)]
    )
    depths = height(radii)
    slack = EQUAL * abs(height(radii[:1] / 2)[0] - depths.min())
    return float(radii[np.argmax(depths <= depths.min() + slack)])


def _wall_wavenumber(model: Model) -> float:
    """That at which the first field's symbol has risen by its curvature at the uniform state that
    is nearest to zero."""
    line = replace(model.first, wavenumber=1.0)
    states = line.uniform_states(line.open_at_zero)
    bend = abs(
        line.symbol(np.zeros(1))[0] + line.at(line.d2f, states[0].mean if states else 0.0)[0]
    )

    def excess(radii: Array) -> Array:
        return np.asarray(line.symbol(radii**2) - line.symbol(np.zeros(1)) - bend)

    with np.errstate(all="ignore"):
        if not (place := int(np.argmax(excess(RADII) > 0))):
            raise InputError("model.symbol has no minimum at k > 0. Give model.wavenumber.")
    root = optimize.brentq(
        lambda r: excess(np.array([r]))[0], *RADII[place - 1 : place + 1], xtol=1e-300
    )
    return float(f"{root:.8g}")


def _along(model: Model, direction: Array) -> Model:
    """With the symbol in this direction as its isotropic one."""
    directional = model.directional
    assert directional is not None
    return replace(
        model,
        symbol=lambda k2: directional(np.multiply.outer(direction, np.sqrt(np.maximum(k2, 1e-60)))),
    )


def _isotropic(model: Model, dim: int) -> Model:
    """It stands in for an anisotropic one: in the direction of the cheapest and shortest waves."""
    found = []
    for direction in np.vstack([np.eye(dim), spread_directions(dim, DIRECTIONS)]):
        line = _along(model, direction).first
        heights = _curvatures(line, RADII[::8])[0, 0]
        place = 8 * int(np.argmin(heights))
        if 0 < place < len(RADII) - 9 and heights.min() < heights[0] - 1e-9 * abs(heights[0]):
            bounds, options = RADII[[place - 8, place + 8]], {"xatol": 1e-9 * RADII[place]}
            best = optimize.minimize_scalar(
                lambda r, line=line: _curvatures(line, np.array([r]))[0, 0, 0],
                bounds=bounds,
                options=options,
            )
            found.append((best.fun, best.x, heights[max(place // 8 - 8, 0)] - best.fun, direction))
        else:  # no ring: the walls are thinnest where the symbol rises most slowly
            found.append((np.inf, -heights[len(heights) // 2], 0.0, direction))
    depth, _, rise, _ = min(found, key=lambda entry: entry[0])
    return _along(
        model, max((f for f in found if f[0] <= depth + EQUAL * rise), key=lambda f: f[1])[3]
    )


def _mixed(model: Model, mixing: Array) -> Model:
    """In the fields v, where the present ones are mixing · v."""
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
    """So that all fields have curvatures of like size around the wavenumber."""
    matrices = _curvatures(model, wavenumber * np.geomspace(0.5, 2, 9))
    sizes = np.abs(np.einsum("aak->ak", matrices)).mean(axis=1)
    factors = np.sqrt(sizes[0] / np.where(sizes > 0, sizes, sizes[0]))
    alike = np.abs(np.log(factors)) < np.log(UNLIKE)
    return _mixed(model, np.diag(np.where(alike, 1.0, 2 ** np.rint(np.log2(factors)))))


def _turned(model: Model, kinds: Sequence[object]) -> Model:
    """So that the softest wave is in the first field. Only fields of one kind are mixed."""
    wave = np.linalg.eigh(_curvatures(model, np.array([model.wavenumber]))[..., 0])[1][:, 0]
    kin = np.array([kind == kinds[0] for kind in kinds])
    if wave[0] ** 2 > PURE * (wave[kin] @ wave[kin]) or wave[kin] @ wave[kin] < 1 / 2:
        return model
    wave = (
        wave[kin]
        * np.sign(wave[kin][np.argmax(np.abs(wave[kin]) > 0.1)])
        / np.linalg.norm(wave[kin])
    )
    mixing = np.eye(len(kinds))
    mixing[np.ix_(kin, kin)] = np.column_stack([wave, linalg.null_space(wave[None])])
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
    """`closed` says which fields' means are conserved. With no `wavenumber`, that is found too.

    Phases form in the named `field`, or else in the softest combination of the fields.
    """
    model = _led_by(model, field) if field else model
    model = _isotropic(model, dim) if model.directional else model
    guess = wavenumber or _softest_ring(model.first) or _wall_wavenumber(model)
    if not model.fields[1:] or model.terms:
        return replace(model, wavenumber=guess)
    model = _scaled(model, guess)
    if field or (ring := wavenumber or _softest_ring(model, guess)) is None:
        return replace(model, wavenumber=guess)
    model = replace(model, wavenumber=ring)
    turned = _turned(
        model, list(zip(np.resize(closed, len(model.fields)), model.poles, strict=True))
    )
    return _scaled(turned, ring) if turned.forms_patterns else model


def require_bounded(model: Model, dim: int) -> None:
    """Refuse an energy that falls without bound, with the wavenumber or with the fields."""
    count, amplitude = len(model.fields), model.scales.amplitude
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
    squares = model.wavenumber**2 * np.array([1, any(model.poles)])
    symbols = model.symbol(squares).reshape(count, count, 2)

    def heights(u: Array) -> Array:
        """For fields in columns, on a scale that nothing overflows; zero beyond the formula."""
        argument = u if count > 1 else u[0]
        energy = model.f(argument) + np.einsum("ak,abn,bk->nk", u, symbols, u).min(axis=0) / 2
        energy = np.where(model.margin(argument) >= 0, energy, 0.0) if model.margin else energy
        return np.asarray(np.arcsinh(np.nan_to_num(energy / model.scales.energy)))

    # Random steps from the lowest place so far follow a valley that curves, as u^2 = c does.
    random, place, depths = np.random.default_rng(0), np.zeros((count, 1)), []
    with np.errstate(all="ignore"):
        for reach in amplitude * np.repeat(np.geomspace(1, FAR, 17), 6):
            steps = random.normal(size=(count, 400)) * np.geomspace(1e-4, 1, 400)
            trials = np.hstack([place, place + reach * steps, place * (1 + 2 * steps)])
            found = heights(trials := np.clip(trials, -reach, reach))
            place = trials[:, [np.argmin(found)]]
            depths.append(found.min())
    if depths[-1] < max(min(depths[-len(depths) // 4] - 1, -5), OVERFLOWING):
        ends = zip(model.fields, (model.mixing @ place)[:, 0], strict=True)
        where = ", ".join(f"{name} = {value:.2g}" for name, value in ends)
        raise InputError(
            f"The energy has no lower bound: it is still falling at {where}. Give model.local a "
            "term that rises there, such as a higher even power."
        )
