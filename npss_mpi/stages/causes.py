"""Why a phase cannot serve as asked, in words that name the cause."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from npss_mpi.bulk.cell import RUNS_AWAY
from npss_mpi.bulk.spinodal import is_metastable, spinodal
from npss_mpi.case.schema import MEANING_OF_L
from npss_mpi.errors import UNBOUNDED, Failure
from npss_mpi.spectral.engines import fast_size
from npss_mpi.stages.ends import parent_end
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.cautions import Caution, short
from npss_mpi.structure.patterns import UNKNOWN
from npss_mpi.structure.phases import UNIFORM, Phase

#: With under this many points to a wave, aliasing may make or break a phase.
DOUBTFUL = 6
#: This many are advised instead, at which it shifts energies by under a thousandth.
AMPLE = 9

T = TypeVar("T")


def coarse_grid(problem: Problem, phase: Phase) -> Caution | None:
    """The refusal of a phase that misbehaves in the box, if a poor grid would explain that."""
    box = problem.energy.space.box
    longest = problem.energy.scales.wavenumber * np.linalg.norm(phase.wavevectors, axis=1).min()
    points = float((box.shape / (longest * box.lengths)).min())
    if points >= DOUBTFUL:
        return None
    better = short([fast_size(AMPLE * longest * length) for length in box.lengths])
    return Caution(
        "unresolved",
        f'The grid is too coarse for "{phase.name}", which exists at these parameters: domain.N '
        f"gives it {points:.2g} points to a wavelength. Use domain.N = {better}, or a smaller "
        f"domain.L. {MEANING_OF_L}",
    )


def missing(role: str, name: str, became: str) -> Caution:
    if became == RUNS_AWAY:
        return Caution(*UNBOUNDED)
    became = "an unknown structure" if became == UNKNOWN else became
    said = f'The {role}, "{name}", does not exist at these parameters: it decays to {became}.'
    return Caution("phase_missing", said)


def _where(problem: Problem, shift: float, stable: float) -> str:
    table, digits = problem.case.model, 3 - int(np.floor(np.log10(problem.energy.scales.curvature)))
    key, rate = table.kind.temperature or (None, 1.0)
    name, _, entry = (key or "").partition(".")
    value = table.parameters().get(name, 0.0)
    at = round((value[int(entry)] if entry else value) + rate * shift, digits) + 0.0
    where = f"at model.{key} = {at:g}" if key else f"where f gains a term s u^2/2 with s = {at:g}"
    side = "above" if rate * stable > 0 else "below"
    return f"The spinodal is {where}, and the parent is metastable just {side} that."


def _in_own_cell(problem: Problem, phase: Phase | str, question: Callable[..., T]) -> T:
    """What a function of `bulk.spinodal` says of the parent."""
    case, theory, band = problem.case, problem.energy.theory, problem.thresholds.zero_band
    mu = theory.mu_at_zero if problem.mu is None and phase == UNIFORM else problem.mu
    return problem.energy.space.comm.decide(
        lambda: question(theory, phase, mu, case.domain.dim, band)
    )


def _past_spinodal(problem: Problem) -> tuple[bool, str]:
    """Whether the parent is metastable in its own cell; and why it is no minimum here."""
    if (phase := parent_end(problem).bulk) is None:
        return False, (
            "The file holds a saddle, or a phase past its spinodal. A parent is a minimum, such as "
            "the /parent/u or /product/u of a run at these parameters."
        )
    found = _in_own_cell(problem, phase, spinodal)
    if found == (0.0, 0.0):
        return True, (
            "In its own cell it seems metastable. So the box strains it, or it is next to its "
            "spinodal: choose a domain.L that fits it, or leave domain.L and domain.N out."
        )
    said = "It is at or past its spinodal, and transforms without a barrier."
    where = _where(problem, *found) if found else "`npss phases` shows where it is metastable."
    return False, f"{said} {where}"


def missing_parent(problem: Problem, became: str) -> Failure:
    found = missing("parent", problem.case.transition.parent, became)
    more = f" {_past_spinodal(problem)[1]}" if found.kind == "phase_missing" else ""
    return Failure(found.kind, found.message + more)


def no_barrier(sign: str) -> Caution:
    return Caution(
        "no_barrier",
        f"The potential leaves no barrier: {sign}. The bulk would be metastable, so a weaker "
        "potential, or parameters nearer to coexistence, bring one back.",
    )


def unstable_parent(problem: Problem, sign: str) -> Failure:
    """The grid is looked at before the physics is judged."""
    phase = parent_end(problem).bulk
    if problem.energy.features and phase and _in_own_cell(problem, phase, is_metastable):
        found = no_barrier(sign.replace("its", "the parent's", 1))
        return Failure(found.kind, found.message)
    is_sound_alone, why = _past_spinodal(problem)
    grid = coarse_grid(problem, phase) if isinstance(phase, Phase) else None
    if grid and is_sound_alone:
        return Failure(grid.kind, grid.message)
    return Failure("parent_unstable", f"The parent is not a minimum here: {sign}. {why}")
