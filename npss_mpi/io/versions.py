"""The version of the stored formats."""

from pathlib import Path

from npss_mpi.errors import InputError

FORMAT_VERSION = 1


def require_known(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer npss-mpi; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade npss-mpi."
        )
