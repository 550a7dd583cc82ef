"""Checks of a launch, made before anything is allocated or written."""

import math
import socket
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from npss_mpi.case.checks import named_states
from npss_mpi.case.schema import STAGES, Case, split_file
from npss_mpi.errors import InputError
from npss_mpi.io.states import open_states, read_field
from npss_mpi.parallel.team import Team
from npss_mpi.spectral.engines import fftw
from npss_mpi.spectral.process_grid import choose_grid, largest_share
from npss_mpi.spectral.space import Space

#: Bytes that a rank needs for Python and its libraries.
OVERHEAD = 2.5e8
TRANSFORM_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Needs:
    process_grid: tuple[int, ...]
    memory_per_rank: float  # bytes, at the peak
    disk: float


def estimate(case: Case, ranks: int) -> Needs:
    """From the most fields that each stage holds in memory and on disk."""
    frames = 2 * (case.path.frames + 1) * case.path.trace
    memory = [22, 30, 45, 28 + frames + 70 * case.path.spectrum]
    checkpoint = [8, 12, 20, 10 + frames]
    stages = STAGES.index(case.run.until) + 1
    states = [1, 4, 4, 5 + frames][stages - 1]
    grid = choose_grid(case.domain.N, ranks, case.run.process_grid)
    field = 8 * math.prod(case.domain.N)
    # Without a coarse level, the search's long memory and the block of suspects are full size.
    fields = (
        max(memory[:stages]) + 25 * (not case.search.coarse) + 10 * (case.search.method == "hisd")
    )
    return Needs(
        grid,
        OVERHEAD + fields * field * largest_share(case.domain.N, grid),
        field * (3 * max(checkpoint[:stages]) + 2 * states),
    )


def available_memory() -> float:
    """What this node has free, or what the job's control groups allow if that is less."""
    limits = [float(psutil.virtual_memory().available)]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                file = Path("/sys/fs/cgroup", controllers, str(folder).lstrip("/"), name)
                if file.exists() and (text := file.read_text().strip()).isdecimal():
                    limits.append(float(text))
    return min(limits)


def require_pencils(team: Team) -> None:
    if team.size > 1 and not all(team.gather(fftw() is not None)):
        raise InputError(
            f"{team.size} ranks need mpi4py-fft with FFTW, which cannot be loaded. Install FFTW "
            'and `pip install ".[mpi]"`, or run one process.'
        )


def check_launch(case: Case, team: Team) -> None:
    require_pencils(team)
    needs = estimate(case, team.size)
    nodes = team.gather((socket.gethostname(), available_memory()))
    for host, free in dict(nodes).items():
        ranks = sum(name == host for name, _ in nodes)
        if ranks * needs.memory_per_rank > free:
            raise InputError(
                f"This run needs about {needs.memory_per_rank / 1e9:.1f} GB of memory on each of "
                f"{team.size} ranks, but a node with {ranks} of them has {free / 1e9:.1f} GB. Use "
                "more nodes, a smaller domain.N, or an earlier run.until."
            )


def transform_error(space: Space) -> float:
    """The error in a known transform and in a round trip."""
    shape = np.array(space.box.shape)
    wave = np.ones(len(shape), int)
    wave[0], wave[-1] = -1, 0 if len(shape) > 2 else 1
    axes = np.ix_(
        *(np.arange(s.start, s.stop) / n for s, n in zip(space.block, shape, strict=True))
    )
    turns = [2 * np.pi * m * t for m, t in zip(wave, axes, strict=True)]
    vector = space.from_modes(wave[:, None], np.array([0.5j]))
    worst = [0.0]

    def compare(values: np.ndarray, rows: slice) -> None:
        worst.append(np.abs(values + np.sin(turns[0][rows] + sum(turns[1:]))).max())

    space.transform.read(vector, compare)
    vector, out = np.sin(np.arange(space.size, dtype=float)), np.empty(space.size)
    space.modes.clear_unused(vector)
    space.transform.apply(vector, lambda *_: None, out, None)
    return float(space.team.max([np.max(worst), np.abs(out - vector).max()]).max())


def check_transform(space: Space) -> None:
    if not transform_error(space) < TRANSFORM_TOLERANCE:
        raise InputError(
            "A known Fourier transform came out wrong. An MKL-linked NumPy can replace FFTW's "
            "functions: use NumPy's own wheels, and see `npss doctor`."
        )


def check_files(case: Case, space: Space) -> None:
    """The files that the case names must hold fields for this space."""
    for key, name in named_states(case):
        if file := split_file(name):
            try:
                read_field(*file, space)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None

    def check_start(path: str) -> None:
        with open_states(Path(path)) as file:
            if "/saddle/centre" not in file or file["/saddle/u"].ndim != space.box.dim:
                raise InputError(f"search.start: {path} holds no {space.box.dim}D saddle.")

    for start in case.search.start or []:
        space.team.decide(partial(check_start, start))
