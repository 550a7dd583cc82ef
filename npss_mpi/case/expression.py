"""Numbers as people write them: arithmetic such as 20*sqrt(2), and durations such as 30m."""

import re
from typing import Any

from npss_mpi.formula import NO_VALUE, TOO_DEEP, BadFormula, value_of

LONGEST = 200  # characters
ALLOWED = (
    'write a number, or arithmetic with + - * / ^ pi sqrt() cos() sin() tan(), as in "20*sqrt(2)"'
)


def arithmetic(text: str) -> float:
    """Return the value of an expression. It is parsed, and never run as code."""
    if len(text) > LONGEST:
        raise ValueError(f"is longer than {LONGEST} characters; write the number itself")
    if re.search(r"\d,\d", text):
        raise ValueError("has a comma; write decimals with a point, and lists in [ ]")
    plain = re.sub(r"(?<=\d)_(?=\d)", "", text.lower().replace("π", "pi"))  # as in 10_000
    try:
        return value_of(plain)
    except BadFormula as error:
        _, why = error.args
        if why in (NO_VALUE, TOO_DEEP):
            raise ValueError(why.removeprefix("this ").removesuffix(".")) from None
        raise ValueError(f"is not arithmetic; {ALLOWED}") from None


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
    match = re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?(?::(\d+))?|()(?:(\d+):)?(\d+):(\d+)", text)
    if match:
        parts = match.groups()[:4] if match[1] else match.groups()[4:]
        return sum(float(p or 0) * s for p, s in zip(parts, (86400, 3600, 60, 1), strict=True))
    if re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", text):
        return float(text)
    raise ValueError('is not a duration; write seconds, "90s", "30m", "1h30m" or "1-12:00:00"')
