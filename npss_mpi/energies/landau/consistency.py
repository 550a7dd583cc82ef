"""Whether a user's functions belong together: a wrong derivative would give a false certificate."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.energies.landau.model import Model
from npss_mpi.errors import InputError
from npss_mpi.physics.scales import Function

#: Derivatives are compared at this many fields of either sign, in this range of amplitude scales.
POINTS, RANGE = 30, (0.01, 2.0)
#: The step of the differences, in amplitude scales, and their relative tolerance.
STEP, TOLERANCE = 1e-3, 1e-4
#: A kink or a pole spoils the differences at a few points. More than this many are a slip.
EXCUSED = 3


def _difference(function: Function, u: Array, h: float) -> Array:
    """Return the function's slope by central differences of fourth order."""
    near, far = (function(u + n * h) - function(u - n * h) for n in (1, 2))
    return np.asarray((8 * near - far) / (12 * h))


def _slip(function: Function, slope: Function, u: Array, h: float) -> tuple[float, ...] | None:
    """Return the field where `slope` is most wrong, with its value and the true one, or None."""
    found = _difference(function, u, h)
    given = slope(u)
    uncertain = np.abs(found - _difference(function, u, 2 * h)) + 1e-13 * np.abs(function(u)) / h
    allowed = TOLERANCE * (np.abs(found) + np.abs(given)) + uncertain + 1e-300
    excess = np.nan_to_num(np.abs(found - given) / allowed, posinf=0.0)
    excess[np.isfinite(found) & ~np.isfinite(given)] = np.inf
    if np.count_nonzero(excess > 1) <= EXCUSED:
        return None
    worst = int(np.argmax(excess))
    return u[worst], given[worst], found[worst]


def _check_arrays(model: Model) -> None:
    trial = np.array([[0.01, 0.02, 0.03], [0.04, 0.05, 0.06]])
    for name in ("symbol", "f", "df", "d2f"):
        try:
            values = getattr(model, name)(trial.copy())
        except Exception as error:
            raise InputError(f"The model's {name} fails on a NumPy array: {error!r}") from None
        if np.shape(values) != trial.shape or np.asarray(values).dtype.kind not in "fi":
            raise InputError(
                f"The model's {name} must return real values, in its argument's shape."
            )


def check_model(model: Model) -> None:
    """Refuse a model whose df and d2f are not the derivatives of its f."""
    for line in model.sections:
        _check_line(line)


def _check_line(model: Model) -> None:
    with np.errstate(all="ignore"):
        _check_arrays(model)
        amplitude = model.scales.amplitude
        u = amplitude * np.outer([1, -1], np.geomspace(*RANGE, POINTS)).ravel()
        h = STEP * amplitude
        first, second = _slip(model.f, model.df, u, h), _slip(model.df, model.d2f, u, h)
        bend = _slip(lambda v: _difference(model.f, v, h), model.d2f, u, 10 * h)
    found = first or second
    if not found:
        return
    slope, function = ("df", "f") if first else ("d2f", "df")
    wrong = f"{slope} is not the derivative of {function}"
    if first and bend and not second:
        wrong = "f does not fit df and d2f, which agree with each other"
    raise InputError(
        f"The model's {wrong}: at u = {found[0]:.4g}, {slope} is {found[1]:.7g}, but the slope of "
        f"{function} is {found[2]:.7g}."
    )
