"""A run's folder, read back."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.folder import SUMMARY, read_history, read_json
from npss_mpi.io.states import STATES, field_names, open_dataset, open_states


class Stored:
    """What a run left in `folder`, finished or not. Arrays are read when asked for."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        #: The content of summary.json.
        self.summary: dict[str, Any] = read_json(self.folder / SUMMARY)
        boxes = self.summary.get("limit", {}).get("boxes", [])
        #: The folder of its fields. The infinite system's are those of its largest box.
        self.box = self.folder / boxes[-1]["folder"] if boxes else self.folder
        legs = [] if boxes else self.summary.get("route", {}).get("legs", [])
        self._history = self.box / (legs[0].get("search", "") if legs else "")

    @property
    def status(self) -> str:
        """Either "converged", or a word for what fell short."""
        return str(self.summary["status"])

    @property
    def barrier(self) -> float | None:
        """(saddle − parent) × the box's volume, or its limit; None if no saddle was reached."""
        parts = self.summary.get("steps", [self.summary])  # a chain's is its highest
        infinite = self.summary["case"]["domain"]["L"] is None
        barriers = [
            part.get("limit" if infinite else "saddle", {}).get("barrier") for part in parts
        ]
        return max((barrier for barrier in barriers if barrier is not None), default=None)

    @property
    def index(self) -> int | None:
        """The saddle's Morse index; None until it is certified."""
        return self.summary.get("saddle", {}).get("index")  # type: ignore[no-any-return]

    def history(self) -> list[dict[str, Any]]:
        """Return the rows of history.csv."""
        return read_history(self._history)

    def fields(self) -> list[str]:
        """Return the names of the stored fields, such as "/saddle/u"."""
        if not (self.box / STATES).exists():
            return []
        with open_states(self.box / STATES) as file:
            return field_names(file)

    def array(self, name: str, region: Any = ()) -> Array:
        """Return a dataset of states.h5, or a `region` of it like `numpy.s_[::4, ::4, 0]`."""
        if "steps" in self.summary:
            raise InputError(f"{self.folder} is a chain. Load one of its step folders.")
        with open_dataset(str(self.box / STATES), name) as dataset:
            return np.asarray(dataset[region])


def has_box(run: Stored) -> bool:
    """Return whether it is one transition in one box, rather than a chain or a series of boxes."""
    return "steps" not in run.summary and run.summary["case"]["domain"]["L"] is not None


def runs_in(folder: Path) -> list[Stored]:
    """Return the run in `folder`, and those that stand for it: further legs, a largest box."""
    run = Stored(folder)
    parts = [step for step in run.summary.get("steps", []) if "parent" in step]
    parts = parts or run.summary.get("route", {}).get("legs", [])[1:]
    parts += run.summary.get("limit", {}).get("boxes", [])[-1:]
    return [run, *(inner for part in parts for inner in runs_in(folder / part["folder"]))]
