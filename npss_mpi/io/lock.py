"""One live job per folder.

The kernel's lock decides on one host, and dies with its job. Between hosts it cannot be trusted,
so the holder also touches the file every few seconds, and a lock from another host counts as live
only if that is seen to happen.
"""

import errno
import fcntl
import os
import socket
import threading
import time
from pathlib import Path

import psutil

from npss_mpi.errors import InputError

LOCK = ".lock"
HEARTBEAT = 2.0  # seconds
SILENCE = 5  # heartbeats missed by a dead job


class Lock:
    def __init__(self, folder: Path) -> None:
        self._path = folder / LOCK
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a+", encoding="utf-8", errors="replace")
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out."
            ) from None
        if self._is_held():
            holder = self._holder()
            self._file.close()
            raise InputError(
                f"{folder} is in use by a running job (host and process: {' '.join(holder)}). "
                "Wait for it, or choose another --out."
            )
        self._file.truncate(0)
        print(socket.gethostname(), os.getpid(), file=self._file, flush=True)
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def _holder(self) -> list[str]:
        self._file.seek(0)
        return self._file.read(300).split()

    def _is_held(self) -> bool:
        enforced = True
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return True
            enforced = False
        holder = self._holder()
        if len(holder) != 2 or not holder[1].isdecimal():
            return False
        if holder[0] == socket.gethostname() and (
            enforced or not psutil.pid_exists(int(holder[1]))
        ):
            return False
        first = self._touched()
        for _ in range(SILENCE):
            time.sleep(HEARTBEAT)
            if self._touched() != first:
                return True
        return False

    def _touched(self) -> int:
        try:
            with self._path.open() as file:  # opening it refreshes NFS's cached attributes
                return os.fstat(file.fileno()).st_mtime_ns
        except FileNotFoundError:
            return 0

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
