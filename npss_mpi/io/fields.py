"""Distributed fields in one HDF5 file. No rank sees more than its own block."""

import errno
import math
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from npss_mpi.arrays import Array, pieces
from npss_mpi.io.atomic import draft_of, sync
from npss_mpi.parallel.team import Team
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.vectors import scramble

#: Transfers of 2 GiB or more fail in some HDF5 and MPI-IO versions.
LONGEST_TRANSFER = 1 << 29  # bytes

Block = tuple[slice, ...]
Fields = Mapping[str, Callable[[], Array]]


def open_file(path: Path, mode: str = "r") -> Any:
    """Without HDF5's locks, which some network file systems refuse. The folder has its own."""
    return h5py.File(path, mode, locking=False)


def hdf5_build() -> tuple[str, bool]:
    """The library's version, and whether h5py was built with MPI."""
    return h5py.version.hdf5_version, bool(h5py.get_config().mpi)


def collective(team: Team, preference: str) -> bool:
    """Whether ranks write together through MPI-IO, rather than in turn."""
    return team.size > 1 and preference == "auto" and hdf5_build()[1]


def _transfers(block: Block) -> list[Block]:
    rows = max(1, LONGEST_TRANSFER // (8 * math.prod(extent(block[1:])) or 1))
    first, last = block[0].start, block[0].stop
    return [(slice(i, min(i + rows, last)), *block[1:]) for i in range(first, last, rows)]


def _rows(block: Block, part: Block) -> slice:
    return slice(part[0].start - block[0].start, part[0].stop - block[0].start)


def read_block(dataset: Any, block: Block) -> Array:
    values = np.empty(extent(block))
    for part in _transfers(block):
        values[_rows(block, part)] = dataset[part]
    return values


def checksum(values: Array, block: Block, shape: tuple[int, ...]) -> int:
    """This block's term of the field's checksum: the sum, modulo 2^64, of each value's mixed bits
    and place. It does not depend on how the field is split."""
    first, *others = np.ix_(*(np.arange(s.start, s.stop, dtype=np.uint64) for s in block))
    plane = sum(axis * np.uint64(math.prod(shape[i + 2 :])) for i, axis in enumerate(others))
    total = 0
    for rows in pieces(len(values), values[0].size):
        place = (first[rows] * np.uint64(math.prod(shape[1:])) + plane) * np.uint64(0x9E3779B1)
        total += int(scramble(values[rows].view(np.uint64) + place).sum())
    return total


def joint_checksum(space: Space, values: Array) -> str:
    terms = space.team.gather(checksum(values, space.block, space.box.shape))
    return f"{sum(terms) % 2**64:016x}"


def _write_together(dataset: Any, values: Array, block: Block, team: Team) -> None:
    """Every rank must join each collective call, with an empty selection once it has run out."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    settings.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    parts = _transfers(block)
    for turn in range(int(team.max(len(parts)))):
        part = parts[min(turn, len(parts) - 1)]
        data = values[_rows(block, part)]
        memory, disk = h5py.h5s.create_simple(data.shape), dataset.id.get_space()
        disk.select_hyperslab(tuple(s.start for s in part), data.shape)
        if turn >= len(parts):
            memory.select_none()
            disk.select_none()
        dataset.id.write(memory, disk, data, dxpl=settings)


def _write_collectively(path: Path, space: Space, fields: Fields) -> Iterator[tuple[str, Array]]:
    file = h5py.File(path, "w", driver="mpio", comm=space.team.comm)
    for name, field in fields.items():  # no `with`: closing after an error on one rank would hang
        values = field()
        _write_together(
            file.create_dataset(name, space.box.shape, "f8"), values, space.block, space.team
        )
        yield name, values
    file.flush()
    file.close()


def _write_in_turn(path: Path, space: Space, fields: Fields) -> Iterator[tuple[str, Array]]:
    team = space.team
    team.decide(lambda: open_file(path, "w").close())
    for name, field in fields.items():
        values = field()
        for rank in range(team.size):
            if rank == team.rank:
                with open_file(path, "r+") as file:
                    dataset = file.require_dataset(name, space.box.shape, "f8")
                    for part in _transfers(space.block):
                        dataset[part] = values[_rows(space.block, part)]
                if team.size > 1:
                    sync(path)
            team.barrier()
        yield name, values


def damaged_field(path: Path, space: Space, checksums: Mapping[str, str]) -> str | None:
    """The first field that does not read back to its checksum."""
    for name, expected in checksums.items():
        try:
            with open_file(path) as file:
                values = read_block(file[name], space.block)
        except Exception:  # h5py has many words for a broken file
            values = np.full(extent(space.block), np.nan)
        if joint_checksum(space, values) != expected:
            return name
    return None


def write_fields(
    path: Path,
    space: Space,
    fields: Fields,
    annotate: Callable[[Any, dict[str, str]], object],
    preference: str = "auto",
    keep_as: Path | None = None,
) -> None:
    """Replace `path` atomically: write beside it, flush, read back, and rename.

    Each of `fields` gives this rank's block. Rank 0 then calls `annotate` with the open file and
    the checksums. The file that was there moves to `keep_as`.
    """
    team, draft = space.team, draft_of(path)

    def make_room() -> None:
        draft.unlink(missing_ok=True)
        needed, free = 8 * space.box.points * len(fields), shutil.disk_usage(path.parent).free
        if needed > free:
            message = f"No space left: {needed / 1e6:.1f} MB to write, {free / 1e6:.1f} MB free"
            raise OSError(errno.ENOSPC, message, str(path))

    def finish() -> None:
        with open_file(draft, "r+") as file:
            annotate(file, checksums)
        sync(draft)

    def publish() -> None:
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        draft.replace(path)
        sync(path.parent)

    with team.meter.timing("io"):
        team.decide(make_room)
        write = _write_collectively if collective(team, preference) else _write_in_turn
        checksums = {
            name: joint_checksum(space, values) for name, values in write(draft, space, fields)
        }
        team.barrier()
        team.decide(finish)
        if name := damaged_field(draft, space, checksums):  # MPI-IO can fail without a word
            raise OSError(
                errno.EIO, f"{name} did not read back as written. Is the disk full?", str(draft)
            )
        team.decide(publish)
