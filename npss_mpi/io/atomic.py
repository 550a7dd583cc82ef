"""Replacing a file so that a killed job leaves either the old one or the new."""

import errno
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def draft_of(path: Path) -> Path:
    """Return a new name for a draft of `path`, and remove the drafts that killed jobs have left.

    No name is used twice: a node of an NFS cluster may take an old one for the file published from
    it.
    """
    for old in path.parent.glob(glob.escape(path.name) + "*.part"):
        old.unlink(missing_ok=True)
    return path.with_name(f"{path.name}.{secrets.token_hex(6)}.part")


def sync(path: Path) -> None:
    """Flush a file or a folder to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which becomes `path` if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_of(path)
    try:
        yield draft
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def duplicate(source: Path, path: Path) -> None:
    """Give a second name to a file that is only ever replaced; or with no links, copy it."""
    with replacing(path) as draft:
        try:
            os.link(source, draft)
        except OSError:
            shutil.copyfile(source, draft)
