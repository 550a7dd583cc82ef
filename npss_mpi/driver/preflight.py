"""Checks of a launch, made before anything is allocated or written."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import psutil

from npss_mpi.case.building import build_box, build_model
from npss_mpi.case.checks import named_states
from npss_mpi.case.schema import STAGES, Case, split_file
from npss_mpi.errors import BoxRefused, InputError
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.states import open_states
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.memory import shortage
from npss_mpi.physics.system import System
from npss_mpi.search.strings import VECTORS
from npss_mpi.spectral.engines import fftw
from npss_mpi.spectral.process_grid import choose_grid, largest_share
from npss_mpi.spectral.space import Space
from npss_mpi.stages.certificate import LARGE

#: Bytes that a rank needs for Python and its libraries.
OVERHEAD = 2.5e8
TRANSFORM_TOLERANCE = 1e-10
#: The images of a pathway of one step.
PLAIN_IMAGES = 16
#: A coarse vector's size over a fine one's, on a grid that just resolves the phases.
COARSE_SHARE = 0.35
#: A forecast times this many round trips. Arithmetic makes an evaluation slower by this factor.
TIMED_TRIPS, SLOWER_THAN_TRIPS = 5, 1.5
#: A whole run takes about as long as this many evaluations on the user's grid: with one step and a
#: coarse level, and with several steps and none.
USUAL_EVALUATIONS = (2_000, 30_000)


@dataclass(frozen=True)
class Needs:
    process_grid: tuple[int, ...]
    memory_per_rank: float  # bytes, at the peak
    string_memory: float  # the same, if it comes to a string; zero if it cannot
    disk: float


def estimate(case: Case, ranks: int, field_count: int = 1) -> Needs:
    """Return what a launch needs, from the most fields that each stage has in memory or on disk."""
    points = math.prod(case.domain.N)
    is_large = points > LARGE
    frames = 2 * (case.path.frames + 1) if case.path.trace else 0
    images = PLAIN_IMAGES if case.path.keep_images else 0
    stages = STAGES.index(case.run.until) + 1

    # The number of fields, by stage.
    on_path = 26 + frames * COARSE_SHARE + (70 if case.path.spectrum else 0)
    in_memory = max([16, 22, 31 if is_large else 45, on_path, 56][:stages])
    in_checkpoint = max([2, 5, 7 if is_large else 10, 6 + frames * COARSE_SHARE / 2][:stages])
    in_states = [1, 4, 4, 5 + frames + images][:stages][-1]
    in_string = VECTORS * COARSE_SHARE
    if case.potential.is_given or not case.search.coarse:  # then all vectors are full size
        in_memory += 25
        in_checkpoint *= 3
        in_string = VECTORS
    if case.potential.is_given:
        in_memory += 35
    if case.search.method == "hisd":
        in_memory += 10
    in_memory += 2 * (case.search.candidates - 1)
    if not case.model.is_scripted:
        in_memory += build_model(case).evaluation_cost(build_box(case.domain))[1]

    field_bytes = 8 * field_count * points
    grid = choose_grid(case.domain.N, ranks, case.run.process_grid)
    bytes_per_rank = field_bytes * largest_share(case.domain.N, grid)
    memory = OVERHEAD + in_memory * bytes_per_rank
    disk = field_bytes * (3 * in_checkpoint + 2 * in_states)
    if stages == 1 or not case.transition.to:
        return Needs(grid, memory, 0.0, disk)
    with_string = memory + in_string * bytes_per_rank
    if case.search.method == "string":
        return Needs(grid, with_string, 0.0, disk)
    return Needs(grid, memory, with_string, disk)


def forecast(case: Case, system: System) -> str:
    """Return a line on the time and the memory that a run of a costly energy will take."""
    space = system.space
    vector, out = space.random(0), space.zeros()
    seconds = []
    for _ in range(TIMED_TRIPS):
        start = perf_counter()
        space.transform.apply(vector, lambda *_: None, out, None)
        seconds.append(perf_counter() - start)
    round_trips, _ = system.theory.evaluation_cost(space.box)
    one = SLOWER_THAN_TRIPS * round_trips * float(space.comm.max(min(seconds)))
    least, most = (max(round(count * one / 60), 1) for count in USUAL_EVALUATIONS)
    memory = estimate(case, space.comm.size).memory_per_rank / 1e9
    return (
        f"An evaluation takes {round_trips} round trips, or about {one:.2g} s. Expect {least} to "
        f"{most} minutes, and up to {memory:.2g} GB on each rank"
    )


def require_pencils(comm: Communicator) -> None:
    if comm.size > 1 and not comm.all(fftw() is not None):
        raise InputError(
            f"{comm.size} ranks need mpi4py-fft with FFTW, which cannot be loaded. Install FFTW "
            'and `pip install ".[mpi]"`, or run one process.'
        )


def check_launch(case: Case, comm: Communicator, field_count: int = 1) -> None:
    require_pencils(comm)
    loaded = min(psutil.Process().memory_info().rss, OVERHEAD)  # so it need not be free as well
    needed = comm.max(estimate(case, comm.size, field_count).memory_per_rank - loaded)
    short = shortage(comm, float(needed))
    if short:
        raise BoxRefused(
            f"This run {short}", "Use more nodes, a smaller domain.N, or an earlier run.until."
        )


def transform_error(space: Space) -> float:
    """Return the greatest error in a known transform and in a round trip."""
    shape = np.array(space.box.shape)
    wave = np.ones(len(shape), int)
    wave[0], wave[-1] = -1, 0 if len(shape) > 2 else 1
    axes = np.ix_(
        *(np.arange(s.start, s.stop) / n for s, n in zip(space.block, shape, strict=True))
    )
    angles = [2 * np.pi * m * t for m, t in zip(wave, axes, strict=True)]
    vector = space.from_modes(wave[:, None], np.array([0.5j]))
    worst = [0.0]
    cosine = np.cos(sum(angles[1:]))
    sine = np.sin(sum(angles[1:]))

    def compare(values: np.ndarray, rows: slice) -> None:
        values += np.sin(angles[0][rows]) * cosine + np.cos(angles[0][rows]) * sine
        worst.append(np.abs(values).max())

    space.transform.read(vector, compare)
    vector = np.resize(np.sin(np.arange(10007.0)), space.size)
    out = np.empty(space.size)
    space.modes.clear_unused(vector)
    space.transform.apply(vector, lambda *_: None, out, None)
    out -= vector
    return float(space.comm.max([np.max(worst), out.max(), -out.min()]).max())


def check_transform(space: Space) -> None:
    if not transform_error(space) < TRANSFORM_TOLERANCE:
        raise InputError(
            "A known Fourier transform came out wrong. An MKL-linked NumPy can replace FFTW's "
            "functions: use NumPy's own wheels, and see `npss doctor`."
        )


def check_files(case: Case, system: System) -> None:
    """Refuse a file that the case names, unless it holds fields for this system."""
    space = system.space
    for key, name in named_states(case):
        file = split_file(name)
        if file:
            try:
                read_state(*file, system)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None

    def check_start(path: str) -> None:
        with open_states(Path(path)) as file:
            if "/saddle/centre" not in file or file["/saddle/u"].ndim != space.box.dim:
                raise InputError(f"search.start: {path} holds no {space.box.dim}D saddle.")

    for start in case.search.start or []:
        space.comm.decide(partial(check_start, start))
