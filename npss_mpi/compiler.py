"""The package's C files, compiled for this processor when they are first needed.

None is required: with no compiler, or with NPSS_COMPILE=0, NumPy and FFTW do the same work.
"""

import ctypes
import fcntl
import hashlib
import os
import platform
import shlex
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

FLAGS = "-O3 -march=native -ffp-contract=fast -fopenmp-simd -fno-strict-aliasing -shared -fPIC"
#: In seconds. A compiler needs a few.
PATIENCE = 120


def _processor() -> str:
    """Return what tells apart nodes that need different code, such as login and compute nodes."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.platform()


def _folders(source: Path) -> list[Path]:
    """Return where a library may be kept: beside Python's own cache, or else in the user's."""
    own = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [source.parent / "__pycache__", Path(own) / "npss-mpi"]


def _build(source: Path, flags: list[str], library: Path) -> None:
    """Compile the library. Of the ranks that get here together, one does while the others wait."""
    library.parent.mkdir(parents=True, exist_ok=True)
    draft = library.with_suffix(f".{platform.node()}.{os.getpid()}")
    with open(library.with_suffix(".lock"), "w", encoding="utf-8") as lock:
        with suppress(OSError):  # a file system with no locks: each rank compiles its own draft
            fcntl.flock(lock, fcntl.LOCK_EX)
        if library.exists():
            return
        command = [
            *shlex.split(os.environ.get("CC") or "cc"),
            *flags,
            str(source),
            "-o",
            str(draft),
        ]
        try:
            subprocess.run([*command, "-lm"], check=True, capture_output=True, timeout=PATIENCE)
            draft.replace(library)
        finally:
            draft.unlink(missing_ok=True)


@cache
def load(source: Path, real_bytes: int) -> ctypes.CDLL | None:
    """Return the library of this file, for reals of this size, or None if it cannot be had."""
    if os.environ.get("NPSS_COMPILE") == "0":
        return None
    flags = [*FLAGS.split(), f"-DREAL_BYTES={real_bytes}"]
    key = hashlib.sha256(source.read_bytes() + repr((flags, _processor())).encode()).hexdigest()
    places = [folder / f"{source.stem}-{key[:16]}.so" for folder in _folders(source)]
    for library in sorted(places, key=lambda place: not os.path.exists(place)):
        with suppress(OSError, subprocess.SubprocessError):
            if not library.exists():
                _build(source, flags, library)
            return ctypes.CDLL(str(library))
    return None


def compile_all() -> bool:
    """Return whether every library could be had. After this, no run has to wait for one."""
    sources = Path(__file__).parent.rglob("*.c")
    return None not in [load(source, size) for source in sources for size in (4, 8)]


if __name__ == "__main__":
    raise SystemExit(not compile_all())
