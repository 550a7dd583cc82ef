"""One live job per folder.

The holder takes the kernel's lock on a file, and touches it every few seconds. The kernel's lock
alone will not do: it cannot be trusted between hosts, and the ranks of a failed job still hold it
for a moment after their launcher has returned. So a job that finds a holder watches it, and is
refused at the first sign of life.
"""

import errno
import fcntl
import os
import socket
import threading
import time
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
    """The host and the process that last took the lock."""
    file.seek(0)
    return file.read(300).split()


def _was_released(file: TextIO) -> bool:
    """Whether its holder removed the file after we had opened it."""
    try:
        return not os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except FileNotFoundError:
        return True


def _take(file: TextIO) -> bool | None:
    """Whether the lock is now ours; None if only the heartbeat can tell."""
    enforced = True
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        enforced = False
    if _was_released(file):
        return False
    holder = _holder(file)
    if len(holder) != 2 or not holder[1].isdecimal():
        return True
    local = holder[0] == socket.gethostname()
    return True if local and (enforced or not psutil.pid_exists(int(holder[1]))) else None


def _acquire(path: Path) -> TextIO:
    deadline, first = time.monotonic() + SILENCE * HEARTBEAT, None
    while True:
        file = _open(path)  # afresh, which also renews NFS's cached attributes
        taken, silent = _take(file), time.monotonic() > deadline
        touched = os.fstat(file.fileno()).st_mtime_ns
        first = first or touched
        if taken or (taken is None and silent and touched == first):
            return file
        with file:
            if silent or touched != first:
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
            try:
                os.utime(self._path)
            except OSError:
                return

    def release(self) -> None:
        self._released.set()
        self._path.unlink(missing_ok=True)
        self._file.close()
