"""All that a run knows so far: what a checkpoint holds."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.io.checkpoint import Checkpoint
from npss_mpi.io.fields import Fields
from npss_mpi.solvers.certificate import Spectrum
from npss_mpi.solvers.descent import Trace
from npss_mpi.solvers.probe import ProbeState
from npss_mpi.solvers.search import SearchState
from npss_mpi.workflow.levels import Levels

T = TypeVar("T")


@dataclass
class Field:
    x: Array
    iteration: int = 0


@dataclass
class Landmarks:
    """The parent, its nullspace and the target (one row or none), on the coarse level."""

    parent: Array
    energy: float
    null: Array
    null_values: list[float]
    target: Array


@dataclass
class Saddle:
    x: Array
    mode: Array


#: These names and the classes' fields are part of the checkpoint's format.
KINDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (Field, Landmarks, Saddle, SearchState, Spectrum, ProbeState, Trace)
}


class Ledger:
    """`results` go into the summary, `notes` say where each stage stands, and the states are the
    solvers' own live objects. Stages keep the three consistent whenever they call the monitor."""

    def __init__(self, levels: Levels) -> None:
        self.levels = levels
        self.results: dict[str, Any] = {"warnings": [], "cost": {}}
        self.notes: dict[str, Any] = {"done": [], "begun": [], "rows": 0}
        self._states: dict[str, tuple[Any, str]] = {}

    def hold(self, name: str, state: T, level: str = "fine") -> T:
        self._states[name] = state, level
        return state

    def __contains__(self, name: str) -> bool:
        return name in self._states

    def get(self, name: str, kind: type[T]) -> T:
        state = self._states[name][0]
        if not isinstance(state, kind):
            raise TypeError(f"{name} is no {kind.__name__}")
        return state

    def level(self, name: str) -> str:
        return self._states[name][1]

    def drop(self, *names: str) -> None:
        for name in names:
            self._states.pop(name, None)

    def pack(self) -> tuple[dict[str, Any], Fields]:
        """A JSON document, and its vectors as values on the user's grid, for any rank count."""
        stored: dict[str, Callable[[], Array]] = {}
        space = self.levels.fine.space

        def encode(value: Any, name: str, level: str) -> Any:
            if isinstance(value, np.ndarray) and value.ndim == 1:
                stored[name] = lambda: space.to_grid(
                    self.levels.up(value) if level == "coarse" else value
                )
                return {"vector": name}
            if is_dataclass(value):
                parts = {
                    f.name: encode(getattr(value, f.name), f"{name}/{f.name}", level)
                    for f in fields(value)
                }
                return {"kind": type(value).__name__, "parts": parts}
            if isinstance(value, np.ndarray) or (
                isinstance(value, list) and value and isinstance(value[0], np.ndarray)
            ):
                rows = [encode(row, f"{name}/{i}", level) for i, row in enumerate(value)]
                return {"list" if isinstance(value, list) else "block": rows}
            return {"value": value}

        states = {
            name: {"level": level, **encode(state, f"/fields/{name}", level)}
            for name, (state, level) in self._states.items()
        }
        coarse = self.levels.describe()
        return {
            "results": self.results,
            "notes": self.notes,
            "coarse": coarse,
            "states": states,
        }, stored

    def restore(self, checkpoint: Checkpoint) -> None:
        document, levels = checkpoint.document, self.levels
        self.results, self.notes = document["results"], document["notes"]
        levels.use(**document["coarse"])

        def decode(entry: dict[str, Any], level: str) -> Any:
            if "vector" in entry:
                vector = checkpoint.vector(levels.fine.space, entry["vector"])
                return levels.down(vector) if level == "coarse" else vector
            if "kind" in entry:
                return KINDS[entry["kind"]](
                    **{k: decode(v, level) for k, v in entry["parts"].items()}
                )
            if "list" in entry:
                return [decode(row, level) for row in entry["list"]]
            if "block" in entry:
                return stack(
                    [decode(row, level) for row in entry["block"]], levels.energy(level).space.size
                )
            return entry["value"]

        for name, entry in document["states"].items():
            self.hold(name, decode(entry, entry["level"]), entry["level"])
