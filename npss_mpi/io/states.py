"""states.h5, and users' own fields in files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from npss_mpi.errors import InputError
from npss_mpi.io.fields import Fields, write_fields
from npss_mpi.io.reader import open_file
from npss_mpi.io.versions import FORMAT_VERSION, require_known
from npss_mpi.spectral.space import Space

STATES = "states.h5"
DEFAULT_DATASET = "/product/u"


def datasets_of(name: str, fields: Sequence[str]) -> list[str]:
    """Where each field of a state is, if the first is at `name`."""
    state, _, leaf = name.rpartition("/")
    group = {"u": "fields", "mode": "modes"}.get(leaf)
    return [name, *(f"{state}/{group}/{f}" if group else f"/fields/{f}{name}" for f in fields[1:])]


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

    write_fields(folder / STATES, space.comm, fields, annotate, preference)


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


def is_sound(path: Path) -> bool:
    """Whether a states.h5 is there, and reads through to finite values."""
    try:
        with open_states(path) as file:
            datasets = [file[name] for name in field_names(file)]
            return bool(datasets) and all(np.isfinite(d[len(d) - 1]).all() for d in datasets)
    except Exception:  # h5py has many words for a broken file
        return False


@contextmanager
def open_dataset(path: str, dataset: str) -> Iterator[Any]:
    """An array in an HDF5 file, which reads only what is sliced from it."""
    with open_states(Path(path)) as file:
        name = dataset or DEFAULT_DATASET
        if not dataset and "format_version" not in file.attrs and name not in file:
            name = fields[0] if len(fields := field_names(file)) == 1 else name
        if not isinstance(file.get(name), h5py.Dataset):
            held = ", ".join(field_names(file)[:8]) or "no field"
            raise InputError(f"{path} has no dataset {name}. It holds {held}; write FILE:DATASET.")
        yield file[name]
