"""Noisy trials that start in the parent, and the rate at which they leave it.

Each group of ranks follows one trial at a time. All groups meet after every look, to hear how the
others have fared, take new trials and decide on stopping. A trial's noise is fixed by its number,
so the count is the same on any ranks.
"""

import math
import time
from dataclasses import asdict, dataclass

from npss_mpi.case.building import build_model
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.driver.identity import digests_of, require_same_digests
from npss_mpi.driver.launch import Job, open_problem
from npss_mpi.driver.monitor import RunMonitor
from npss_mpi.driver.state import Accounts
from npss_mpi.errors import AGAIN, Changed, Failure, InputError, Interrupted
from npss_mpi.io.folder import ESCAPES, EVOLVE, SUMMARY, Summary
from npss_mpi.multilevel.image_groups import POINTS_PER_RANK
from npss_mpi.physics.capabilities import Dynamics, require
from npss_mpi.studies.common import Study, group_of
from npss_mpi.studies.dynamics.clock import Patience
from npss_mpi.studies.dynamics.counting import FEWEST, Count, Outcome, measure_of
from npss_mpi.studies.dynamics.lookout import (
    LOOK_EVERY,
    USUAL_STEPS,
    require_noise,
)
from npss_mpi.studies.dynamics.sources import Source
from npss_mpi.studies.dynamics.trials import Trials
from npss_mpi.words import counted, duration_in_words

#: A lifetime has at most this logarithm, which keeps it a number.
LONGEST = 600


@dataclass(frozen=True)
class Plan:
    trials: int
    patience: Patience
    groups: int
    group: int  # this rank's
    checkpoint_every: float
    is_homogeneous: bool  # whether a nucleus may form anywhere in the box
    digests: dict[str, list[float]]


class Escapes:
    def __init__(self, study: Study, trials: Trials, source: Source, plan: Plan) -> None:
        self._study = study
        self._job = job = study.job
        self._trials = trials
        self._plan = plan
        self._limit = job.comm.decide(lambda: plan.patience.time or USUAL_STEPS * trials.dt)
        self._known = {row["trial"]: Outcome(**row) for row in study.earlier.get("runs", [])}
        self._accounts = Accounts(cost=study.earlier.get("cost", {}))
        self._monitor = RunMonitor(
            job.comm, self._accounts, job.control, None, self._save, plan.checkpoint_every
        )
        self._monitor.stage = "escapes"
        self._started, self._lived = time.monotonic(), 0.0  # of this job alone
        self._per = "volume" if plan.is_homogeneous else "box"
        self._predicted: float | None = None
        if source.rate and measure_of(trials.system, source.rate.per):
            self._per, self._predicted = source.rate.per, source.rate.log_rate
        self._measure = measure_of(trials.system, self._per) or 1.0

    @property
    def _outcomes(self) -> list[Outcome]:
        return [self._known[n] for n in sorted(self._known) if n < self._plan.trials]

    def _has_ended(self, number: int) -> bool:
        outcome = self._known.get(number)
        return outcome is not None and (outcome.escaped or outcome.time >= self._limit)

    def _lifetime(self) -> float:
        """Return the best guess at how long the box lasts."""
        count = Count.of(self._outcomes)
        if self._predicted is None or count.escapes >= FEWEST:
            return count.lifetime
        return math.exp(min(-self._predicted, LONGEST)) / self._measure

    def _is_hopeless(self) -> bool:
        """Return whether it is not worth waiting for the first escape."""
        if any(outcome.escaped for outcome in self._outcomes):
            return False
        if self._predicted is not None:
            return self._plan.trials * self._limit < self._lifetime()
        return all(map(self._has_ended, range(min(FEWEST, self._plan.trials))))

    def _too_rare(self) -> str:
        lifetime = self._lifetime()
        said = f"a trial lasts over {lifetime:.2g}, since none has escaped so far"
        if self._predicted is not None:
            said = f"a trial should last about {lifetime:.2g}, by the run's rate"
        said = f"Escapes are too rare: {said}."
        if self._lived:
            pace = (time.monotonic() - self._started) / self._lived
            needed = duration_in_words(self._plan.trials * lifetime * pace)
            bound = "at least" if self._predicted is None else "about"
            said += f" {self._plan.trials} escapes would take {bound} {needed} on these ranks."
        return f"{said} Raise rate.kT, or give a --time beyond {self._limit:.3g}."

    def _count(self) -> None:
        """Run trials until all have ended, or there is no hope."""
        plan, trials = self._plan, self._trials
        waiting = [number for number in range(plan.trials) if not self._has_ended(number)]
        present: list[int | None] = [None] * plan.groups
        while waiting or any(number is not None for number in present):
            for group in range(plan.groups):
                if present[group] is None and waiting:
                    present[group] = number = waiting.pop(0)
                    if group == plan.group:
                        trials.take_up(number)
            reports = self._job.comm.gather(trials.advance(self._limit))
            for group, report in enumerate(reports[:: len(reports) // plan.groups]):
                if isinstance(report, Failure):
                    raise report
                if report is not None:
                    self._lived += LOOK_EVERY * trials.dt
                    self._known[report.trial] = report
                    present[group] = None if self._has_ended(report.trial) else report.trial
            if self._is_hopeless():
                return
            self._monitor.expect(sum(map(self._has_ended, range(plan.trials))) / plan.trials)
            self._monitor.record("trials")

    def _results(self) -> Summary:
        outcomes = self._outcomes
        count = Count.of(outcomes)
        log_rate = -math.log(count.lifetime * self._measure) if count.waited else None
        found = {
            "log_rate": log_rate if count.escapes else None,
            "error": count.escapes**-0.5 if count.escapes else None,
            "per": self._per,
            "trials": len(outcomes),
            "escapes": sum(outcome.escaped for outcome in outcomes),
            "returns": sum(outcome.returns for outcome in outcomes),
            "lifetime": count.lifetime if count.escapes else None,
            "delay": count.delay,
        }
        if not count.escapes:
            found["log_rate_below"] = log_rate
        if self._predicted is not None:
            found["predicted_log_rate"] = self._predicted
        warnings = []
        if count.delay > count.lifetime:
            message = (
                f"a nucleus needs longer to form and grow ({count.delay:.3g}) than the box waits "
                f"for one ({count.lifetime:.3g}). The count is then no steady rate: lower rate.kT."
            )
            warnings.append({"kind": "no_steady_rate", "message": message})
        runs = [asdict(self._known[number]) for number in sorted(self._known)]
        launch = {"ranks": self._job.comm.size, "groups": self._plan.groups}
        stored = {"cost": self._accounts.cost, "files": self._plan.digests, "runs": runs}
        return found | {"warnings": warnings} | launch | stored

    def _save(self) -> None:
        self._trials.checkpoint()
        self._study.save("running", "It was under way when this was written.", **self._results())

    def _answer(self, found: Summary) -> str:
        said = (
            f"ln J = {found['log_rate']:.2f} ± {found['error']:.2g} per {self._per} and time, from "
            f"{counted(found['escapes'], 'escape')} in {counted(found['trials'], 'trial')}."
        )
        if self._predicted is None:
            return said
        ratio = math.exp(min(found["log_rate"] - self._predicted, LONGEST))
        return f"{said} That is {ratio:.2g} times the run's rate, of ln J = {self._predicted:.2f}."

    def run(self) -> Summary:
        if self._known:
            self._job.say(f"Resuming, with {counted(len(self._known), 'trial')} begun")
        try:
            self._count()
            found = self._results()
            is_counted = found["log_rate"] is not None
            status = "converged" if is_counted else "too_rare"
            said = self._answer(found) if is_counted else self._too_rare()
        except Interrupted as stop:
            status, said = "interrupted", f"Stopped by {stop}. {AGAIN}"
        except Failure as failure:
            status, said = failure.status, str(failure)
        self._monitor.checkpoint()
        return self._study.save(status, said, **self._results())


def _group_count(case: Case, ranks: int, trials: int, asked: int | None) -> int:
    """Return how many equal groups take trials: by default, as many as leave each rank work."""
    if asked is not None:
        if ranks % asked:
            raise InputError(f"--groups {asked} must divide the number of ranks, which is {ranks}.")
        return asked
    most = min(ranks * POINTS_PER_RANK // math.prod(case.domain.N or [1]), trials, ranks)
    return max(count for count in range(1, max(most, 1) + 1) if ranks % count == 0)


def run_escapes(
    case: Case, job: Job, source: Source, trials: int, patience: Patience, groups: int | None = None
) -> Summary:
    """Return the content of escapes.json. More `trials` or a later time carry a finished one on."""
    system = build_model(case, job.own).smallest_system()
    require(system, Dynamics, "escapes", "It has barriers and paths, but no dynamics.")
    require_noise(case)
    if trials < 1:
        raise InputError(f"--trials {trials} must be at least 1.")
    groups = _group_count(case, job.comm.size, trials, groups)
    group = group_of(job.comm, groups)
    case = load_case(case, {"run.process_grid": None}) if groups > 1 else case
    source = source.at_parent()
    dynamics = {key: value for key, value in case.record()["rate"].items() if key != "accuracy"}
    asked = {"source": source.name, "dt": patience.dt, "dynamics": dynamics}
    study = Study(ESCAPES, case, job, counting=asked)
    if job.stored(SUMMARY) or (job.stored(EVOLVE) and not job.fresh):
        raise Changed(f"{job.folder} holds a run or an evolution. Choose another --out.")
    reads = [path for path, _ in source.fields.values()]
    with (
        job.comm.split(group) as ours,
        open_problem(case, ours, job.own) as problem,
        study.claimed(reads),
    ):
        digests = job.comm.gather(digests_of(problem, source.fields))[0]
        require_same_digests(study.earlier.get("files", {}), digests, job.folder, case)
        try:
            own = Trials(problem, job.on(ours), source, patience.dt)
        except Failure as failure:
            return study.save(failure.status, str(failure))
        is_homogeneous = not (problem.system.potential or case.defect.kind)
        interval = case.run.checkpoint_every
        plan = Plan(trials, patience, groups, group, interval, is_homogeneous, digests)
        return Escapes(study, own, source, plan).run()
