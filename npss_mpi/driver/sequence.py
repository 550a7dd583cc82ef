"""The order of the stages, and the only place that goes back."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from npss_mpi.driver.state import LowerStep, RunState, W
from npss_mpi.driver.summary import warnings
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import Levels
from npss_mpi.search.progress import Progress
from npss_mpi.search.recovery import Setback, recover
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import Loss, Origin
from npss_mpi.stages import (
    certificate,
    inflection,
    parent,
    pathway,
    product,
    rate,
    saddle,
    setting,
    stability,
    steps,
    target,
    trace,
)
from npss_mpi.stages.problem import Problem
from npss_mpi.words import counted

R = TypeVar("R")


class Sequence:
    """Each public stage is a method, which fills in what the state lacks of it."""

    def __init__(self, problem: Problem, state: RunState, levels: Levels | None = None) -> None:
        self._problem = problem
        self._state = state
        self._levels = levels
        self._basin: Basin | None = None
        self._warned = warnings(state, problem.case)

    def levels(self) -> Levels:
        state, system = self._state, self._problem.system
        if state.parent is None or state.setting is None:
            return Levels(system, system)
        if self._levels is None:
            self._levels = Levels.on(
                system.at_mu(state.parent.mu), state.setting.grid, self._problem.spaces
            )
        return self._levels

    def basin(self) -> Basin:
        state = self._state
        assert state.parent and state.setting
        if self._basin is None:
            origin = Origin(state.parent.x, state.parent.energy)
            self._basin = Basin.of(self.levels(), origin, state.setting.phases)
        return self._basin

    def advance(self, stage: str, monitor: Monitor) -> None:
        """Finish the stage of this name, or go back from it to the search."""
        stages: dict[str, Callable[[Monitor], Setback | None]] = {
            "parent": self._parent,
            "saddle": self._saddle,
            "certificate": self._certificate,
            "path": self._path,
            "rate": self._rate,
        }
        reason = stages[stage](monitor)
        if reason:
            self._go_back(reason, monitor)
        self._warn(monitor)

    def _warn(self, monitor: Monitor) -> None:
        for warning in warnings(self._state, self._problem.case):
            if warning not in self._warned:
                self._warned.append(warning)
                monitor.warn(warning.text)

    def _with(self, kind: type[W], stage: Callable[[W, Monitor], R], monitor: Monitor) -> R:
        """Return a stage's result. The state keeps the stage's work for as long as that takes."""
        state = self._state
        work = state.work_of(kind)
        if work is None:
            work = kind()
            state.work.append(work)
        result = stage(work, monitor)
        state.work = [other for other in state.work if other is not work]
        return result

    def _go_back(self, why: Setback, monitor: Monitor) -> None:
        problem, state = self._problem, self._state
        assert state.parent and state.setting and state.search and state.saddle
        if why.loss is Loss.TOO_COARSE:
            state.setting = setting.without_coarse(
                problem, state.parent, state.setting, self.levels(), monitor
            )
            state.certificate = state.lower_step = self._levels = self._basin = None
        recover(self.basin(), saddle.make_plan(problem, self.basin()), state.search, why)
        monitor.say(f"The search {why.loss.value}; going back")
        if state.certificate and why.loss is not Loss.DISCONNECTED:
            state.lower_step = LowerStep(state.saddle, state.certificate)
        state.withdraw_saddle()

    def _parent(self, monitor: Monitor) -> None:
        problem, state = self._problem, self._state
        first = state.parent = state.parent or self._with(
            parent.ParentWork, partial(parent.run, problem), monitor
        )
        state.setting = state.setting or self._with(
            target.TargetWork, partial(setting.run, problem, first), monitor
        )
        self._warn(monitor)
        check = partial(stability.run, problem, first, self.basin)
        found = self._with(stability.StabilityWork, check, monitor)
        if isinstance(found, stability.Stable):
            state.stable = found
            zero_modes = counted(len(state.setting.phases.null), "zero mode")
            monitor.say(f"The parent is a minimum with {zero_modes}")
        else:
            state.parent = state.setting = self._levels = self._basin = None
            state.work.append(found)

    def _saddle(self, monitor: Monitor) -> None:
        state = self._state
        assert state.setting
        state.search = state.search or Progress()
        state.saddle = saddle.run(self._problem, state.setting, self.basin(), state.search, monitor)
        state.lower_step = None

    def _certificate(self, monitor: Monitor) -> Setback | None:
        state, found = self._state, self._state.saddle
        assert found and state.search
        lean = (
            self.basin().levels.fine.in_single_precision().space
        )  # the certificate needs the most memory
        found.mode = state.search.found[0].mode = lean.converted(found.mode)
        prove = partial(certificate.run, self._problem, self.basin(), found)
        result = self._with(certificate.CertificateWork, prove, monitor)
        if isinstance(result, Setback):
            return result
        state.certificate = result
        found.mode = state.search.found[0].mode = result.mode  # the rough one is of no more use
        return None

    def _path(self, monitor: Monitor) -> Setback | None:
        problem = self._problem
        state = self._state
        basin = self.basin()
        phases = state.setting
        top = state.saddle
        wanted = problem.case.path
        assert state.parent and phases and top
        state.path_begun = True
        known = setting.known(problem, state.parent, phases, basin)

        if state.pathway is None:
            join = partial(pathway.run, problem, phases, known, basin, top)
            joined = self._with(pathway.PathwayWork, join, monitor)
            if isinstance(joined, Setback):
                return joined
            state.pathway = joined
        if state.steps is None:
            refine = partial(steps.run, problem, known, basin, top, state.pathway)
            state.steps = self._with(steps.Steps, refine, monitor)
        if wanted.trace and state.traces is None:
            descend = partial(trace.run, problem, phases, basin, top, state.pathway)
            state.traces = self._with(trace.TraceWork, descend, monitor)
        if state.product is None:
            start = state.traces.forward.x if state.traces else state.pathway.images[-1]
            grow = partial(product.run, problem, known, basin, top, state.pathway, start)
            grown = self._with(product.ProductWork, grow, monitor)
            if isinstance(grown, Setback):
                return grown
            state.product = grown
        if state.traces is None:
            return None
        if state.curve is None:
            state.curve = trace.curve(
                basin, top, state.traces, state.product.x, state.product.energy
            )
        if wanted.spectrum and state.inflection is None:
            follow = partial(inflection.run, problem, basin, top, state.traces, state.curve)
            state.inflection = self._with(inflection.InflectionWork, follow, monitor)
        return None

    def _rate(self, monitor: Monitor) -> None:
        problem, state = self._problem, self._state
        assert state.parent and state.saddle and state.steps
        state.rate = state.rate or rate.Rate()
        volume = problem.system.space.box.volume
        others = [s.height * volume for s in state.steps.steps[::2] if s.x is not None]
        rate.Stage(problem, state.parent, self.basin, state.saddle, state.rate, monitor).run(others)
