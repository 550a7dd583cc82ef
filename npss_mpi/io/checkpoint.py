"""checkpoint.h5: a JSON document and the fields that it names, under checksums."""

import hashlib
import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from npss_mpi.errors import Damaged, InputError
from npss_mpi.io.fields import Fields, damaged_field, write_fields
from npss_mpi.io.reader import Reader
from npss_mpi.io.versions import CHECKPOINT_VERSION, require_known
from npss_mpi.parallel.communicator import Communicator

CURRENT, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
#: A file is damaged only if it is found so this many times.
LOOKS = 2
#: Beyond this many bytes, a finished run does not keep the checkpoint before its last.
LARGE = 1e8

Accept = Callable[[dict[str, Any]], object]


@dataclass
class Checkpoint:
    reader: Reader  # left open, for the fields
    version: int
    document: dict[str, Any]


def write_checkpoint(
    folder: Path, comm: Communicator, document: dict[str, Any], fields: Fields, preference: str
) -> None:
    def annotate(file: Any, checksums: dict[str, str]) -> None:
        text = json.dumps({"document": document, "checksums": checksums}).encode()
        file.attrs["format_version"] = CHECKPOINT_VERSION
        file.attrs["sha256"] = hashlib.sha256(text).hexdigest().encode()
        file["state"] = bytearray(text)

    write_fields(folder / CURRENT, comm, fields, annotate, preference, folder / PREVIOUS)


def _header(reader: Reader) -> tuple[int, dict[str, Any]] | None:
    """Return the version, and the document with the checksums; or None if they are damaged."""
    try:
        version = reader.read(lambda file: int(file.attrs["format_version"]))
        require_known(version, reader.path, CHECKPOINT_VERSION)
        text, digest = reader.read(lambda file: (file["state"][()].tobytes(), file.attrs["sha256"]))
    except InputError:
        raise
    except Exception:  # h5py has many words for a broken file
        return None
    return (version, json.loads(text)) if hashlib.sha256(text).hexdigest() == digest else None


def _open_if_sound(path: Path, comm: Communicator, accept: Accept) -> Checkpoint | None:
    reader = Reader(path)
    for _ in range(LOOKS):
        with ExitStack() as opened, comm.meter.timing("io"):
            opened.callback(reader.close)
            header = comm.decide(lambda: _header(reader))
            if header:
                version, content = header
                accept(content["document"])
                if damaged_field(reader, comm, content["checksums"]) is None:
                    opened.pop_all()
                    return Checkpoint(reader, version, content["document"])
        comm.agree(lambda: reader.require_readable(comm.rank, comm.size))
    return None


def find_checkpoint(
    folder: Path, comm: Communicator, accept: Accept
) -> tuple[Checkpoint | None, list[Path]]:
    """Return the newest sound checkpoint, and the damaged ones that were passed over.

    `accept` is shown its document, and may refuse it.
    """
    damaged: list[Path] = []
    paths = comm.decide(lambda: [p for p in (folder / CURRENT, folder / PREVIOUS) if p.exists()])
    for path in paths:
        found = _open_if_sound(path, comm, accept)
        if found:
            return found, damaged
        damaged.append(path)
    if damaged:
        raise Damaged(
            f"{damaged[0]} is damaged, and no sound earlier checkpoint is left. Use --fresh to "
            "start over."
        )
    return None, []


def drop_previous_if_large(folder: Path) -> None:
    """Remove a large spare checkpoint of a run that has nothing left to do."""
    path = folder / PREVIOUS
    if path.exists() and path.stat().st_size > LARGE:
        path.unlink()
