"""states.h5, and users' own fields in HDF5 or .npy files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.fields import Fields, open_file, read_block, write_fields
from npss_mpi.io.versions import FORMAT_VERSION, require_known
from npss_mpi.spectral.process_grid import choose_grid
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space

STATES = "states.h5"
DEFAULT_DATASET = "/product/u"


def write_states(
    folder: Path,
    space: Space,
    case: str,
    fields: Fields,
    tables: Mapping[str, Any],
    links: Mapping[str, str],
    preference: str,
) -> None:
    """`tables` are small arrays that all ranks know, and `links` second names of fields."""

    def annotate(file: Any, checksums: dict[str, str]) -> None:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["case"] = case
        file.attrs["edges"] = 2 * np.pi * space.box.edges
        for name, table in tables.items():
            file[name] = table
        for name, field in links.items():
            file[name] = file[field]

    write_fields(folder / STATES, space, fields, annotate, preference)


@contextmanager
def open_states(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise InputError(f"{path} does not exist.")
    try:
        file = open_file(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read as HDF5: {error}") from None
    with file:
        require_known(int(file.attrs.get("format_version", 0)), path)
        yield file


def field_names(file: Any) -> list[str]:
    """The datasets that are fields on the grid."""
    names: list[str] = []
    file.visit_links(lambda name: names.append("/" + name))
    datasets = [n for n in names if isinstance(file.get(n), h5py.Dataset) and file[n].ndim > 1]
    return [n for n in datasets if not n.endswith("/peaks")]


@contextmanager
def open_field(path: str, dataset: str) -> Iterator[Any]:
    """An array on disk, which reads only what is sliced from it."""
    if path.lower().endswith(".npy"):
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except FileNotFoundError:
            raise InputError(f"{path} does not exist.") from None
        except (OSError, ValueError, EOFError):
            raise InputError(f"{path} is not an array of numbers saved by numpy.save.") from None
        yield array
        return
    with open_states(Path(path)) as file:
        name = dataset or DEFAULT_DATASET
        if not isinstance(file.get(name), h5py.Dataset):
            held = ", ".join(field_names(file)[:8]) or "no field"
            raise InputError(f"{path} has no dataset {name}. It holds {held}; write FILE:DATASET.")
        yield file[name]


def field_shape(path: str, dataset: str, space: Space) -> tuple[int, ...]:
    """The field's shape, if it can stand for a field of this space."""
    box = space.box
    with open_field(path, dataset) as array:
        shape, kind = tuple(getattr(array, "shape", ())), getattr(array, "dtype", np.dtype(object))
        edges = array.file.attrs.get("edges") if isinstance(array, h5py.Dataset) else None
    if kind.kind not in "fiu" or len(shape) != box.dim or min(shape) < 4:
        raise InputError(
            f"{path} holds {kind} values of shape {shape}; a real {box.dim}D grid is needed."
        )
    if edges is not None and not np.allclose(edges, 2 * np.pi * box.edges, rtol=0.05, atol=0.05):
        lengths = (np.linalg.norm(edges, axis=1) / (2 * np.pi)).round(6).tolist()
        raise InputError(f"{path} is from another box, with L = {lengths}. Set domain.L to that.")
    choose_grid(shape, space.team.size)
    return shape


def read_field(path: str, dataset: str, space: Space) -> Array:
    """The field as a vector of `space`: its mean removed, and resampled if its grid differs."""
    team = space.team
    shape = team.decide(lambda: field_shape(path, dataset, space))
    source = space
    if shape != space.box.shape:
        source = Space(space.box.regridded(shape), team, exchange="packed", engine="scipy")
    with team.meter.timing("io"), open_field(path, dataset) as array:
        values = read_block(array, source.block)
    if team.sum(np.count_nonzero(~(np.abs(values) < 1e6))):
        raise InputError(f"{path} holds NaN, infinite or huge values.")
    vector = source.from_grid(values)
    if source is not space:
        vector = Resampler(space, source).down(vector)
        source.close()
    return vector
