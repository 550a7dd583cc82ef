"""What a job sets up before it computes, and frees after: its problem, and its folder."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from npss_mpi.bulk.cells import Cells
from npss_mpi.bulk.orienting import at_own_period, phases_of
from npss_mpi.case.building import build_box, build_model
from npss_mpi.case.checks import (
    check_capabilities,
    check_cells,
    check_fields,
    check_resolution,
    check_wavenumber,
)
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import Thresholds, with_thresholds
from npss_mpi.driver import preflight
from npss_mpi.driver.monitor import Control
from npss_mpi.driver.potentials import aliasing, with_potential
from npss_mpi.errors import InputError, closing_in_step
from npss_mpi.io.folder import SUMMARY, Summary, read_json_if_there, set_aside, write_json
from npss_mpi.io.lock import Lock
from npss_mpi.io.result import (
    RunResult,
    with_thermal_units,
)
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.spaces import Spaces
from npss_mpi.stages.problem import Problem


@contextmanager
def open_problem(case: Case, comm: Communicator, own: Theory | None = None) -> Iterator[Problem]:
    """Yield the case's energy on its grid, once the launch has passed its checks."""
    if case.infinite:
        raise InputError("This command needs a box. Give domain.L and domain.N.")
    theory = build_model(case, own)
    case = with_thresholds(case, theory)
    check_capabilities(case, theory)
    check_fields(case, theory)
    check_cells(case, theory)
    check_wavenumber(case, theory)
    check_resolution(case, theory)
    preflight.check_launch(case, comm, len(theory.fields))
    theory = at_own_period(case, theory, comm)
    box = build_box(case.domain)
    grid = case.run.process_grid
    exchange = case.run.exchange
    space = Space(box, comm, fields=theory.fields, grid=grid, exchange=exchange)
    spaces = Spaces(space, exchange)
    phases = phases_of(case, theory, comm)
    with threadpool_limits(1, "blas"), closing_in_step(spaces):
        preflight.check_transform(space.scalar)

        def on_grid(space: Space) -> System:
            return with_potential(case, theory.system(space).conserving(case.model.closed))

        system = on_grid(space)
        is_tied = bool(case.potential.files)  # to their grid
        cells = Cells(system.theory, comm, alone=True)
        error = aliasing(case, system)
        thresholds = Thresholds.of(case).within(system.accuracy)
        yield Problem(
            case, system, thresholds, phases, spaces, cells, error, None if is_tied else on_grid
        )


@dataclass(frozen=True)
class Job:
    """Where work is done, on which ranks, and what may stop it."""

    folder: Path
    comm: Communicator
    control: Control
    fresh: bool = False  # whether the folder's old results are moved aside
    own: Theory | None = None  # a script's model

    def within(self, name: str) -> "Job":
        return replace(self, folder=self.folder / name, fresh=False)

    def on(self, group: Communicator) -> "Job":
        """Return the job on a group of these ranks. Only the first group's messages are heard."""
        if group.rank != self.comm.rank:
            self.control.callback = None
        return replace(self, comm=group)

    def say(self, message: str) -> None:
        self.control.say(self.comm, message)

    def must_stop(self) -> bool:
        return bool(self.comm.max(self.control.reason()))

    def stored(self, name: str) -> Summary:
        """Return the content of a JSON file in the folder, or nothing if it is not there."""
        return self.comm.decide(lambda: read_json_if_there(self.folder / name))

    def store(self, name: str, content: Summary) -> Summary:
        self.comm.decide(lambda: write_json(self.folder / name, with_thermal_units(content)))
        return self.stored(name)

    def store_result(self, result: RunResult) -> RunResult:
        """Write summary.json, and return rank 0's result on every rank."""
        return RunResult(**self.store(SUMMARY, result.view()))

    @contextmanager
    def claimed(self, reads: Sequence[str] = ()) -> Iterator[None]:
        """Hold the folder's lock. The files that the job `reads` are not to be moved aside."""
        locks: list[Lock] = []
        self.comm.decide(lambda: locks.append(Lock(self.folder)))
        try:
            archive = (
                self.comm.decide(lambda: set_aside(self.folder, reads)) if self.fresh else None
            )
            if archive:
                self.say(f"The earlier run was moved to {archive}")
            yield
        finally:
            for lock in locks:
                lock.release()
