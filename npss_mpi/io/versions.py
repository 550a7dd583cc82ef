"""The versions of the stored formats: that of results, and that of checkpoints."""

from pathlib import Path

from npss_mpi.errors import InputError

FORMAT_VERSION = 1
CHECKPOINT_VERSION = 3


def require_known(version: int, path: Path, newest: int = FORMAT_VERSION) -> None:
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, from a newer npss-mpi; this one reads up to "
            f"version {newest}. Upgrade npss-mpi."
        )
