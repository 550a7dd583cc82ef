"""Numbers as people write them: arithmetic such as 20*sqrt(2), and durations such as 30m."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

LONGEST = 200  # characters
DEEPEST = 20  # levels of nesting

OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS = {"sqrt": math.sqrt, "cos": math.cos, "sin": math.sin, "tan": math.tan}
SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*", "π": "pi", "^": "**"})
ALLOWED = (
    'write a number, or arithmetic with + - * / ^ pi sqrt() cos() sin() tan(), as in "20*sqrt(2)"'
)


def _value(node: ast.AST, depth: int) -> float:
    if depth > DEEPEST:
        raise OverflowError(f"is nested more than {DEEPEST} levels deep")
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id="pi"):
            return math.pi
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_value(operand, depth + 1))
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_value(left, depth + 1), _value(right, depth + 1))
        case ast.Call(ast.Name(id=name), [argument], []) if name in FUNCTIONS:
            return FUNCTIONS[name](_value(argument, depth + 1))
    raise SyntaxError


def arithmetic(text: str) -> float:
    """The value of an expression. It is parsed into a tree and walked, never run as code."""
    if len(text) > LONGEST:
        raise ValueError(f"is longer than {LONGEST} characters; write the number itself")
    if re.search(r"\d,\d", text):
        raise ValueError("has a comma; write decimals with a point, and lists in [ ]")
    try:
        if "#" in text:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.strip().lower().translate(SIGNS), mode="eval")
        return _value(tree.body, 0)
    except SyntaxError:
        raise ValueError(f"is not arithmetic; {ALLOWED}") from None
    except (ArithmeticError, ValueError) as error:
        reason = str(error) if "nested" in str(error) else f"has no value ({error})"
        raise ValueError(reason) from None


def number(value: Any) -> float:
    """Return a value as a float. Text is read as arithmetic."""
    if isinstance(value, str):
        value = arithmetic(value)
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise ValueError("must be a number")
    if not abs(value) < 1e100:
        raise ValueError("must be a finite number")
    return float(value)


def whole(value: Any) -> int:
    result = number(value)
    if not result.is_integer():
        raise ValueError("must be a whole number")
    return int(result)


UNITS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hr": 3600, "d": 86400}
_AMOUNT = r"(\d+(?:\.\d*)?|\.\d+)\s*(sec|s|min|m|hr|h|d)\s*"


def duration(value: Any) -> float:
    """Return the seconds of 90, "90s", "1h30m", or Slurm's M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    text = str(value).strip().lower()[:LONGEST]
    if re.fullmatch(f"(?:{_AMOUNT})+", text):
        return sum(float(amount) * UNITS[unit] for amount, unit in re.findall(_AMOUNT, text))
    if match := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?|()(?:(\d+):)?(\d+):(\d+)", text):
        parts = match.groups()[:4] if match[1] else match.groups()[4:]
        return sum(float(p or 0) * s for p, s in zip(parts, (86400, 3600, 60, 1), strict=True))
    if re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", text):
        return float(text)
    raise ValueError('is not a duration; write seconds, "90s", "30m", "1h30m" or "1-12:00:00"')
