"""Small pieces of English for messages."""

from collections.abc import Sequence


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 saddle" or "2 saddles"."""
    return f"1 {noun}" if count == 1 else f"{count} {plural or noun + 's'}"


def listed(items: Sequence[str]) -> str:
    """Return "a", "a and b", or "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
