"""summary.json: a view of a run's state."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import per_field
from npss_mpi.case.schema import Case
from npss_mpi.driver.state import RunState
from npss_mpi.io.fields import collective
from npss_mpi.parallel.meter import peak_memory
from npss_mpi.physics.theory import Theory
from npss_mpi.search.droplets import Window
from npss_mpi.search.progress import Progress
from npss_mpi.solvers.certificate import Eigenvalues
from npss_mpi.spectral.space import Space
from npss_mpi.stages.certificate import CertificateWork
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.rate import in_words
from npss_mpi.stages.stability import StabilityWork
from npss_mpi.structure.cautions import Caution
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


def _parent(state: RunState, theory: Theory) -> Section | None:
    if (parent := state.parent) is None:
        return None
    values, work = state.setting and state.setting.phases.null_values, state.work_of(StabilityWork)
    return _present(
        energy=parent.energy,
        residual=parent.residual,
        phase=parent.phase,
        mu=theory.users_mu(parent.mu),
        nullity=None if values is None else len(values),
        zero_modes=values,
        lowest_eigenvalue=work and work.lowest,
    )


def _target(state: RunState, theory: Theory) -> Section | None:
    if (target := state.setting and state.setting.target) is None:
        return None
    mean = None if target.mean is None else per_field(theory.mixing @ np.atleast_1d(target.mean))
    return {key: value for key, value in asdict(target).items() if key != "refusal"} | {
        "mean": mean
    }


def _saddle(state: RunState) -> Section | None:
    (saddle, certificate), work = state.reported(), state.work_of(CertificateWork)
    if saddle is None:
        return None
    verdict = certificate.eigenvalues if certificate else work and work.verdict
    return {
        "energy": saddle.energy,
        "residual": saddle.residual,
        "barrier": saddle.barrier,
        "barrier_drift": saddle.drift,
        **(describe_spectrum(verdict) if verdict else {"index": None, "eigenvalues": []}),
        "nucleus": asdict(saddle.nucleus),
        **_present(
            site=saddle.site, closed_box_cost=saddle.closure, free_radius=saddle.free_radius
        ),
    }


def _pathway(state: RunState, volume: float) -> Section | None:
    if (pathway := state.pathway) is None or state.steps is None:
        bound = pathway.profile.top * volume if pathway else state.search and state.search.bound
        return None if bound is None else {"steps": [], "bound": bound}
    steps = [
        _present(
            kind=step.kind,
            height=step.height * volume,
            certified=step.x is None,
            converged=step.converged,
            residual=step.residual,
            name=step.name,
        )
        for step in state.steps.steps
    ]
    pinning = state.product and state.product.pinning
    return _present(
        steps=steps,
        bound=max(pathway.profile.top * volume, *(step["height"] for step in steps)),
        method="volume" if pathway.by_volume else "string" if pathway.by_string else "descent",
        pinned=pinning and asdict(pinning),
    )


def _product(state: RunState) -> Section | None:
    product = state.product
    return product and _present(
        energy=product.energy, residual=product.residual, **asdict(product.identity)
    )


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
    product, curve, inflection = state.product, state.curve, state.inflection
    return state.pathway and _present(
        backward_is_parent=True,  # a way that does not start there is never reported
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
        legs=[_present(**asdict(leg)) for leg in progress.legs],
        candidates=[
            {"barrier": found.barrier, **_window(found.window)} for found in progress.found
        ],
        window=_window(progress.window) or None,
        pilot=progress.from_small_box and asdict(progress.from_small_box),
        segments=[asdict(segment) for segment in progress.segments],
        left=[asdict(saddle) for saddle in progress.left] or None,
    )


def cautions(state: RunState, case: Case) -> list[Caution]:
    """Those of each stage's result; of each kind, the first."""
    earlier = (state.parent, state.setting, state.reported()[0], state.steps, state.product)
    results = (*earlier, state.rate_for(case))
    found: dict[str, Caution] = {}
    for caution in (caution for result in results if result for caution in result.cautions):
        found.setdefault(caution.kind, caution)
    return list(found.values())


def summarise(
    problem: Problem, state: RunState, folder: Path, status: str, message: str
) -> Section:
    case, space = problem.case, problem.energy.space
    grid = state.setting and state.setting.grid
    coarse = problem.spaces.get(grid) if grid else space
    sections = _present(
        parent=_parent(state, problem.energy.theory),
        target=_target(state, problem.energy.theory),
        saddle=_saddle(state),
        pathway=_pathway(state, space.box.volume),
        product=_product(state),
        path=_path(state),
        rate=(rate := state.rate_for(case)) and rate.section,
        search=_search(state.search),
    )
    return {
        "status": status,
        "message": message,
        "case": case.record(),
        "fields": list(space.fields),
        **describe_setup(case, space, folder),
        "coarse": {"shape": list(coarse.box.shape), "cutoff": coarse.cutoff},
        "stages": state.done(case),
        **sections,
        "warnings": [asdict(caution) for caution in cautions(state, case)],
        "cost": state.accounts.cost,
        "peak_memory": space.comm.gather(peak_memory()),
    }


def conclusion(state: RunState, case: Case) -> str:
    """The message of a run that has reached its goal."""
    assert state.parent is not None
    if state.saddle is None:
        return f"The parent is a minimum of energy {state.parent.energy:.10g}."
    index = " at index 1" if state.certificate else "; the index is not certified"
    said = f"Barrier {state.saddle.barrier:.7g}{index}"
    said += f", {state.saddle.site}" if state.saddle.site else ""
    if state.product is None or state.steps is None:
        return f"{said}. The way on has not been followed, and a higher saddle may follow."
    steps = f", over {state.steps.in_words()}" if state.steps.steps[1:] else ""
    pinning = state.product.pinning
    pinned = f" Growth is pinned, in steps of about {pinning.step:.3g}." if pinning else ""
    said = f"{said}, from {state.parent.phase} to {state.product.identity.name}{steps}.{pinned}"
    return f"{said} {in_words(rate.section)}" if (rate := state.rate_for(case)) else said
