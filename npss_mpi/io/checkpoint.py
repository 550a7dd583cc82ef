"""checkpoint.h5: a JSON document and the fields that it names, under checksums."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.fields import Fields, damaged_field, open_file, read_block, write_fields
from npss_mpi.io.versions import FORMAT_VERSION, require_known
from npss_mpi.spectral.space import Space

CURRENT, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"


@dataclass
class Checkpoint:
    path: Path
    document: dict[str, Any]
    checksums: dict[str, str]

    def vector(self, space: Space, name: str) -> Array:
        with space.team.meter.timing("io"), open_file(self.path) as file:
            return space.from_grid(read_block(file[name], space.block))


def write_checkpoint(
    folder: Path, space: Space, document: dict[str, Any], fields: Fields, preference: str
) -> None:
    def annotate(file: Any, checksums: dict[str, str]) -> None:
        text = json.dumps({"document": document, "checksums": checksums}).encode()
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["sha256"] = hashlib.sha256(text).hexdigest().encode()
        file["state"] = bytearray(text)

    write_fields(folder / CURRENT, space, fields, annotate, preference, folder / PREVIOUS)


def read_header(path: Path) -> Checkpoint | None:
    """The checkpoint's document, or None if that is damaged."""
    try:
        with open_file(path) as file:
            require_known(int(file.attrs["format_version"]), path)
            text, digest = file["state"][()].tobytes(), file.attrs["sha256"]
    except InputError:
        raise
    except Exception:  # h5py has many words for a broken file
        return None
    return (
        Checkpoint(path, **json.loads(text)) if hashlib.sha256(text).hexdigest() == digest else None
    )


def find_checkpoint(
    folder: Path, space: Space, accept: Callable[[dict[str, Any]], object]
) -> tuple[Checkpoint | None, list[Path]]:
    """The newest sound checkpoint, and the damaged ones passed over. `accept` may refuse it."""
    team = space.team
    damaged: list[Path] = []
    paths = team.decide(lambda: [p for p in (folder / CURRENT, folder / PREVIOUS) if p.exists()])
    for path in paths:
        found = team.decide(partial(read_header, path))
        if found is not None:
            accept(found.document)
            with team.meter.timing("io"):
                if damaged_field(path, space, found.checksums) is None:
                    return found, damaged
        damaged.append(path)
    if damaged:
        raise InputError(
            f"{damaged[0]} is damaged, and no sound earlier checkpoint is left. Use --fresh to "
            "start over."
        )
    return None, []
