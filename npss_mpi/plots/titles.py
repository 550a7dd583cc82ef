"""The warnings that a figure's title carries, in a few words each."""

from collections.abc import Iterable, Mapping
from typing import Any

#: By their kind. Any other is shown as its kind.
WORDS = {
    "touches_images": "the nucleus touches its periodic images",
    "closed_box": "the closed box raises the barrier",
    "unresolved": "the grid is too coarse",
    "missing_ring": "the grid lacks some soft waves",
    "strained": "the box strains a phase",
    "other_product": "the product is not the target",
    "other_phase_first": "another phase nucleates first",
    "unsettled": "a lower barrier may exist",
    "no_growth": "nothing grows",
    "pinned": "growth is pinned",
    "higher_step": "another step is higher",
    "parent_changed": "the file's field changed as it relaxed",
    "deformed": "the potential changes the parent",
    "grid_error": "the barrier depends on the grid",
    "low_barrier": "the barrier is only a few kT",
    "fluctuations": "fluctuations are strong",
    "large_prefactor": "the prefactor outweighs the barrier",
    "several_steps": "other steps slow the rate",
    "soft_mode": "a soft mode's range is unknown",
    "no_cell": "the parent is not periodic",
    "cutoff": "the rate depends on the grid",
}
#: Those that concern only a rate.
OF_RATE = {
    *("low_barrier", "fluctuations", "large_prefactor", "several_steps"),
    *("soft_mode", "no_cell", "cutoff"),
}
#: Those that only say how a result is to be read.
HARMLESS = {"constant", "fixed_mean", "stepped_off"}
STYLE: dict[str, Any] = {"color": "#b03a2e", "fontsize": 9, "parse_math": False, "wrap": True}


def of_kinds(kinds: Iterable[str]) -> str:
    """Return a line that names these kinds of warning, or nothing if none matters."""
    words = [WORDS.get(k, k.replace("_", " ")) for k in dict.fromkeys(kinds) if k not in HARMLESS]
    return f"Warning: {'; '.join(words)}" if words else ""


def of_run(summary: Mapping[str, Any], shows_rate: bool = True) -> str:
    """Return the line for a picture of this run."""
    kinds = [warning["kind"] for warning in summary.get("warnings", [])]
    if summary["status"] != "converged":
        kinds.insert(0, summary["status"])
    hidden = OF_RATE if "rate" in summary and not shows_rate else set()
    return of_kinds(kind for kind in kinds if kind not in hidden)


def with_warnings(summary: Mapping[str, Any]) -> str:
    """Return the run's message, and under it the line of its warnings."""
    return f"{summary['message']}\n{of_run(summary)}".rstrip()
