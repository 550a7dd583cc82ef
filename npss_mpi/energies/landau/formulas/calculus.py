"""A formula for the local energy, with its exact derivatives, as functions of NumPy arrays.

A logarithm, a root or a quotient is defined only on one side of where its argument vanishes. From
just inside that edge each is continued along its tangent. So a search that overshoots meets a steep
wall and comes back, and a state that stays beyond the edge is refused.

At a tie of `abs`, `min` or `max`, and where the chain rule gives 0 · ∞, a derivative is its limit
from beside that point. So `abs(u)^2` has the curvature of `u^2` at u = 0 too.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.energies.landau.formulas.expressions import Expression, Expressions, Program, at_zero
from npss_mpi.energies.landau.formulas.rounding import is_reliable
from npss_mpi.errors import InputError
from npss_mpi.formula import Algebra, Tree, evaluate
from npss_mpi.physics.scales import Function

#: The edge is where an argument has fallen to this share of its value at zero fields. The nearer to
#: zero it is, the steeper is the wall, and the slower a descent that meets it.
EDGE = 1e-4
#: But it is at most this share of the argument's value in a state that must lie inside.
INSIDE = 0.25
#: A limit is taken at the first of these distances that round-off does not swallow. A field that
#: is not zero is also moved by the last of them, as a share of itself.
NUDGES = (1e-40, 1e-27, 1e-14)
#: A curvature diverges if it grows by this factor from the second distance to the first.
DIVERGES = 1.2
AROUND_THE_MEAN = "Write it around the mean, as in log(0.3 + u)."


def _beside(points: Array, distance: float) -> tuple[Array, Array]:
    """Return two neighbours of each column, on a line that favours no field."""
    slant = 1 + np.arange(len(points))[:, None] / np.e
    step = slant * (distance + NUDGES[-1] * np.abs(points))
    return points + step, points - step


def _limits(program: Program, points: Array) -> Array:
    """Return the program's values at points where it has a flaw, as the mean from both sides.

    A tie may persist, as that of max(u, u) does. So each point takes the distance with fewest
    flaws.
    """
    limits: Array = np.zeros(1)
    fewest = np.full(points.shape[1], np.inf)
    for distance in NUDGES:
        (ahead, flaws_ahead), (behind, flaws_behind) = map(program, _beside(points, distance))
        flaws = flaws_ahead + flaws_behind
        limits = np.where(flaws < fewest, (ahead + behind) / 2, limits)
        fewest = np.minimum(fewest, flaws)
        if not fewest.any():
            break
    return limits


def _function(results: Sequence[Expression], count: int, axes: int) -> Function:
    """Return a NumPy function that computes the `results` from `count` fields.

    With several fields, its argument has a leading axis for them, and its result has `axes` such
    axes.
    """
    program = Program(results)
    leading = (count,) * axes if count > 1 else ()

    def function(u: Array) -> Array:
        shape = np.shape(u)[1:] if count > 1 else np.shape(u)
        points = np.reshape(u, (count, -1))
        with np.errstate(all="ignore"):
            values, flaws = program(points)
            if flaws.any():
                values[:, flaws > 0] = _limits(program, points[:, flaws > 0].astype(float))
        return values.reshape((*leading, *shape))

    return function


class Local:
    """The local energy f that a formula in the named fields gives, with f′ and f″.

    It is exact at the states in the columns of `inside`, and up to the `edge` in any case.
    """

    def __init__(
        self, tree: Tree, names: Sequence[str], edge: float = EDGE, inside: Array | None = None
    ) -> None:
        self._edge, self._inside = edge, inside
        count = len(names)
        self._tree = tree
        self._names = names
        self._make = Expressions(count)
        self._margins = list[Expression]()
        fields, derivative = self._make.fields, self._make.derivative
        self._energy = evaluate(tree, dict(zip(names, fields, strict=True)), self._algebra())
        slopes = [derivative(self._energy, field) for field in fields]
        pairs = product(range(count), repeat=2)
        self._curvatures = [derivative(slopes[min(pair)], fields[max(pair)]) for pair in pairs]
        self.f = _function([self._energy], count, 0)
        self.df = _function(slopes, count, 1)
        self.d2f = _function(self._curvatures, count, 2)
        #: Positive where f is the formula itself. None if that is everywhere.
        self.margin = _function([self._least(*self._margins)], count, 0) if self._margins else None

    def require_regular_at_zero(self) -> None:
        """Refuse an f that has no value or no curvature where the fields vanish, nor a limit."""
        zero = np.zeros((len(self._names), 1))
        curvatures = Program(self._curvatures)
        nearest, near = (np.hstack(_beside(zero, distance)) for distance in NUDGES[:2])
        with np.errstate(all="ignore"):
            inner, outer = (np.abs(curvatures(points)[0]).max() for points in (nearest, near))
            has_value = np.isfinite(at_zero(self._energy))
            has_limit = is_reliable(self._tree, dict(zip(self._names, nearest, strict=True))).all()
        if not (has_value or has_limit):
            raise InputError(
                "model.local has no finite value where the fields are zero, or one that "
                f"cancellation hides. {AROUND_THE_MEAN}"
            )
        if not (np.isfinite(inner) and inner <= DIVERGES * outer):
            raise InputError(
                "model.local is not smooth enough for a Hessian: its curvature has no finite value "
                f"where the fields are zero. {AROUND_THE_MEAN}"
            )

    def _algebra(self) -> Algebra:
        make = self._make
        return {
            "+": lambda *terms: reduce(make.add, terms),
            "*": lambda *factors: reduce(make.multiply, factors),
            "-": partial(make.multiply, -1.0),
            "/": lambda x: self._raised(x, -1.0),
            "^": self._raised,
            "sqrt": lambda x: self._raised(x, 0.5),
            "log": self._log,
            "exp": partial(make.apply, "exp"),
            "tanh": partial(make.apply, "tanh"),
            "abs": lambda x: self._greatest(x, make.multiply(-1.0, x)),
            "max": self._greatest,
            "min": self._least,
        }

    def _greatest(self, *values: Expression) -> Expression:
        return reduce(partial(self._make.apply, "max"), values)

    def _least(self, *values: Expression) -> Expression:
        negated = partial(self._make.multiply, -1.0)
        return negated(self._greatest(*map(negated, values)))

    def _continued(
        self,
        function: Callable[[Expression], Expression],
        slope: Callable[[float], float],
        x: Expression,
    ) -> Expression:
        """Return the function of x down to the edge, continued by its tangent beyond."""
        make = self._make
        start = at_zero(x)
        if not start >= 0:
            raise InputError(
                "model.local takes the logarithm or a root of what is negative where the fields "
                f"are zero. {AROUND_THE_MEAN}"
            )
        if start == 0 or isinstance(x, float):
            return function(x)
        edge = self._edge * start
        if self._inside is not None:
            values, _ = Program([x])(self._inside)
            edge = min(edge, INSIDE * float(values.min()))
        self._margins.append(make.multiply(1 / start, make.subtract(x, edge)))
        overshoot = self._greatest(make.subtract(edge, x), 0.0)
        return make.subtract(
            function(self._greatest(x, edge)), make.multiply(slope(edge), overshoot)
        )

    def _log(self, x: Expression) -> Expression:
        return self._continued(partial(self._make.apply, "log"), lambda edge: 1 / edge, x)

    def _raised(self, base: Expression, exponent: Expression) -> Expression:
        make = self._make
        if not isinstance(exponent, float):
            return make.apply("exp", make.multiply(exponent, self._log(base)))
        if exponent.is_integer() and exponent >= 0:
            return make.power(base, exponent)
        sign = -1.0 if exponent.is_integer() and at_zero(base) < 0 else 1.0

        def slope(edge: float) -> float:
            return exponent * at_zero(make.power(edge, exponent - 1))

        size = self._continued(lambda x: make.power(x, exponent), slope, make.multiply(sign, base))
        return make.multiply(make.power(sign, exponent), size)
