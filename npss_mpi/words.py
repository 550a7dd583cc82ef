"""Small pieces of English for messages."""

from collections.abc import Sequence


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 saddle" or "2 saddles"."""
    return f"1 {noun}" if count == 1 else f"{count} {plural or noun + 's'}"


def listed(items: Sequence[str]) -> str:
    """Return "a", "a and b", or "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def duration_in_words(seconds: float) -> str:
    """Return "40 seconds", "2.5 hours" or "3e+07 years"."""
    for unit, length in (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{seconds:.0f} seconds"
