"""Users' own fields in the formats that people keep them in, as arrays that are read in blocks."""

import csv
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io import pscf
from npss_mpi.io.reader import Block, open_file
from npss_mpi.io.text_grids import read_table
from npss_mpi.io.text_lines import EVERY_LINE, octave_variables
from npss_mpi.spectral.layout import extent

#: MATLAB's older formats can only be read whole. On several ranks that is refused beyond this size.
LARGEST_WHOLE = 1 << 24  # values
#: An imaginary part under this share of the values is round-off, as an inverse FFT leaves it.
IMAGINARY = 1e-6


@dataclass(frozen=True)
class Source:
    """An array on disk, without its axes of length 1."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Block], Array]
    edges: Array | None = None  # of its box, if the file says
    read_whole: bool = False
    note: str = ""  # for the log: how a table was read
    quantity: str = "u"  # or the name of the auxiliary field that it holds instead
    may_repeat: bool = False  # whether it may be one cell, of which the box holds many

    def block(self, block: Block, path: str) -> Array:
        values = self.read(block) if math.prod(extent(block)) else np.empty(extent(block))
        if (
            values.dtype.kind == "c"
            and np.abs(values.imag).max() > IMAGINARY * np.abs(values).max()
        ):
            raise InputError(f"{path} holds complex values. A field is real, and on the grid.")
        return np.ascontiguousarray(values.real, float)


def sliced(array: Any, transposed: bool = False, edges: Array | None = None) -> Source:
    """Return the source of an array that reads only what is sliced from it."""
    shape = [n for n in array.shape if n != 1]
    step = -1 if transposed else 1
    complex_parts = array.dtype.names == ("real", "imag")  # as MATLAB stores them

    def read(block: Block) -> Array:
        parts = iter(block[::step])
        values = np.asarray(array[tuple(0 if n == 1 else next(parts) for n in array.shape)])
        values = values["real"] + 1j * values["imag"] if complex_parts else values
        return values.T if transposed else values

    return Source(
        tuple(shape[::step]), np.dtype(complex) if complex_parts else array.dtype, read, edges
    )


def _streamed(planes: Callable[[], Iterator[Array]], block: Block) -> Array:
    return np.array([p[block[1:]].copy() for p in islice(planes(), block[0].start, block[0].stop)])


def _choose(path: str, name: str, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Return the `name` of an array in the file; by default that of the only one that is a grid."""
    grids = [key for key, shape in shapes.items() if sum(n >= 4 for n in shape) >= 2]
    name = name.lstrip("/")
    if name in shapes or (not name and len(grids) == 1):
        return name or grids[0]
    lacks = f"has no array {name}" if name else f"holds {len(grids)} grids"
    raise InputError(
        f"{path} {lacks}. It has {', '.join(list(shapes)[:8]) or 'none'}; write FILE:NAME."
    )


def _npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npz(archive: zipfile.ZipFile, path: str, name: str) -> Source:
    headers = {}
    for member in (m for m in archive.namelist() if m.endswith(".npy")):
        with archive.open(member) as file:
            headers[member[:-4]] = _npy_header(file)
    name = _choose(path, name, {key: header[0] for key, header in headers.items()})
    shape, fortran, dtype = headers[name]
    shape = tuple(n for n in shape if n != 1)
    step = -1 if fortran else 1

    def planes() -> Iterator[Array]:
        count, *rest = shape[::step]
        with archive.open(f"{name}.npy") as file:
            _npy_header(file)
            for _ in range(count):
                yield np.frombuffer(file.read(dtype.itemsize * math.prod(rest)), dtype).reshape(
                    rest
                )

    def read(block: Block) -> Array:
        values = _streamed(planes, block[::step])
        return values.T if fortran else values

    return Source(shape, dtype, read)


def _text(path: str, name: str) -> Source:
    span = EVERY_LINE
    variables = octave_variables(Path(path))
    if any(shape for shape, _ in variables.values()):
        chosen = _choose(path, name, {key: shape for key, (shape, _) in variables.items()})
        span = variables[chosen][1]
        name = ""
    table = read_table(Path(path), name, span)
    return Source(table.shape, np.dtype(float), table.read, note=table.note)


def _pscf(path: str) -> Source:
    """Return half the difference of the two columns: φ_A − 1/2, or the exchange field w."""
    file = pscf.read_header(path)

    def planes() -> Iterator[Array]:
        return ((plane[..., 0] - plane[..., 1]) / 2 for plane in file.planes())

    def read(block: Block) -> Array:
        return _streamed(planes, block[::-1]).T

    quantity, kind = ("u", "volume fractions") if file.holds_fractions() else ("w", "fields")
    note = f"PSCF's {kind}"
    return Source(file.shape, np.dtype(float), read, file.edges, False, note, quantity, True)


def _old_matlab(path: str, name: str) -> Source:
    from scipy.io import loadmat, whosmat

    found = {key: (shape, kind) for key, shape, kind in whosmat(path)}
    name = _choose(path, name, {key: shape for key, (shape, _) in found.items()})
    shape, kind = found[name]
    numeric = kind in ("double", "single", "logical") or "int" in kind

    def read(block: Block) -> Array:
        return np.array(loadmat(path, variable_names=[name], squeeze_me=True)[name][block])

    dtype = np.dtype(float if numeric else object)
    return Source(tuple(n for n in shape if n != 1), dtype, read, read_whole=True)


@contextmanager
def _by_content(path: str, name: str) -> Iterator[Source]:
    with open(path, "rb") as file:
        start = file.read(128)
    if path.lower().endswith(pscf.SUFFIXES):
        yield _pscf(path)
    elif start.startswith(b"\x93NUMPY"):
        if name:
            raise InputError(f"{path} is one array, and has no {name}. Leave out :{name}.")
        yield sliced(np.load(path, mmap_mode="r", allow_pickle=False))
    elif start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            yield _npz(archive, path, name)
    elif h5py.is_hdf5(path):  # MATLAB's version 7.3, which stores its arrays by columns
        with open_file(Path(path)) as file:
            shapes = {
                key: item.shape for key, item in file.items() if isinstance(item, h5py.Dataset)
            }
            yield sliced(file[_choose(path, name, shapes)], transposed=True)
    elif start.startswith(b"MATLAB") or (
        path.lower().endswith(".mat") and start[2:4].count(0) and start[:20].count(0) > 10
    ):
        yield _old_matlab(path, name)
    elif path.lower().endswith((".npy", ".npz")):
        raise InputError(f"{path} is not an array of numbers saved by numpy.save.")
    else:  # MATLAB's -ascii and Octave's default are text too
        yield _text(path, name)


@contextmanager
def open_foreign(path: str, name: str) -> Iterator[Source]:
    """Yield an array of a .npy, .npz, .mat, .txt, .csv or .rf file, or raise `InputError`."""
    from scipy.io.matlab import MatReadError

    try:
        with _by_content(path, name) as source:
            yield source
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        csv.Error,
        MatReadError,
    ) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else error
        raise InputError(f"{path} cannot be read as an array of numbers: {reason}") from None
