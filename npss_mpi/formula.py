"""Formulas as users write them, read into a tree. The text is never run as code.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = {"+" | "-"} atom [("^" | "**") signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from npss_mpi.errors import InputError

LONGEST = 4000  # characters
DEEPEST = 20  # levels of brackets, signs and powers
NO_VALUE = "this has no finite value."
TOO_DEEP = f"this is nested more than {DEEPEST} levels deep."
#: A variable may be raised to this power at most.
HIGHEST_POWER = 64
#: Each function's fewest and most arguments.
FUNCTIONS = dict.fromkeys(("exp", "log", "sqrt", "tanh", "abs"), (1, 1)) | {
    "min": (2, 8),
    "max": (2, 8),
}
#: Those of plain arithmetic, as in a box's side.
OF_NUMBERS = dict.fromkeys(("sqrt", "cos", "sin", "tan"), (1, 1))
NAME = re.compile(r"[^\W\d]\w*")
TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})|(?P<sign>\*\*|\S))"
)
#: What editors make of the signs. Each stays one character, so that places stay true.
SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}", "--**")

#: What each operation does to some kind of value.
Algebra = Mapping[str, Callable[..., Any]]
ARITHMETIC: Algebra = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": lambda *factors: reduce(operator.mul, factors),
    "-": operator.neg,
    "/": lambda divisor: 1 / divisor,
    "^": operator.pow,
}
NUMPY: Algebra = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in ("exp", "log", "tanh", "abs", *OF_NUMBERS)},
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}


class BadFormula(InputError):
    """Its arguments say where the fault is, and what it is."""

    def __str__(self) -> str:
        return " ".join(self.args)


@dataclass(frozen=True)
class Call:
    """An operation on some parts."""

    operation: str
    parts: tuple["Tree", ...]


#: A number, a variable's name, or an operation.
Tree = float | str | Call


def evaluate(tree: Tree, variables: Mapping[str, Any], algebra: Algebra = NUMPY) -> Any:
    if isinstance(tree, Call):
        return algebra[tree.operation](*(evaluate(part, variables, algebra) for part in tree.parts))
    return variables[tree] if isinstance(tree, str) else tree


def variables_of(tree: Tree) -> set[str]:
    if isinstance(tree, Call):
        return set().union(*map(variables_of, tree.parts))
    return {tree} if isinstance(tree, str) else set()


def _letters(name: str) -> list[str]:
    """Return a key that is equal for names that look alike, such as with µ and μ."""
    return [unicodedata.normalize("NFKC", mark) if mark.isalpha() else mark for mark in name]


class _Parser:
    def __init__(
        self,
        text: str,
        key: str,
        variables: Collection[str],
        numbers: Mapping[str, float],
        literal: bool,
        functions: Mapping[str, tuple[int, int]] = FUNCTIONS,
    ) -> None:
        self._functions = functions
        self._text = text
        self._key = key
        self._variables = variables
        self._literal = literal
        self._numbers = {"pi": math.pi, **numbers}
        found = TOKEN.finditer(text.translate(SIGNS).rstrip())
        self._tokens = [
            (m.lastgroup or "", m[m.lastgroup or 0], m.start(m.lastgroup or 0)) for m in found
        ]
        self._tokens.append(("end", "", len(text.rstrip())))
        self._at = 0

    def _refuse(self, why: str, token: int | None = None) -> NoReturn:
        place = self._tokens[self._at if token is None else token][2]
        before, after = self._text[max(place - 24, 0) : place], self._text[place : place + 24]
        shown = f"{before}<here>{after}"
        raise BadFormula(f"{self._key}, at character {place + 1}, {shown!r}:", why)

    def _take(self, *signs: str) -> str | None:
        kind, word, _ = self._tokens[self._at]
        if kind != "sign" or word not in signs:
            return None
        self._at += 1
        return word

    def _call(self, operation: str, parts: list[Tree], token: int) -> Tree:
        exponent = parts[1] if operation == "^" and variables_of(parts[0]) else None
        if isinstance(exponent, float) and abs(exponent) > HIGHEST_POWER:
            self._refuse(f"a power may be {HIGHEST_POWER} at most.", token)
        if self._literal or not all(isinstance(part, float) for part in parts):
            return Call(operation, tuple(parts))
        with np.errstate(all="ignore"):
            value = float(NUMPY[operation](*np.array(parts)))
        if not abs(value) < 1e100:
            self._refuse(NO_VALUE, token)
        return value

    def _chain(self, signs: str, part: Callable[[int], Tree], depth: int) -> Tree:
        """Return the tree of parts that are joined by the first sign, or by its inverse."""
        first = self._at
        parts = [part(depth)]
        for sign in iter(lambda: self._take(*signs), None):
            token = self._at - 1
            value = part(depth)
            parts.append(value if sign == signs[0] else self._call(sign, [value], token))
        return self._call(signs[0], parts, first) if parts[1:] else parts[0]

    def _sum(self, depth: int) -> Tree:
        return self._chain("+-", lambda level: self._chain("*/", self._signed, level), depth)

    def _signed(self, depth: int) -> Tree:
        if depth > DEEPEST:
            self._refuse(TOO_DEEP)
        token = self._at
        sign = self._take("+", "-")
        if sign:
            value = self._signed(depth + 1)
            return value if sign == "+" else self._call("-", [value], token)
        base = self._atom(depth)
        token = self._at
        return (
            self._call("^", [base, self._signed(depth + 1)], token)
            if self._take("^", "**")
            else base
        )

    def _bracketed(self, depth: int, several: bool) -> list[Tree]:
        opening = self._at - 1
        parts = [self._sum(depth + 1)]
        while several and self._take(","):
            parts.append(self._sum(depth + 1))
        if self._tokens[self._at][0] == "end":
            self._refuse("this bracket is never closed.", opening)
        if not self._take(")"):
            self._unexpected()
        return parts

    def _function(self, name: str, depth: int) -> Tree:
        token = self._at - 1
        if not self._take("("):
            self._refuse(f"{name} needs its argument in brackets.", token)
        parts = self._bracketed(depth, True)
        (fewest, most) = self._functions[name]
        if not fewest <= len(parts) <= most:
            wanted = "one argument" if most == 1 else f"from {fewest} to {most} arguments"
            self._refuse(f"{name} takes {wanted}.", token)
        return self._call(name, parts, token)

    def _atom(self, depth: int) -> Tree:
        kind, word, _ = self._tokens[self._at]
        if self._take("("):
            return self._bracketed(depth, False)[0]
        if kind not in ("number", "name"):
            self._refuse("a number, a name or a bracket is missing.")
        self._at += 1
        if kind == "number":
            value = float(word.lower().replace("d", "e"))  # as Fortran writes it
            return self._call("+", [value], self._at - 1)
        if word in self._functions:
            return self._function(word, depth)
        names = [*self._variables, *self._numbers]
        if word not in names:
            word = next((name for name in names if _letters(name) == _letters(word)), word)
        if word in names:
            return word if word in self._variables else float(self._numbers[word])
        called = self._tokens[self._at][1] == "("
        known = [*self._functions] if called else names
        close = get_close_matches(word[:50], known, 1)
        advice = (
            f'Did you mean "{close[0]}"?' if close else f"Here there are {', '.join(known[:30])}."
        )
        if not word.isascii() and word.rstrip("²³⁴") in known:
            advice = "Write a power with ^."
        more = "" if called else " A parameter belongs under [model.parameters]."
        what = "function" if called else "name"
        self._refuse(f"{word[:50]!r} is an unknown {what}. {advice}{more}", self._at - 1)

    def _unexpected(self) -> NoReturn:
        kind, word, _ = self._tokens[self._at]
        if kind != "sign" or word == "(":
            self._refuse("an operator is missing. Write every product with *.")
        reasons = {")": "this bracket was never opened.", ",": "write decimals with a point."}
        self._refuse(reasons.get(word, f"{word!r} is no operator. There are + - * / and ^."))

    def tree(self) -> Tree:
        tree = self._sum(0)
        if self._tokens[self._at][0] != "end":
            self._unexpected()
        return tree


def value_of(text: str) -> float:
    """Return the value of arithmetic on numbers and pi."""
    value = _Parser(text, "", (), {}, False, OF_NUMBERS).tree()
    assert isinstance(value, float)
    return value


def parse(
    text: str,
    key: str,
    variables: Collection[str],
    numbers: Mapping[str, float],
    literal: bool = False,
    functions: Mapping[str, tuple[int, int]] = FUNCTIONS,
) -> Tree:
    """Return the tree of the text that this `key` holds, with the named `numbers` put in.

    Operations on numbers alone are done at once, unless it is to be `literal`.
    """
    if len(text) > LONGEST:
        raise InputError(f"{key} is longer than {LONGEST} characters.")
    return _Parser(text, key, variables, numbers, literal, functions).tree()
