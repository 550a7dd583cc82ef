"""A local energy's exact derivatives, by SymPy, as functions of NumPy arrays.

No code is generated: the expressions are walked, with what they have in common computed once.

A logarithm, a root or a quotient is defined only on one side of where its argument vanishes. From
just inside that edge each is continued along its tangent. So a search that overshoots meets a steep
wall and comes back, and a state that stays beyond the edge is refused.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import sympy

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.physics.formula import ARITHMETIC, Tree, evaluate
from npss_mpi.physics.scales import Function

#: The edge is where an argument has fallen to this share of its value at zero fields.
EDGE = 1e-4

Evaluator = Callable[[dict[Any, Any]], Any]


class Step(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.S.Zero


class Larger(sympy.Function):  # type: ignore[misc]
    """SymPy's own Max would put a delta function into the second derivative."""

    def fdiff(self, argindex: int = 1) -> Any:
        return Step(self.args[argindex - 1] - self.args[2 - argindex])


def _power(base: Any, exponent: Any) -> Any:
    """NumPy is slow at any power but the square."""
    if not (isinstance(exponent, float) and exponent.is_integer() and exponent):
        return np.power(base, exponent)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent == 1:
        return base
    square = np.square(_power(base, exponent // 2))
    return square * base if exponent % 2 else square


ON_ARRAYS: dict[Any, Callable[..., Any]] = {
    sympy.Add: ARITHMETIC["+"],
    sympy.Mul: ARITHMETIC["*"],
    sympy.Pow: _power,
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.tanh: np.tanh,
    Larger: np.maximum,
    Step: lambda x: np.heaviside(x, 0.5),
}


def _evaluator(expression: Any) -> Evaluator:
    if expression.is_Symbol:
        return operator.itemgetter(expression)
    if not expression.args:
        number = np.float64(float(expression) if expression.is_real else np.nan)
        return lambda _: number
    operation, parts = ON_ARRAYS[expression.func], [*map(_evaluator, expression.args)]
    return lambda known: operation(*[part(known) for part in parts])


def _function(expressions: Sequence[Any], fields: Sequence[Any], axes: int) -> Function:
    """With several fields, its argument has a leading axis for them, and its result so many."""
    shared, results = sympy.cse(list(expressions))
    steps = [(name, _evaluator(value)) for name, value in shared]
    outputs, leading = [*map(_evaluator, results)], (len(fields),) * axes * bool(fields[1:])

    def function(u: Array) -> Array:
        rows = np.asarray(u) if fields[1:] else np.asarray(u)[None]
        known = dict(zip(fields, rows, strict=True))
        for name, step in steps:
            known[name] = step(known)
        values = np.empty((len(outputs), *rows.shape[1:]), np.result_type(rows, np.float32))
        for number, output in enumerate(outputs):
            values[number] = output(known)
        return values.reshape((*leading, *rows.shape[1:]))

    return function


class Local:
    """f of the named fields, which is this formula."""

    def __init__(self, tree: Tree, names: Sequence[str]) -> None:
        fields = self._fields = sympy.symbols(f"u:{len(names)}")
        self._margins: list[Any] = []
        algebra = {
            **ARITHMETIC,
            "/": lambda x: self._raised(x, -1.0),
            "^": self._raised,
            "sqrt": lambda x: self._raised(x, 0.5),
            "log": self._log,
            "exp": sympy.exp,
            "tanh": sympy.tanh,
            "abs": lambda x: Larger(x, -x),
            "max": lambda *values: reduce(Larger, values),
            "min": lambda *values: -reduce(Larger, (-value for value in values)),
        }
        energy = sympy.S.Zero + evaluate(tree, dict(zip(names, fields, strict=True)), algebra)
        slopes = [energy.diff(field) for field in fields]
        pairs = product(range(len(fields)), repeat=2)
        self.f, self.df = _function([energy], fields, 0), _function(slopes, fields, 1)
        self.d2f = _function([slopes[min(p)].diff(fields[max(p)]) for p in pairs], fields, 2)
        #: Positive where f is the formula itself. None if that is everywhere.
        self.margin = None
        if self._margins:
            self.margin = _function([-reduce(Larger, (-m for m in self._margins))], fields, 0)

    def _at_zero(self, x: Any) -> float:
        with np.errstate(all="ignore"):
            return float(_evaluator(x)(dict.fromkeys(self._fields, np.float64(0))))

    def _continued(self, function: Callable[[Any], Any], x: Any) -> Any:
        if not (start := self._at_zero(x)) >= 0:
            raise InputError(
                "model.local takes the logarithm or a root of what is negative where the fields "
                "are zero. Write it around the mean, as in log(0.3 + u)."
            )
        if not start:
            return function(x)
        edge, place = sympy.Float(EDGE * start), sympy.Dummy()
        self._margins.append(x / start - EDGE)
        slope = function(place).diff(place).subs(place, edge)
        return function(Larger(x, edge)) - slope * Larger(edge - x, 0)

    def _log(self, x: Any) -> Any:
        return self._continued(sympy.log, sympy.S.Zero + x)

    def _raised(self, base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, float):
            return sympy.exp(exponent * self._log(base))
        base = sympy.S.Zero + base
        if not exponent.is_integer():
            return self._continued(lambda x: x**exponent, base)
        if exponent >= 0:
            return base ** int(exponent)
        sign = -1 if self._at_zero(base) < 0 else 1
        return self._continued(lambda x: (sign * x) ** int(exponent), sign * base)
