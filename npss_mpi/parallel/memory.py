"""Whether the nodes have room for what their ranks are about to allocate."""

from pathlib import Path

import psutil

from npss_mpi.parallel.communicator import Communicator

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: By a line's controllers, which are none in version 2: the files of a group's limit and of its
#: use, and the prefix of the entries in its memory.stat.
FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def _free_in(group: Path, controllers: str) -> float:
    """Return a control group's limit less what is in use, but for the cache that can be dropped."""

    def read(name: str) -> list[str]:
        return (group / name).read_text().split() if (group / name).exists() else []

    limit, used, prefix = FILES[controllers]
    most = "".join(read(limit))
    if not most.isdecimal():
        return float("inf")
    words = read("memory.stat")
    counts = dict(zip(words[::2], words[1::2], strict=False))
    cache = sum(float(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return float(most) - max(float("".join(read(used)) or 0) - cache, 0.0)


def available_memory() -> float:
    """Return the bytes that this node has free, or the job's control groups if less."""
    free = [float(psutil.virtual_memory().available)]
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []:
        _, controllers, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents) if controllers in FILES else ():
            free.append(_free_in(GROUPS / controllers / str(folder).lstrip("/"), controllers))
    return min(free)


def shortage(comm: Communicator, per_rank: float) -> str | None:
    """Return the end of a sentence if some node lacks this many bytes per rank, or else None."""
    ranks = comm.ranks_on_node()
    free = available_memory()
    free_each, ranks = comm.merge((free / ranks, ranks), min)
    if per_rank <= free_each:
        return None
    return (
        f"needs about {per_rank / 1e9:.1f} GB of memory on each of {comm.size} ranks, but a node "
        f"with {ranks} of the job's ranks has {free_each * ranks / 1e9:.1f} GB."
    )
