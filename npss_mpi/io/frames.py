"""The files of an evolution: its frames, its time series, its last state and its checkpoint."""

from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, Self, TextIO

from npss_mpi.arrays import Array
from npss_mpi.io import paraview
from npss_mpi.io.checkpoint import find_checkpoint, write_checkpoint
from npss_mpi.io.folder import write_text
from npss_mpi.io.spectra import Packer, Unpacker
from npss_mpi.io.states import STATES, datasets_of, fields_of, write_states
from npss_mpi.physics.system import System
from npss_mpi.spectral.space import Space

FOLDER, SERIES, MOVIE, STATE = "frames", "series.csv", "evolution.vtkhdf", "/state/u"
MOST = 9999


def name_of(number: int) -> str:
    return f"{number:04d}.h5"


class Store:
    """Writes an evolution's files.

    `case` is the text that each carries, so that an evolution can start from it. Pictures are drawn
    about the `centre`.
    """

    def __init__(
        self, folder: Path, system: System, case: str, centre: list[float], preference: str
    ) -> None:
        self._folder = folder
        self._system = system
        self._case = case
        self._preference = preference
        self._space = system.space
        self._comm = system.space.comm
        self._centre = centre

    def _write(self, path: Path, time: float, noise: int, x: Array) -> None:
        """Write one state. `noise` is the stream that the next step would draw from."""
        fields, links = fields_of(STATE, self._system, x.view)
        tables = {"time": time, "centre": self._centre, "noise": noise}
        write_states(path, self._space, self._case, fields, tables, links, self._preference)

    def frame(self, number: int, time: float, noise: int, x: Array) -> None:
        self._comm.decide(partial((self._folder / FOLDER).mkdir, exist_ok=True))
        self._write(self._folder / FOLDER / name_of(number), time, noise, x)

    def finish(self, time: float, noise: int, x: Array, frames: list[str]) -> None:
        """Write the last state, and all the `frames` in one file for ParaView."""
        self._write(self._folder / STATES, time, noise, x)
        paths = [self._folder / name for name in frames]
        names = dict(zip(self._space.fields, datasets_of(STATE, self._space.fields), strict=True))
        self._comm.decide(
            lambda: paths and paraview.export_series(paths, names, self._folder / MOVIE)
        )


def checkpoint(
    folder: Path, space: Space, document: dict[str, Any], x: Array, preference: str
) -> None:
    packer = Packer()
    packer.add("/fields/x", space, x, "f8")
    write_checkpoint(
        folder, space.comm, document | {"lists": packer.lists}, packer.fields, preference
    )


def restore(folder: Path, space: Space) -> tuple[dict[str, Any], Array] | None:
    """Return the document and the field of the checkpoint, if there is one."""
    found = find_checkpoint(folder, space.comm, lambda _: None)[0]
    if found is None:
        return None
    with closing(found.reader):
        x = Unpacker(found.reader, found.document["lists"]).vector("/fields/x", space)
    return found.document, x


class Series:
    """series.csv, cut back to the `rows` that the checkpoint knows of."""

    def __init__(self, folder: Path, system: System, rows: int) -> None:
        self._file: TextIO | None = None
        self._system = system
        path = folder / SERIES
        if system.space.comm.rank == 0:
            columns = [f"{what}_{name}" for name in system.space.fields for what in ("mean", "std")]
            kept = path.read_text("utf-8").split("\n")[1:-1][:rows] if path.exists() else []
            write_text(path, "\n".join([",".join(["time", "energy", *columns]), *kept, ""]))
            self._file = path.open("a", encoding="utf-8", buffering=1)

    def add(self, time: float, energy: float, x: Array) -> None:
        space = self._system.space
        row = [time, energy]
        for part in self._system.theory.mixing @ space.parts(x):
            row += [float(space.scalar.mean(part)[0]), space.scalar.modulation(part)]
        if self._file:
            print(*row, sep=",", file=self._file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()
