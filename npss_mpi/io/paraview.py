"""VTKHDF image data, which ParaView 5.12 and later opens."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.atomic import replacing
from npss_mpi.io.states import STATES, field_names, open_states
from npss_mpi.io.writer import writing

#: Values held at once while a field is turned from x, y, z order into VTK's z, y, x.
CHUNK = 1 << 23


@dataclass
class _Stored:
    """A dataset whose file is open only while it is read: there may be thousands."""

    path: Path
    name: str
    shape: tuple[int, ...]

    def __getitem__(self, region: Any) -> Array:
        with open_states(self.path) as file:
            return np.asarray(file[self.name][region])


def _copy(source: Any, target: Any, step: tuple[int, ...]) -> None:
    width = max(1, CHUNK * source.shape[1] // math.prod(source.shape))
    for start in range(0, source.shape[1], width):
        rows = slice(start, start + width)
        target[(*step, ..., rows, slice(None))] = source[:, rows].T


def _write(
    path: Path, edges: Array, series: Mapping[str, Sequence[Any]], times: Array | None
) -> None:
    shape = (*next(iter(series.values()))[0].shape, 1)[:3]
    frame = np.eye(3)
    frame[: len(edges), : len(edges)] = edges
    lengths = np.linalg.norm(frame, axis=1)
    with replacing(path) as draft, writing(draft, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = [2, 0]
        root.attrs["Type"] = np.bytes_("ImageData")  # VTK needs a string of fixed length
        root.attrs["WholeExtent"] = [bound for n in shape for bound in (0, n - 1)]
        root.attrs["Origin"] = np.zeros(3)
        root.attrs["Spacing"] = lengths / shape
        root.attrs["Direction"] = (frame.T / lengths).ravel()
        for name, frames in series.items():
            steps = () if times is None else (len(frames),)
            target = root.create_dataset(
                f"PointData/{name}", (*steps, *frames[0].shape[::-1]), "f8"
            )
            for step, source in enumerate(frames):
                _copy(source, target, (step,) if steps else ())
            if steps:
                root[f"Steps/PointDataOffsets/{name}"] = np.arange(len(frames))
        if times is not None:
            root["Steps/Values"] = times
            root["Steps"].attrs["NSteps"] = len(times)


def _first_field(file: Any) -> str:
    """Return the name of the field that is stored as `u`: "u", unless another has that name."""
    own_names = file.get("/parent/fields", {})
    if "u" not in own_names:
        return "u"
    return next(str(name) for name in own_names if own_names[name] == file["/parent/u"])


def export(folder: Path, out: Path) -> list[Path]:
    """Write states.vtkhdf, and path.vtkhdf if the path was traced, and return their paths.

    The latter's time is the arc length.
    """
    with open_states(folder / STATES) as file:
        if "edges" not in file.attrs:
            raise InputError(f"{folder / STATES} was not written by npss run.")
        names = field_names(file)
        edges = file.attrs["edges"]
        frames: dict[str, list[Any]] = {}
        first = _first_field(file)
        for name in (name for name in names if "/path/frames/" in name):
            field = name.split("/")[2] if name.startswith("/fields/") else first
            frames.setdefault(field, []).append(file[name])
        states = {
            name.removesuffix("/u").strip("/").replace("/", "_"): [file[name]]
            for name in names
            if not name.startswith(("/path/", "/pathway/images/", "/fields/"))
        }
        written = [out / "states.vtkhdf"]
        _write(written[0], edges, states, None)
        if frames:
            written.append(out / "path.vtkhdf")
            _write(written[1], edges, frames, file["/path/frame_arc_length"][()])
        return written


def export_series(paths: Sequence[Path], datasets: Mapping[str, str], out: Path) -> Path:
    """Write an evolution's frames as one file. `datasets` are by their names in ParaView."""
    times = []
    for path in paths:
        with open_states(path) as file:
            times.append(file["time"][()])
            edges = file.attrs["edges"]
            shape = file[next(iter(datasets.values()))].shape
    series = {name: [_Stored(p, d, shape) for p in paths] for name, d in datasets.items()}
    _write(out, edges, series, np.array(times))
    return out
