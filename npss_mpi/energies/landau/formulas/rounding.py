"""Formulas that are right where floating point is not: at 0/0, and where terms cancel.

A structure factor such as Debye's, 2 (x + exp(−x) − 1)/x², loses all its digits as x goes to zero.
So each value comes with an estimate of its round-off, and those that have too much are computed
again with many digits, just beside their place. That gives the limit at a removable singularity.
"""

import decimal
import math
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.formula import ARITHMETIC, NUMPY, Algebra, Call, Tree, evaluate, variables_of

#: A value is reliable if its round-off is under this share of it.
RELIABLE = 1e-10
#: The second computation has this many digits, and so many more for each power of ten by which a
#: variable is under 1. That allows for cancellation to the sixth order.
DIGITS, DIGITS_PER_DECADE = 100, 6
#: It moves each variable by this share, and one that is zero to this value.
NUDGE, NEARLY_ZERO = Decimal("1e-18"), 1e-60

#: A value, and the size of its error.
Uncertain = tuple[Any, Any]


def _uncertain(x: Uncertain | float) -> Uncertain:
    return x if isinstance(x, tuple) else (np.float64(x), 0.0)


def _propagating(operation: Callable[..., Any]) -> Callable[..., Uncertain]:
    """Return the operation on uncertain values. Each is moved by its error in turn."""

    def apply(*parts: Uncertain | float) -> Uncertain:
        values, errors = zip(*map(_uncertain, parts), strict=True)
        result = operation(*values)
        error = np.finfo(float).eps * np.abs(result)
        for i in np.flatnonzero([np.any(own) for own in errors]):
            moved = (*values[:i], values[i] + errors[i], *values[i + 1 :])
            error = error + np.abs(operation(*moved) - result)
        return result, error

    return apply


#: Sums and products are rounded after each part.
WITH_ERRORS: Algebra = {name: _propagating(operation) for name, operation in NUMPY.items()} | {
    "+": lambda *terms: reduce(_propagating(np.add), terms),
    "*": lambda *factors: reduce(_propagating(np.multiply), factors),
}
DECIMAL: Algebra = {
    **ARITHMETIC,
    "exp": Decimal.exp,
    "log": Decimal.ln,
    "sqrt": Decimal.sqrt,
    "tanh": lambda x: 1 - 2 / ((2 * x).exp() + 1),
    "abs": abs,
    "min": min,
    "max": max,
}


def is_reliable(tree: Tree, variables: Mapping[str, Array]) -> Array:
    """Return where floating point gives the formula a finite value, with nearly all digits."""
    exact = {name: (values, 0.0) for name, values in variables.items()}
    value, error = _uncertain(evaluate(tree, exact, WITH_ERRORS))
    return np.asarray(np.isfinite(value) & (error <= RELIABLE * np.abs(value)))


def _calls(tree: Tree) -> Iterator[Call]:
    if isinstance(tree, Call):
        yield tree
        for part in tree.parts:
            yield from _calls(part)


def _has_pole(tree: Tree) -> bool:
    """Return whether the formula has a quotient, a logarithm or a power that may be negative."""
    exponents = [call.parts[1] for call in _calls(tree) if call.operation == "^"]
    has_inverse = not all(isinstance(exponent, float) and exponent >= 0 for exponent in exponents)
    return has_inverse or any(call.operation in ("/", "log") for call in _calls(tree))


def _can_cancel(tree: Tree) -> bool:
    """Return whether a pole may magnify a sum's round-off, or cancel against another pole."""
    terms = tree.parts if isinstance(tree, Call) and tree.operation == "+" else (tree,)
    poles = [term for term in terms if _has_pole(term)]
    return len(poles) > 1 or any(call.operation == "+" for term in poles for call in _calls(term))


class CarefulFormula:
    """A formula that is computed with many digits wherever floating point fails it.

    `tree` is its quick form, and `literal` has its numbers as they were written.
    """

    def __init__(self, tree: Tree, literal: Tree) -> None:
        self._tree, self._literal = tree, literal
        self._names = sorted(variables_of(tree)) if _has_pole(tree) else []
        self._can_cancel = _can_cancel(tree)
        self._remembered = lru_cache(1 << 17)(self._precisely)

    def __call__(self, variables: Mapping[str, Array]) -> Any:
        values = evaluate(self._tree, variables)
        if not self._names:
            return values
        is_doubtful = ~(
            is_reliable(self._tree, variables) if self._can_cancel else np.isfinite(values)
        )
        if is_doubtful.any():
            columns = [variables[name][is_doubtful] for name in self._names]
            places, where = np.unique(np.transpose(columns), axis=0, return_inverse=True)
            found = np.array([self._remembered(*place) for place in places.tolist()])
            values = np.array(values)
            values[is_doubtful] = found[where.ravel()]
        return values

    def _precisely(self, *place: float) -> float:
        """Return the value just beside this place, in decimal arithmetic."""
        known = {name: value or NEARLY_ZERO for name, value in zip(self._names, place, strict=True)}
        decades = max(0.0, *(-math.log10(abs(value)) for value in known.values()))
        digits = DIGITS + round(DIGITS_PER_DECADE * decades)
        with decimal.localcontext(decimal.Context(prec=digits, traps=[])):
            beside = {name: Decimal(value) * (1 + NUDGE) for name, value in known.items()}
            if "k" in beside and "k2" in beside:  # they must agree to all digits
                beside["k"] = beside["k2"].sqrt()

            def value_of(tree: Tree) -> Any:
                if isinstance(tree, Call):
                    return DECIMAL[tree.operation](*map(value_of, tree.parts))
                return beside[tree] if isinstance(tree, str) else Decimal(repr(tree))

            return float(value_of(self._literal))
