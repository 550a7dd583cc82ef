"""Distributed fields in one HDF5 file. No rank sees more than its own block."""

import errno
import math
import operator
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.atomic import draft_of, sync
from npss_mpi.io.checksum import checksum
from npss_mpi.io.reader import Block, Reader, slab, transfers
from npss_mpi.io.writer import writing
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.spectral.space import Space

#: Lustre and its like are asked for stripes of this size, on one target for each GiB, up to a
#: limit.
STRIPE, MOST_TARGETS = 1 << 22, 64
#: Open MPI needs the rest of 256 bytes for the draft's name and its own suffixes.
LONGEST_FOLDER = 160
#: A field is read back in parts of this many bytes, which stay in the cache.
CHECKED_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Field:
    """A dataset, and the block of it that this rank has."""

    shape: tuple[int, ...]
    block: Block
    values: Callable[[], Array]
    stored_as: str = "f8"  # if shorter, the values must have been rounded to it

    @classmethod
    def on(cls, space: Space, values: Callable[[], Array]) -> "Field":
        return cls(space.box.shape, space.block, values)


Fields = Mapping[str, Field]


def hdf5_build() -> tuple[str, bool]:
    """Return the library's version, and whether h5py was built with MPI."""
    return h5py.version.hdf5_version, bool(h5py.get_config().mpi)


def collective(comm: Communicator, preference: str, folder: Path) -> bool:
    """Return whether the ranks write together through MPI-IO, rather than one after another.

    ROMIO takes what stands before a colon for a file system's name, and Open MPI's own I/O
    overflows a buffer with a long path.
    """
    if comm.size == 1 or preference != "auto" or not hdf5_build()[1]:
        return False
    path = comm.decide(lambda: os.fsencode(folder.absolute()))
    return b":" not in path and len(path) <= LONGEST_FOLDER


def _joined(comm: Communicator, terms: Mapping[str, int]) -> dict[str, str]:
    totals = comm.merge(list(terms.values()), lambda a, b: list(map(operator.add, a, b)))
    return {name: f"{total % 2**64:016x}" for name, total in zip(terms, totals, strict=True)}


def _bytes(fields: Fields) -> int:
    return sum(np.dtype(f.stored_as).itemsize * math.prod(f.shape) for f in fields.values())


def _write_together(dataset: Any, values: Array, block: Block, comm: Communicator) -> None:
    """Write a block by collective calls. A rank that has run out joins with no selection."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    settings.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    parts = transfers(block) if values.size else []
    for number in range(int(comm.max(len(parts)))):
        data = values[parts[number][1]] if number < len(parts) else np.zeros([1] * values.ndim)
        data = data.astype(dataset.dtype, copy=False)
        memory = h5py.h5s.create_simple(data.shape)
        disk = dataset.id.get_space()
        if number < len(parts):
            disk.select_hyperslab(tuple(s.start for s in parts[number][0]), data.shape)
        else:
            memory.select_none()
            disk.select_none()
        dataset.id.write(memory, disk, data, dxpl=settings)


def _write_collectively(
    path: Path, comm: Communicator, fields: Fields
) -> Iterator[tuple[str, Array]]:
    from mpi4py import MPI

    targets = min(comm.size, MOST_TARGETS, 1 + (_bytes(fields) >> 30))
    hints = MPI.Info.Create(  # Open MPI up to 4.1.5 reads only the second name of each
        dict.fromkeys(("striping_factor", "stripe_width"), str(targets))
        | dict.fromkeys(("striping_unit", "stripe_size"), str(STRIPE))
    )
    file = h5py.File(path, "w", driver="mpio", comm=comm.mpi, info=hints)
    hints.Free()
    for name, field in fields.items():  # no `with`: closing after an error on one rank would hang
        values = field.values()
        _write_together(
            file.create_dataset(name, field.shape, field.stored_as), values, field.block, comm
        )
        yield name, values
    file.flush()
    file.close()


def _write_in_turn(path: Path, comm: Communicator, fields: Fields) -> Iterator[tuple[str, Array]]:
    """Write the fields rank by rank, and yield each one's name and values.

    A rank closes the file in between, which is all that makes NFS show others' writes.
    """

    def create() -> None:
        with writing(path, "w"):
            pass

    comm.decide(create)
    with ExitStack() as opened:
        file = None
        for name, field in fields.items():
            values = field.values()
            for rank in range(comm.size):
                if rank == comm.rank:
                    file = file or opened.enter_context(writing(path, "r+"))
                    dataset = file.require_dataset(name, field.shape, field.stored_as)
                    for part, rows in transfers(field.block) if values.size else []:
                        dataset[part] = values[rows]
                    if comm.size > 1:
                        opened.close()
                        sync(path)
                comm.barrier()
            yield name, values


def damaged_field(reader: Reader, comm: Communicator, checksums: Mapping[str, str]) -> str | None:
    """Return the name of the first field that does not read back to its checksum, or None."""

    def term(name: str) -> int:
        try:
            shape = reader.shape(name)
            block = slab(shape, comm.rank, comm.size)
            parts = (part for part, _ in transfers(block, CHECKED_AT_ONCE))
            return sum(checksum(reader.as_stored(name, part), part, shape) for part in parts)
        except (InputError, MemoryError):
            raise
        except Exception:  # h5py has many words for a broken file
            return 0

    found = _joined(comm, comm.agree(lambda: {name: term(name) for name in checksums}))
    return next((name for name in checksums if found[name] != checksums[name]), None)


def _read_back(draft: Path, comm: Communicator, checksums: Mapping[str, str]) -> None:
    """Raise an error unless the draft reads back as written: MPI-IO can fail without a word.

    A read can too, so the file gets a second look.
    """
    for _ in range(2):
        with closing(Reader(draft)) as reader:
            try:
                name = damaged_field(reader, comm, checksums)
                if not name:
                    return
            except InputError as error:
                raise OSError(errno.EIO, str(error)) from None
    raise OSError(errno.EIO, f"{name} did not read back as written. Is the disk full?", str(draft))


def write_fields(
    path: Path,
    comm: Communicator,
    fields: Fields,
    annotate: Callable[[Any, dict[str, str]], object],
    preference: str = "auto",
    keep_as: Path | None = None,
) -> None:
    """Replace `path` atomically: write beside it, flush, read back, and rename.

    Once the fields are written, rank 0 calls `annotate` with the open file and their checksums.
    The file that was there moves to `keep_as`.
    """

    def make_room() -> Path:
        draft = draft_of(path)
        needed = _bytes(fields)
        free = shutil.disk_usage(path.parent).free
        if needed > free:
            message = f"No space left: {needed / 1e6:.1f} MB to write, {free / 1e6:.1f} MB free"
            raise OSError(errno.ENOSPC, message, str(path))
        return draft

    def finish() -> None:
        with writing(draft, "r+") as file:
            annotate(file, checksums)
        sync(draft)

    def publish() -> None:
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        draft.replace(path)
        sync(path.parent)

    with comm.meter.timing("io"):
        draft = comm.decide(make_room)
        together = collective(comm, preference, path.parent)
        write = _write_collectively if together else _write_in_turn
        try:
            terms = {
                name: checksum(values, fields[name].block, fields[name].shape)
                for name, values in write(draft, comm, fields)
            }
            checksums = _joined(comm, terms)
            comm.decide(finish)
            _read_back(draft, comm, checksums)
        except Exception:
            draft.unlink(missing_ok=True)
            raise
        comm.decide(publish)
