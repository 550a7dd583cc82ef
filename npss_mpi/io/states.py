"""states.h5, and users' own fields in files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.fields import Field, Fields, write_fields
from npss_mpi.io.reader import open_file
from npss_mpi.io.versions import FORMAT_VERSION, require_known
from npss_mpi.physics.capabilities import AuxiliaryFields, SeparateDensity
from npss_mpi.physics.system import System
from npss_mpi.spectral.space import Space

STATES = "states.h5"
DEFAULT_DATASET = "/product/u"
DENSITY = "density"


def _own_name(name: str, field: str) -> str:
    state, _, leaf = name.rpartition("/")
    group = {"u": "fields", "mode": "modes"}.get(leaf)
    return f"{state}/{group}/{field}" if group else f"/fields/{field}{name}"


def datasets_of(name: str, fields: Sequence[str]) -> list[str]:
    """Return where each field of a state is, if the first is at `name`."""
    return [name, *(_own_name(name, field) for field in fields[1:])]


def stored_fields(system: System) -> tuple[str, ...]:
    """Return the names of what is stored of a state: any separate density, and then its fields."""
    fields = system.space.fields
    return (DENSITY, *fields) if isinstance(system, SeparateDensity) else fields


def auxiliary_fields_of(name: str, system: System, vector: Callable[[], Array]) -> dict[str, Field]:
    """Return the datasets of what the system stores beside the state at `name`."""
    if not isinstance(system, AuxiliaryFields) or name.endswith("/mode"):
        return {}
    space = system.space

    def values(of_state: Callable[[Array], Array]) -> Array:
        return space.scalar.to_grid(of_state(vector()))

    functions = system.auxiliary_fields(is_stationary=name.endswith("/u"))
    return {_own_name(name, n): Field.on(space, partial(values, f)) for n, f in functions.items()}


def unknowns_of(name: str, system: System) -> list[str]:
    """Return the datasets from which the state at `name` is read back exactly."""
    return datasets_of(name, stored_fields(system))[-len(system.space.fields) :]


def fields_of(
    name: str, system: System, vector: Callable[[], Array]
) -> tuple[dict[str, Field], dict[str, str]]:
    """Return a state's datasets in the user's own fields, and the second names that they have.

    Each is computed only when it is written.
    """
    space, mixing = system.space, system.theory.mixing

    def values(number: int) -> Array:
        x = mixing[number] @ space.parts(vector()) if space.fields[1:] else vector()
        return space.scalar.to_grid(x)

    def density() -> Array:
        is_direction = name.endswith("/mode")  # which has no density of its own
        x = vector() if is_direction else system.density_of(vector())
        return space.scalar.to_grid(space.first(x))

    unknowns = unknowns_of(name, system)
    fields = {n: Field.on(space, partial(values, i)) for i, n in enumerate(unknowns)}
    if isinstance(system, SeparateDensity):
        return {name: Field.on(space, density), **fields}, {}
    has_second_name = space.fields[1:] and name.endswith(("/u", "/mode"))
    return fields, {_own_name(name, space.fields[0]): name} if has_second_name else {}


def write_states(
    path: Path,
    space: Space,
    case: str,
    fields: Fields,
    tables: Mapping[str, Any],
    links: Mapping[str, str],
    preference: str,
) -> None:
    """Write the file. `tables` are small arrays that all ranks know, and `links` second names."""

    def annotate(file: Any, checksums: dict[str, str]) -> None:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["case"] = case
        file.attrs["edges"] = 2 * np.pi * space.box.edges
        for name, table in tables.items():
            file[name] = table
        for name, field in links.items():
            file[name] = file[field]

    write_fields(path, space.comm, fields, annotate, preference)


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
    """Return the names of the datasets that are fields on the grid."""
    names: list[str] = []
    file.visit_links(lambda name: names.append("/" + name))
    datasets = [n for n in names if isinstance(file.get(n), h5py.Dataset) and file[n].ndim > 1]
    return [n for n in datasets if not n.endswith("/peaks")]


def is_sound(path: Path) -> bool:
    """Return whether a states.h5 is there, and reads through to finite values."""
    try:
        with open_states(path) as file:
            datasets = [file[name] for name in field_names(file)]
            return bool(datasets) and all(np.isfinite(d[len(d) - 1]).all() for d in datasets)
    except Exception:  # h5py has many words for a broken file
        return False


@contextmanager
def open_dataset(path: str, dataset: str) -> Iterator[Any]:
    """Yield an array in an HDF5 file, which reads only what is sliced from it."""
    with open_states(Path(path)) as file:
        name = dataset or DEFAULT_DATASET
        if not dataset and "format_version" not in file.attrs and name not in file:
            fields = field_names(file)
            name = fields[0] if len(fields) == 1 else name
        if not isinstance(file.get(name), h5py.Dataset):
            present = ", ".join(field_names(file)[:8]) or "no field"
            raise InputError(
                f"{path} has no dataset {name}. It holds {present}; write FILE:DATASET."
            )
        yield file[name]
