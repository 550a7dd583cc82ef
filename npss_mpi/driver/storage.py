"""A run's state as a JSON document and named fields, and back, on any number of ranks.

Any tree of dataclasses, lists, enumerations and vectors will do. A vector lies on the level of the
nearest object above it that has a `level`, and by default on the fine one; inside a `SmallBox` or a
`FrontTrace` it lies on the grid that this names. It is stored in the precision of the nearest
`stored_as`, and by default in double.
"""

from collections.abc import Callable
from dataclasses import asdict, fields, is_dataclass
from enum import Enum
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.driver.state import RunState
from npss_mpi.io.checkpoint import Checkpoint
from npss_mpi.io.fields import Field
from npss_mpi.io.spectra import Packer, Unpacker
from npss_mpi.multilevel.levels import Level, Levels
from npss_mpi.search.progress import SmallBox
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.spaces import Grid, Spaces
from npss_mpi.stages.trace import FrontTrace

#: Checkpoints keep the names that were released. These are today's, each with its stored one.
STORED_NAMES = {
    "ConstrainedImage": "HeldImage",
    "ConvergedClimb": "Leg",
    "EstimatorLevel": "Rung",
    "RunWarning": "Caution",
    "SpringState": "Holding",
    "GROW_VOLUME": "HOLD",
    "LONGER_PATH": "LONGER_WAY",
    "climbs": "legs",
    "estimator": "rungs",
    "log_deflated": "log_held",
    "new_string": "rival",
    "spring": "holding",
    "warnings": "cautions",
}
CURRENT_NAMES = {stored: current for current, stored in STORED_NAMES.items()}

Place = Level | Grid
Maker = Callable[[str, dict[str, Any]], Any]


def _stored(name: str) -> str:
    return STORED_NAMES.get(name, name)


def _current(name: str) -> str:
    return CURRENT_NAMES.get(name, name)


@cache
def _kinds() -> dict[str, Any]:
    """Return the classes that a state can hold, by name."""
    kinds: dict[str, Any] = {}

    def visit(hint: Any) -> None:
        if isinstance(hint, type) and (is_dataclass(hint) or issubclass(hint, Enum)):
            if hint.__name__ in kinds:
                assert kinds[hint.__name__] is hint, f"two classes are called {hint.__name__}"
                return
            kinds[hint.__name__] = hint
        for inner in get_type_hints(hint).values() if is_dataclass(hint) else get_args(hint):
            visit(inner)

    visit(RunState)
    return kinds


def make(kind: str, parts: dict[str, Any]) -> Any:
    """Return the object of a stored class. An older format has a function of its own for this."""
    return _kinds()[kind](**parts)


class Storage:
    def __init__(self, levels: Levels, spaces: Spaces) -> None:
        self._levels, self._spaces = levels, spaces

    def _space(self, place: Place) -> Space:
        return (
            self._spaces.get(place) if isinstance(place, Grid) else self._levels.system(place).space
        )

    def pack(self, state: RunState) -> tuple[dict[str, Any], dict[str, Field]]:
        """Return the entries of a checkpoint's document, and its fields."""
        packer = Packer()
        names: dict[int, tuple[str, Array]] = {}  # an array that occurs twice is stored once

        def vector(x: Array, name: str, place: Place, stored_as: str) -> str:
            if id(x) not in names:
                names[id(x)] = name, x
                packer.add(name, self._space(place), x, stored_as)
            return names[id(x)][0]

        def encode(value: Any, name: str, place: Place, stored_as: str = "f8") -> Any:
            if isinstance(value, np.ndarray):
                if value.ndim == 1:
                    return {"vector": vector(value, name, place, stored_as), "on": _named(place)}
                rows = [vector(row, f"{name}/{i}", place, stored_as) for i, row in enumerate(value)]
                return {"block": rows, "on": _named(place)}
            if isinstance(value, list):
                return [
                    encode(item, f"{name}/{i}", place, stored_as) for i, item in enumerate(value)
                ]
            if isinstance(value, Enum):
                return {"kind": _stored(type(value).__name__), "member": _stored(value.name)}
            if is_dataclass(value):
                if isinstance(value, SmallBox | FrontTrace):
                    place = value.grid
                elif not isinstance(place, Grid):
                    place = getattr(value, "level", place)
                # With no coarse level, a path's states are the results themselves.
                if not (place == "coarse" and self._levels.single):
                    stored_as = getattr(value, "stored_as", stored_as)
                parts = {
                    key: encode(getattr(value, _current(key)), f"{name}/{key}", place, stored_as)
                    for key in (_stored(f.name) for f in fields(value))
                }
                return {"kind": _stored(type(value).__name__), "parts": parts}
            if isinstance(value, dict):
                return {"table": value}
            return value.item() if isinstance(value, np.generic) else value

        return {"state": encode(state, "/fields", "fine"), "lists": packer.lists}, packer.fields

    def unpack(self, checkpoint: Checkpoint, make: Maker = make) -> RunState:
        vectors: dict[str, Array] = {}
        read = Unpacker(checkpoint.reader, checkpoint.document["lists"]).vector

        def decode(entry: Any) -> Any:
            if isinstance(entry, list):
                return [decode(item) for item in entry]
            if not isinstance(entry, dict) or "table" in entry:
                return entry["table"] if isinstance(entry, dict) else entry
            if "member" in entry:
                return _kinds()[_current(entry["kind"])][_current(entry["member"])]
            if "parts" in entry:
                parts = {_current(key): decode(part) for key, part in entry["parts"].items()}
                return make(_current(entry["kind"]), parts)
            space = self._space(
                Grid(**entry["on"]) if isinstance(entry["on"], dict) else entry["on"]
            )
            if "block" in entry:
                return stack([read(name, space) for name in entry["block"]], space.size)
            if entry["vector"] not in vectors:
                vectors[entry["vector"]] = read(entry["vector"], space)
            return vectors[entry["vector"]]

        state: RunState = decode(checkpoint.document["state"])
        return state


def _named(place: Place) -> Any:
    return asdict(place) if isinstance(place, Grid) else place
