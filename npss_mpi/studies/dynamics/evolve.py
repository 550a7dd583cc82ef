"""The study behind `npss evolve`."""

from npss_mpi.case.building import build_model
from npss_mpi.case.schema import Case
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.errors import AGAIN, Changed, Failure, InputError, Interrupted
from npss_mpi.io.folder import EVOLVE, SUMMARY, Summary
from npss_mpi.physics.capabilities import Dynamics, require
from npss_mpi.studies.common import Study
from npss_mpi.studies.dynamics.clock import Patience, Schedule
from npss_mpi.studies.dynamics.evolution import ToTime
from npss_mpi.studies.dynamics.lookout import require_noise
from npss_mpi.studies.dynamics.nucleation import ToNucleation
from npss_mpi.studies.dynamics.sources import Source

NUCLEATION = "nucleation"


def schedule_of(
    time: float | None, frames: int | None, dt: float | None, until: str | None
) -> Schedule | Patience:
    """Return what these flags ask for."""
    if until == NUCLEATION:
        return Patience(time, frames, dt)
    if until is not None:
        raise InputError(f'An evolution can go until "{NUCLEATION}", but not until {until!r}.')
    if time is None:
        raise InputError(f"Say when to stop, with --time T or --until {NUCLEATION}.")
    return Schedule(time, frames, dt)


def run_evolution(case: Case, job: Job, source: Source, schedule: Schedule | Patience) -> Summary:
    """Return the content of evolve.json. A later `schedule.time` carries a finished one on."""
    system = build_model(case, job.own).smallest_system()
    require(system, Dynamics, "time evolution", "It has barriers and paths, but no dynamics.")
    until = {}
    if isinstance(schedule, Patience):
        require_noise(case)
        source, until = source.at_parent(), {"until": NUCLEATION}
    asked = {"source": source.name, "dt": schedule.dt, "dynamics": case.record()["rate"], **until}
    study = Study(EVOLVE, case, job, evolution=asked)
    if job.stored(SUMMARY):
        raise Changed(f"{job.folder} holds a run. Choose another --out.")
    reads = [path for path, _ in source.fields.values()]
    with open_problem(case, job.comm, job.own) as problem, study.claimed(reads):
        try:
            evolution = (
                ToNucleation(problem, job, source, schedule)
                if isinstance(schedule, Patience)
                else ToTime(problem, job, source, schedule)
            )
        except Failure as failure:
            return study.save(failure.status, str(failure))
        except Interrupted:
            return study.save("interrupted", f"Stopped while the parent was relaxed. {AGAIN}")
        study.save("running", "It was under way when this was written.")
        return study.save(*evolution.run(), **evolution.results())
