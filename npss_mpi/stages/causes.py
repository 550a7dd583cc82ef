"""Why a phase cannot serve as asked, in words that name the cause."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from npss_mpi.bulk.cell import RUNS_AWAY
from npss_mpi.bulk.cells import ensemble_for
from npss_mpi.bulk.spinodal import is_metastable, spinodal
from npss_mpi.case.building import quasicrystals_of
from npss_mpi.case.schema import MEANING_OF_L
from npss_mpi.errors import UNBOUNDED, Failure
from npss_mpi.physics.capabilities import Spinodals
from npss_mpi.spectral.engines import fast_size
from npss_mpi.stages.ends import parent_end
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.structure.phases import ON_RINGS, Phase
from npss_mpi.structure.quasicrystals import ratio_of_rings
from npss_mpi.structure.warnings import RunWarning, of_grid, short

#: With under this many points to a wave, aliasing may make or break a phase.
DOUBTFUL = 6
#: This many are advised instead, at which it shifts energies by under a thousandth.
AMPLE = 9

T = TypeVar("T")


def coarse_grid(problem: Problem, phase: Phase) -> RunWarning | None:
    """Return the refusal of a phase that misbehaves in the box, if a poor grid explains that."""
    box = problem.system.space.box
    longest = problem.system.scales.wavenumber * np.linalg.norm(phase.wavevectors, axis=1).min()
    points = float((box.shape / (longest * box.lengths)).min())
    if points >= DOUBTFUL:
        return None
    better = short([fast_size(AMPLE * longest * length) for length in box.lengths])
    return RunWarning(
        "unresolved",
        f'The grid is too coarse for "{phase.name}", which exists at these parameters: it has '
        f"{points:.2g} points to a wavelength.",
        f"Use domain.N = {better}, or a smaller domain.L. {MEANING_OF_L}",
    )


def missing(problem: Problem, role: str, name: str, became: str) -> RunWarning:
    if became == RUNS_AWAY:
        return RunWarning(*UNBOUNDED)
    became = "an unknown structure" if became == UNKNOWN else became
    said = f'The {role}, "{name}", does not exist at these parameters: it decays to {became}.'
    theory = problem.system.theory
    where = theory.where_phases_exist()
    dim = problem.case.domain.dim
    if name in ON_RINGS and name not in {*problem.case.phases, *quasicrystals_of(theory, dim)}:
        ratio = ratio_of_rings(problem.variants(name)[0])
        where = f"It needs a model with two rings of soft waves, in the ratio {ratio:.4g}."
    return RunWarning("phase_missing", f"{said} {where}".rstrip())


def _where(problem: Problem, shift: float, stable: float) -> str:
    """Return a sentence that says at which parameter the spinodal lies."""
    table = problem.case.model
    digits = 3 - int(np.floor(np.log10(problem.system.scales.curvature)))
    key, rate = table.kind.temperature or (None, 1.0)
    name, _, entry = (key or "").partition(".")
    value = table.parameters().get(name, 0.0)
    at = round((value[int(entry)] if entry else value) + rate * shift, digits) + 0.0
    where = f"at model.{key} = {at:g}" if key else f"where f gains a term s u^2/2 with s = {at:g}"
    side = "above" if rate * stable > 0 else "below"
    return f"The spinodal is {where}, and the parent is metastable just {side} that."


def _in_own_cell(problem: Problem, phase: Phase | str, question: Callable[..., T]) -> T:
    """Return what a function of `bulk.spinodal` says of the parent."""
    case = problem.case
    theory = problem.system.theory
    band = problem.thresholds.zero_band
    ensemble = ensemble_for(phase, problem.parent_ensemble, theory)
    return problem.system.space.comm.decide(
        lambda: question(theory, phase, ensemble, case.domain.dim, band)
    )


@dataclass(frozen=True)
class Diagnosis:
    """Why the parent is no minimum in the box."""

    cause: str
    box_advice: str = ""
    is_metastable_alone: bool = False  # in its own cell


def _diagnose(problem: Problem) -> Diagnosis:
    phase = parent_end(problem).bulk
    if problem.case.defect.kind:
        return Diagnosis("`npss phases` shows where the phase itself is metastable.")
    if phase is None:
        return Diagnosis(
            "The file holds a saddle, or a phase past its spinodal. A parent is a minimum, such as "
            "the /parent/u or /product/u of a run at these parameters."
        )
    found = _in_own_cell(problem, phase, spinodal)
    if found == (0.0, 0.0):
        return Diagnosis(
            "In its own cell it seems metastable. So the box strains it, or it is next to its "
            "spinodal.",
            "Choose a domain.L that fits it, or leave domain.L and domain.N out.",
            is_metastable_alone=True,
        )
    where = problem.system.theory.where_phases_exist() if isinstance(phase, str) else ""
    where = where or "`npss phases` shows where it is metastable."
    where = _where(problem, *found) if found else where
    return Diagnosis(f"It is at or past its spinodal, and transforms without a barrier. {where}")


def missing_parent(problem: Problem, became: str) -> Failure:
    found = missing(problem, "parent", problem.case.transition.parent, became)
    if became == RUNS_AWAY:
        return found.as_failure()
    if problem.system.theory.where_phases_exist():
        return found.as_failure()
    why = _diagnose(problem)
    return Failure(found.kind, f"{found.message} {why.cause}", why.box_advice)


def no_barrier(sign: str) -> RunWarning:
    return RunWarning(
        "no_barrier",
        f"The potential leaves no barrier: {sign}. The bulk would be metastable, so a weaker "
        "potential, or parameters nearer to coexistence, bring one back.",
    )


def needs_its_mean() -> Failure:
    return Failure(
        "parent_unstable",
        "The parent is a minimum only while its mean is kept. In an open box it is past its "
        'spinodal, and transforms without a barrier. model.ensemble = "closed" keeps the mean.',
    )


def _unexplained(problem: Problem, sign: str) -> Failure:
    """Return the failure of an ordered parent whose stability in its own cell cannot be told."""
    start = parent_end(problem).start(problem.parent_ensemble)
    for poor in [] if isinstance(start, str) else of_grid(problem.system.space, start, "parent"):
        said = f"The parent is not a minimum here: {sign}. That may be only because {poor.message}"
        return Failure("unresolved", said, poor.box_advice or "")
    return Failure(
        "parent_unstable",
        f"The parent is not a minimum here: {sign}. It is past its spinodal, or strained.",
        "Choose a domain.L that fits it, or leave domain.L and domain.N out.",
    )


def unstable_parent(problem: Problem, sign: str) -> Failure:
    """Return the failure of a parent that shows this `sign` of not being a minimum.

    The potential and the grid are looked at before the phase itself is blamed.
    """
    phase = parent_end(problem).bulk
    if problem.system.potential and phase and _in_own_cell(problem, phase, is_metastable):
        return no_barrier(f"the parent is no minimum in it, as {sign}").as_failure()
    if isinstance(phase, Phase) and not isinstance(problem.system.theory, Spinodals):
        return _unexplained(problem, sign)
    why = _diagnose(problem)
    grid = coarse_grid(problem, phase) if isinstance(phase, Phase) else None
    if grid and why.is_metastable_alone:
        return grid.as_failure()
    said = f"The parent is not a minimum here: {sign}. {why.cause}"
    return Failure("parent_unstable", said, why.box_advice)
