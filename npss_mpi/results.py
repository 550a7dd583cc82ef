"""What the public functions return."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from npss_mpi import notebook
from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.folder import read_table
from npss_mpi.io.states import STATES, open_states
from npss_mpi.io.stored import Stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The studies whose table is a file of its own, and the keys that hold the others' tables.
TABLE_FILES = {"phases": "phases.csv", "evolve": "series.csv"}
TABLE_KEYS = {"sweep": "points", "landscape": "saddles", "tension": "faces", "escapes": "runs"}


class Run(Stored):
    """What a run left in `folder`, finished or not. Arrays are read when asked for."""

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self.summary['message']}>"

    def _repr_html_(self) -> str:
        return notebook.run_as_html(self.summary)

    def grid(self) -> tuple[Array, ...]:
        """Return the coordinates of the grid's points, as true lengths from 0 on.

        Each axis has an array that broadcasts against a field.
        """
        with open_states(self.box / STATES) as file:
            edges = file.attrs["edges"]
            shape = file["/parent/u"].shape
        steps = np.ix_(*(np.arange(n) / n for n in shape))
        return tuple(
            np.asarray(sum(e * t for e, t in zip(axis, steps, strict=True) if e))
            for axis in edges.T
        )

    def centred(self, name: str = "/saddle/u") -> Array:
        """Return a whole field, rolled so that the nucleus is in the middle of the box."""
        field, centre = self.array(name), self.array("/saddle/centre")
        return np.roll(field, np.rint((0.5 - centre) * field.shape).astype(int), range(field.ndim))

    def panels(self) -> list[str]:
        """Return the names that `figure` takes."""
        from npss_mpi.plots.report import figures_of

        return list(figures_of(self))

    def figure(self, panel: str = "report") -> "Figure":
        """Return a panel of `npss plot`, as a Matplotlib figure."""
        from npss_mpi.plots.report import figures_of

        figures = figures_of(self)
        if panel not in figures:
            raise InputError(f"This run has no panel {panel!r}. It has {', '.join(figures)}.")
        return notebook.shown(figures[panel]())

    def movie(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the path as a GIF, by default to plots/path.gif, and return where."""
        from npss_mpi.plots.movie import draw_movie

        return draw_movie(self, Path(path or self.folder / "plots" / "path.gif"))


class Result(dict[str, Any]):
    """The content of a study's JSON file."""

    def __init__(self, kind: str, folder: Path, content: dict[str, Any]) -> None:
        super().__init__(content)
        self._kind, self.folder = kind, folder

    @property
    def table(self) -> list[dict[str, Any]]:
        """Its rows, as `pandas.DataFrame` takes them."""
        if self._kind in TABLE_KEYS:
            return list(self.get(TABLE_KEYS[self._kind], []))
        return read_table(self.folder / TABLE_FILES[self._kind])

    def figure(self) -> "Figure":
        from npss_mpi.plots.report import STUDIES, is_drawable

        if not is_drawable(self._kind, self):
            raise InputError(f"There is nothing to draw. {self['message']}")
        return notebook.shown(STUDIES[self._kind](self, self.folder))

    def _repr_html_(self) -> str:
        done = self["status"] in ("converged", "incomplete")
        return notebook.study_as_html(self["message"], self.table if done else [])
