"""A run's results, taken from its state."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import per_field
from npss_mpi.case.schema import Case
from npss_mpi.driver.state import RunState
from npss_mpi.io.fields import collective
from npss_mpi.io.result import (
    ParentResult,
    PathwayResult,
    ProductResult,
    RateResult,
    RunResult,
    SaddleResult,
    StepResult,
    TargetResult,
    WarningResult,
    kT_per_unit,
)
from npss_mpi.parallel.meter import peak_memory
from npss_mpi.physics.theory import Theory
from npss_mpi.search.droplets import Window
from npss_mpi.search.progress import Progress
from npss_mpi.solvers.certificate import Eigenvalues
from npss_mpi.spectral.space import Space
from npss_mpi.stages.certificate import CertificateWork
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.stability import StabilityWork
from npss_mpi.structure.warnings import RunWarning, of_thermal_barrier
from npss_mpi.version import __version__

Section = dict[str, Any]


def _present(**entries: Any) -> Section:
    return {key: value for key, value in entries.items() if value is not None}


def describe_setup(case: Case, space: Space, folder: Path) -> Section:
    return {
        "version": __version__,
        "ranks": space.comm.size,
        "process_grid": list(space.layout.grid),
        "fft": space.engine,
        "exchanges": [exchange.name for exchange in space.layout.exchanges],
        "hdf5": "mpi-io" if collective(space.comm, case.run.hdf5, folder) else "turns",
    }


def describe_spectrum(found: Eigenvalues) -> Section:
    return {
        "index": found.index,
        "eigenvalues": found.values,
        "eigenvalue_residuals": found.residuals,
        "zero_band": found.band,
        "soft_modes": [value for value in found.values if abs(value) <= found.band],
        "risk": found.risk,
    }


def _parent(state: RunState, theory: Theory) -> ParentResult | None:
    if state.parent is None:
        return None
    zero_modes = state.setting.phases.null_values if state.setting else None
    stability = state.work_of(StabilityWork)
    return ParentResult(
        energy=state.parent.energy,
        residual=state.parent.residual,
        phase=state.parent.phase,
        mu=theory.users_mu(state.parent.mu),
        nullity=None if zero_modes is None else len(zero_modes),
        zero_modes=zero_modes,
        lowest_eigenvalue=stability.lowest if stability else None,
        defects=state.parent.defects,
        dislocations=state.parent.dislocations,
    )


def _target(state: RunState, theory: Theory) -> TargetResult | None:
    target = state.setting.target if state.setting else None
    if target is None:
        return None
    mean = None if target.mean is None else per_field(theory.mixing @ np.atleast_1d(target.mean))
    return TargetResult(
        phase=target.phase,
        energy=target.energy,
        residual=target.residual,
        driving_force=target.driving_force,
        mean=mean,
    )


def _saddle(state: RunState) -> SaddleResult | None:
    (saddle, certificate), work = state.reported(), state.work_of(CertificateWork)
    if saddle is None:
        return None
    verdict = certificate.eigenvalues if certificate else work and work.verdict
    unknown: Section = {"index": None, "eigenvalues": [], "risk": None}
    return SaddleResult(
        energy=saddle.energy,
        residual=saddle.residual,
        barrier=saddle.barrier,
        barrier_drift=saddle.drift,
        **(describe_spectrum(verdict) if verdict else unknown),
        nucleus=saddle.nucleus,
        site=saddle.site,
        closed_box_cost=saddle.closure,
        free_radius=saddle.free_radius,
    )


def _pathway(state: RunState, volume: float) -> PathwayResult | None:
    pathway = state.pathway
    if pathway is None:
        bound = state.search.bound if state.search else None
        return None if bound is None else PathwayResult(steps=[], bound=bound)
    if state.steps is None:
        return PathwayResult(steps=[], bound=pathway.profile.top * volume)
    steps = [
        StepResult(
            kind=step.kind,
            height=step.height * volume,
            certified=step.x is None,
            converged=step.converged,
            residual=step.residual,
            name=step.name,
        )
        for step in state.steps.steps
    ]
    pinning = state.product.pinning if state.product else None
    return PathwayResult(
        steps=steps,
        bound=max(pathway.profile.top * volume, *(step.height for step in steps)),
        method="volume" if pathway.by_volume else "string" if pathway.by_string else "descent",
        pinned=asdict(pinning) if pinning else None,
    )


def _product(state: RunState) -> ProductResult | None:
    product = state.product
    if product is None:
        return None
    return ProductResult(
        energy=product.energy,
        residual=product.residual,
        dislocations=product.dislocations,
        **asdict(product.identity),
    )


def _rate(state: RunState, case: Case) -> RateResult | None:
    rate = state.rate_for(case)
    return RateResult(**rate.section) if rate else None


def _exact_until(state: RunState) -> float | None:
    if not (state.curve and state.traces and state.pathway and state.product):
        return None
    forward = state.traces.forward
    if forward.exact_until is not None:
        return forward.exact_until
    if state.pathway.by_string and not state.pathway.by_volume:  # as earlier releases stored it
        return 0.0
    return forward.arc if state.product.pinning else state.curve.arcs[-1]


def _path(state: RunState) -> Section | None:
    product = state.product
    curve = state.curve
    inflection = state.inflection
    return state.pathway and _present(
        backward_is_parent=True,  # a path that does not start there is never reported
        forward_is_parent=product and product.is_parent,
        length=curve and curve.arcs[-1] - curve.arcs[0],
        exact_until=_exact_until(state),
        points=curve and len(curve.arcs),
        spectrum=inflection and [asdict(row) for row in inflection.states],
        inflection=inflection
        and {"arc_length": inflection.arc_length, "energy": inflection.energy},
    )


def _window(window: Window | None) -> Section:
    return (
        {}
        if window is None
        else {"site": window.site, "radius": window.radius, "width": window.width}
    )


def _search(progress: Progress | None) -> Section | None:
    return progress and _present(
        iterations=progress.iterations,
        recoveries=progress.recoveries,
        legs=[_present(**asdict(climb)) for climb in progress.climbs],
        candidates=[
            {"barrier": found.barrier, **_window(found.window)} for found in progress.found
        ],
        window=_window(progress.window) or None,
        pilot=progress.from_small_box and asdict(progress.from_small_box),
        segments=[asdict(segment) for segment in progress.segments],
        left=[asdict(saddle) for saddle in progress.left] or None,
    )


def warnings(state: RunState, case: Case) -> list[RunWarning]:
    """Return the warnings of every stage's result; of each kind, the first."""
    earlier = (state.parent, state.setting, state.reported()[0], state.steps, state.product)
    results = (*earlier, state.rate_for(case))
    every = [warning for result in results if result for warning in result.warnings]
    saddle, factor = state.reported()[0], kT_per_unit(case.record())
    if saddle and factor:
        every += of_thermal_barrier(factor * saddle.barrier, case.domain.dim)
    found: dict[str, RunWarning] = {}
    for warning in every:
        found.setdefault(warning.kind, warning)
    return list(found.values())


def summarise(
    problem: Problem, state: RunState, folder: Path, status: str, message: str
) -> RunResult:
    case, space = problem.case, problem.system.space
    grid = state.setting and state.setting.grid
    coarse = problem.spaces.get(grid) if grid else space
    launch = describe_setup(case, space, folder)
    launch["coarse"] = {"shape": list(coarse.box.shape), "cutoff": coarse.cutoff}
    launch["peak_memory"] = space.comm.gather(peak_memory())
    return RunResult(
        status=status,
        message=message,
        case=case.record(),
        fields=list(space.fields),
        stages=state.done(case),
        parent=_parent(state, problem.system.theory),
        target=_target(state, problem.system.theory),
        saddle=_saddle(state),
        pathway=_pathway(state, space.box.volume),
        product=_product(state),
        path=_path(state),
        rate=_rate(state, case),
        search=_search(state.search),
        warnings=[WarningResult.of(warning) for warning in warnings(state, case)],
        cost=state.accounts.cost,
        **launch,
    )
