"""A run's results in plain sentences: the answer, what was tried, and what to doubt."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from npss_mpi.io.result import LegResult, RunResult, TriedResult
from npss_mpi.structure.dislocations import Dislocations
from npss_mpi.structure.phases import DISORDERED, UNIFORM
from npss_mpi.words import counted, listed

#: What became of a phase that was considered, by its `outcome`.
OUTCOMES = {
    "reached": "reached",
    "other_product": "grew into another phase",
    "higher": "higher barrier",
    "set_aside": "estimated far higher",
    "unsettled": "no saddle found",
    "cannot_grow": "cannot grow",
    "not_tried": "not tried",
}


def phase_in_words(name: str) -> str:
    """Return the name of a state, with the uniform phases spelt out."""
    if name == UNIFORM:
        return "the second uniform phase"
    return re.sub(rf"(?<![\w-]){DISORDERED}(?![\w-])", "the uniform phase", name)


def _fate(before: Dislocations, after: Dislocations, phase: str) -> str:
    """Return what happens to a parent's dislocations, as in "the 2 dislocations in lam move"."""
    count, left = len(before.sites), len(after.sites)
    whose = f"the {counted(count, 'dislocation')} in {phase}"
    if not left:
        return f"{whose} annihilate"
    if left != count:
        return f"{whose} become {left}"
    distances = [f"{pair.distance:.1f}" for pair in (before, after) if pair.distance is not None]
    if len(set(distances)) < 2:
        return f"{whose} move"
    return f"{whose} move from {distances[0]} to {distances[1]} periods apart"


def _change(result: RunResult) -> str:
    """Return what happens beyond the saddle, as in "hex turns into bcc"."""
    assert result.parent and result.product
    parent, product = result.parent, result.product
    if parent.dislocations and product.dislocations:
        return _fate(parent.dislocations, product.dislocations, parent.phase)
    if parent.defects and product.phase == parent.phase:
        defects = f"the {counted(len(parent.defects), 'defect')} in {parent.phase}"
        verb = "disappear" if product.kind == "phase" else "move"
        return f"{defects} {verb}" if parent.defects[1:] else f"{defects} {verb}s"
    return f"{phase_in_words(parent.phase)} turns into {phase_in_words(product.name)}"


def _steps(result: RunResult) -> str:
    """Return ", over 3 saddles" for multi-step nucleation, and else nothing."""
    tops = result.pathway.steps[::2] if result.pathway else []
    if len(tops) < 2:
        return ""
    saddles = sum(step.converged for step in tops)
    peaks = len(tops) - saddles
    rest = f" and {counted(peaks, 'further peak')}" if peaks else ""
    return f", over {counted(saddles, 'saddle')}{rest}"


def _barrier(result: RunResult) -> str:
    assert result.saddle
    index = "index 1" if result.saddle.index == 1 else "the index is not certified"
    said = result.limit.in_words() if result.limit else f"Barrier {result.saddle.barrier:.7g}"
    if result.barrier_kT is not None:
        is_film = len(result.saddle.nucleus.centre) == 2
        said += f", or {result.barrier_kT:.3g} kT{' for each Rg of thickness' if is_film else ''}"
    return f"{said} ({index})"


def answer(result: RunResult) -> str:
    """Return the message of a run that has reached its goal."""
    assert result.parent
    if result.saddle is None:
        return f"The parent is a minimum of energy {result.parent.energy:.10g}."
    where = f", from a nucleus {result.saddle.site}" if result.saddle.site else ""
    if result.product is None:
        unknown = "The path beyond it has not been followed, and a higher saddle may follow."
        return f"{_barrier(result)}{where}. {unknown}"
    if result.product.dislocations:  # they are the nucleus
        where = ""
    sentences = [f"{_barrier(result)}: {_change(result)}{where}{_steps(result)}."]
    if result.rate:
        sentences.append(result.rate.in_words())
    return " ".join(sentences)


def further_legs(route: Sequence[LegResult]) -> str:
    """Return a sentence on the legs of a route that follow its first."""
    first, *legs = route
    steps = "One more step" if len(legs) == 1 else f"{len(legs)} more steps"
    barriers = listed([f"{leg.barrier:.7g}" for leg in legs])
    ending = "s" if len(legs) == 1 else ""
    if all(leg.start == leg.to for leg in legs) and legs[-1].product == legs[-1].to:
        if first.product == first.to:
            return f"{steps}, of {barriers}, lead{ending} to another arrangement of {first.to}."
        return f"{steps}, of {barriers}, remove{ending} the defects."
    products = " and then to ".join(phase_in_words(leg.product) for leg in legs)
    return f"{steps}, of {barriers}, lead{ending} to {products}."


def phases_tried(tried: Sequence[TriedResult]) -> str:
    """Return a line on what became of each phase that was considered."""
    names = [entry.phase for entry in tried]
    fields = {entry.field for entry in tried if entry.field}
    by_outcome: dict[str, list[str]] = {outcome: [] for outcome in OUTCOMES}
    for entry in tried:
        if entry.phase == UNIFORM and entry.outcome == "cannot_grow":
            continue  # most models have no second uniform phase
        name = phase_in_words(entry.phase)
        if names.count(entry.phase) > 1 and entry.field:  # its name alone does not tell it apart
            name += f" in {entry.field}" if len(fields) > 1 else ""
            name += f" at k = {entry.wavenumber:.4g}"
        by_outcome[entry.outcome].append(name)
    parts = [f"{listed(group)} ({OUTCOMES[key]})" for key, group in by_outcome.items() if group]
    return f"Tried: {'; '.join(parts)}."


def closing_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return the lines that go before a run's message: what was tried, and what to doubt."""
    tried = summary.get("route", {}).get("tried")
    lines = [phases_tried([TriedResult(**entry) for entry in tried])] if tried else []
    for warning in summary.get("warnings", []):
        if warning["kind"] != summary["status"]:  # else the message has said it
            lines.append(f"Doubt: {warning['message']}")
    return lines
