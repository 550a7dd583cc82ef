"""One live job per folder.

The holder takes the kernel's lock on a file, and touches it every few seconds. The kernel's lock
alone will not do: it cannot be trusted between hosts, and the ranks of a failed job still hold it
for a moment after their launcher has returned. So a job that finds a holder watches it, and is
refused at the first sign of life. NFS keeps a dead client's lock for minutes or for ever, so a
silent holder's file is replaced, unless its process is seen to be there.
"""

import errno
import fcntl
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import TextIO

import psutil

from npss_mpi.errors import InputError

LOCK = ".lock"
HEARTBEAT = 2.0  # seconds
SILENCE = 5  # heartbeats missed by a dead job


def _open(path: Path) -> TextIO:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("a+", encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {path.parent}: {error.strerror}. Choose another --out."
        ) from None


def _holder(file: TextIO) -> list[str]:
    """Return the host and the process that last took the lock."""
    file.seek(0)
    return file.read(300).split()


def _was_released(file: TextIO) -> bool:
    """Return whether its holder removed the file after we had opened it."""
    try:
        return not os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except FileNotFoundError:
        return True


def _is_locked(file: TextIO) -> bool | None:
    """Take the kernel's lock. Return True if another has it, or None if there are no locks here."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return True if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return False


def _holder_is_there(file: TextIO, locked: bool | None) -> bool | None:
    """Return whether the lock's holder is alive, or None if only its heartbeat can tell."""
    holder = _holder(file)
    if len(holder) != 2 or not holder[1].isdecimal():
        return bool(locked)
    if holder[0] != socket.gethostname():
        return None
    if locked is not False and psutil.pid_exists(int(holder[1])):
        return True if locked else None
    return None if locked else False


def _acquire(path: Path) -> TextIO:
    """Return the locked file, once any earlier holder is gone. Refuse a live one."""
    deadline = time.monotonic() + SILENCE * HEARTBEAT
    first = None
    while True:
        file = _open(path)  # afresh, which also renews NFS's cached attributes
        locked = _is_locked(file)
        silent = time.monotonic() > deadline
        there = _was_released(file) or _holder_is_there(file, locked)
        touched = os.fstat(file.fileno()).st_mtime_ns
        first = first or touched
        dead = there is None and silent and touched == first
        if there is False or (dead and not locked):
            return file
        with file:
            if dead:
                path.unlink(missing_ok=True)
            elif silent or touched != first:
                raise InputError(
                    f"{path.parent} is in use by a running job (host and process: "
                    f"{' '.join(_holder(file))}). Wait for it, or choose another --out."
                )
        time.sleep(HEARTBEAT / 20)


class Lock:
    def __init__(self, folder: Path) -> None:
        self._path = folder / LOCK
        self._file = _acquire(self._path)
        self._file.truncate(0)
        print(socket.gethostname(), os.getpid(), file=self._file, flush=True)
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with suppress(OSError):  # the file system may be well again at the next beat
                os.utime(self._path)

    def release(self) -> None:
        self._released.set()
        with suppress(OSError), self._file:
            if not _was_released(self._file):
                self._path.unlink()
