"""Expressions in the fields, with their exact derivatives, as programs for NumPy.

Equal parts are one node, and a derivative takes a few new nodes for each old one. So the work
grows only with a formula's length, however deeply that is nested.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError

#: The most operations in a formula and all its derivatives. Each is a pass over the grid.
MOST_NODES = 30_000


def _power(base: Any, exponent: float) -> Any:
    """Return base^exponent, by squaring if that is whole: NumPy is slow at other powers."""
    if not (exponent.is_integer() and exponent):
        return np.power(base, exponent)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent == 1:
        return base
    square = np.square(_power(base, exponent // 2))
    return square * base if exponent % 2 else square


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "*": np.multiply,
    "^": _power,  # to a number
    "exp": np.exp,
    "log": np.log,
    "tanh": np.tanh,
    "max": np.maximum,
    "step": lambda x: np.heaviside(x, 0.5),
}


@dataclass(frozen=True, eq=False)
class Node:
    number: int  # in the order of their making, so that a node's parts come before it
    operation: str  # one of `OPERATIONS`, or "field"
    parts: tuple["Expression", ...]
    at_zero: float  # its value where all fields are zero


Expression = Node | float


def at_zero(x: Expression) -> float:
    return x.at_zero if isinstance(x, Node) else x


def _needed_for(results: Sequence[Expression]) -> list[Node]:
    """Return the nodes that the results depend on, each after its parts."""
    found = set[Node]()
    waiting = list(results)
    while waiting:
        x = waiting.pop()
        if isinstance(x, Node) and x not in found:
            found.add(x)
            waiting += x.parts
    return sorted(found, key=lambda node: node.number)


def _factor_and_rest(x: Expression) -> tuple[float, Expression]:
    if not isinstance(x, Node):
        return x, 1.0
    if x.operation == "*" and isinstance(x.parts[0], float):
        return x.parts[0], x.parts[1]
    return 1.0, x


class Expressions:
    """Makes expressions in this many fields."""

    def __init__(self, count: int) -> None:
        self.fields = [Node(number, "field", (), 0.0) for number in range(count)]
        self._nodes: dict[tuple[object, ...], Node] = {}

    def apply(self, operation: str, *parts: Expression) -> Expression:
        """Return the node of this operation, or a number if all its parts are numbers."""
        key = (operation, *parts)
        if key in self._nodes:
            return self._nodes[key]
        with np.errstate(all="ignore"):
            value = float(OPERATIONS[operation](*(np.float64(at_zero(part)) for part in parts)))
        if not any(isinstance(part, Node) for part in parts):
            return value
        if len(self._nodes) >= MOST_NODES:
            raise InputError(
                f"model.local and its derivatives take over {MOST_NODES:,} operations at each "
                "point of the grid. Shorten it, or use fewer fields."
            )
        self._nodes[key] = Node(len(self.fields) + len(self._nodes), operation, parts, value)
        return self._nodes[key]

    def add(self, a: Expression, b: Expression) -> Expression:
        if a == 0 or b == 0:
            return b if a == 0 else a
        return self.apply("+", a, b)

    def subtract(self, a: Expression, b: Expression) -> Expression:
        return self.add(a, self.multiply(-1.0, b))

    def multiply(self, a: Expression, b: Expression) -> Expression:
        """Return a · b, with all numbers gathered into one factor, which comes first."""
        if a == 0 or b == 0:
            return 0.0
        (first, a), (second, b) = _factor_and_rest(a), _factor_and_rest(b)
        rest = b if a == 1 else a if b == 1 else self.apply("*", a, b)
        return rest if first * second == 1 else self.apply("*", first * second, rest)

    def power(self, base: Expression, exponent: float) -> Expression:
        if exponent in (0, 1):
            return base if exponent else 1.0
        return self.apply("^", base, exponent)

    def _slopes(self, node: Node) -> list[Expression]:
        """Return the node's derivative by each of its parts."""
        match node.operation, node.parts:
            case "+", _:
                return [1.0, 1.0]
            case "*", (a, b):
                return [b, a]
            case "^", (base, float(exponent)):
                return [self.multiply(exponent, self.power(base, exponent - 1)), 0.0]
            case "exp", _:
                return [node]
            case "log", (x,):
                return [self.power(x, -1.0)]
            case "tanh", _:
                return [self.subtract(1.0, self.power(node, 2.0))]
            case "max", (a, b):
                first_is_larger = self.apply("step", self.subtract(a, b))
                return [first_is_larger, self.subtract(1.0, first_is_larger)]
        return [0.0] * len(node.parts)

    def derivative(self, x: Expression, field: Node) -> Expression:
        """Return ∂x/∂field, by the chain rule from the fields outward."""
        known: dict[Expression, Expression] = {field: 1.0}
        for node in _needed_for([x]):
            if any(part in known for part in node.parts):
                total: Expression = 0.0
                for part, slope in zip(node.parts, self._slopes(node), strict=True):
                    total = self.add(total, self.multiply(slope, known.get(part, 0.0)))
                known[node] = total
        return known.get(x, 0.0)


class Program:
    """Computes some `results` from the fields' values."""

    def __init__(self, results: Sequence[Expression]) -> None:
        self._results = results
        self._nodes = _needed_for(results)
        self._last_user = {part: node for node in self._nodes for part in node.parts}
        self._last_user = {x: user for x, user in self._last_user.items() if x not in results}

    def __call__(self, fields: Array) -> tuple[Array, Array]:
        """Return a row of values for each result, and the number of flaws at each point.

        A flaw is a tie of a `max`, or a result that is not finite.
        """
        known = dict[Expression, Any]()
        ties = np.zeros(fields.shape[1:], int)

        def value(x: Expression) -> Any:
            return known[x] if isinstance(x, Node) else np.float64(x)

        for node in self._nodes:
            if node.operation == "field":
                known[node] = fields[node.number]
                continue
            known[node] = OPERATIONS[node.operation](*map(value, node.parts))
            if node.operation == "step":
                ties += known[node] == 0.5
            for part in node.parts:
                if self._last_user.get(part) is node:
                    known.pop(part, None)
        rows = np.empty((len(self._results), *ties.shape), np.result_type(fields, np.float32))
        for number, result in enumerate(self._results):
            rows[number] = value(result)
        return rows, ties + np.count_nonzero(~np.isfinite(rows), axis=0)
