"""Establish the saddle's index, on the user's grid."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import ClassVar

import numpy as np

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.levels import Level
from npss_mpi.physics.system import System
from npss_mpi.search.recovery import Setback
from npss_mpi.solvers.certificate import Eigenvalues, Spectrum, SpectrumGoal
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import Loss
from npss_mpi.spectral.vectors import Vectors
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle
from npss_mpi.structure import spectra

#: Full-size vectors that are improved at once. Each takes four more fields of memory.
WIDTH = 2
#: On more grid points than this, memory counts most. One vector is improved at a time, and the
#: block holds only one soft mode beside the symmetries: a large box has many, at three fields each.
LARGE = 20_000_000
#: The first iterations leave the phonons out of the preconditioner, so that the block shows how the
#: nucleus itself slides and rotates. Later it fills with phonons, which are softer, but known.
EARLY = 2
#: Slides under this share of a typical curvature join the preconditioner.
SOFT = 0.1


@dataclass
class Slides:
    level: ClassVar[Level] = "coarse"
    modes: Array
    curvatures: list[float]


@dataclass
class Certificate:
    """The unstable mode and the spectrum of a saddle of index 1."""

    mode: Array
    eigenvalues: Eigenvalues


class Proving(Enum):
    SLIDES = "find the nucleus' own soft modes"
    COARSE = "find the lowest modes on the coarse level"
    FINE = "converge them on the user's grid, and probe for more"


@dataclass
class CertificateWork:
    task: Proving = Proving.SLIDES
    spectrum: Spectrum | None = None
    verdict: Eigenvalues | None = None
    slides: Slides | None = None

    @property
    def level(self) -> Level:
        return "fine" if self.task is Proving.FINE else "coarse"


def _find_slides(
    coarse: System, x: Array, spectrum: Spectrum, goal: SpectrumGoal, monitor: Monitor
) -> Slides:
    """Return the nucleus' own soft modes, for the preconditioner."""
    local = coarse.preconditioned(replace(coarse.preconditioner, phonons=None))
    early = replace(goal, budget=min(EARLY, goal.budget))
    spectra.certifier(local, x, spectrum, early, monitor, "coarse eigenvalues").converge()
    values = np.array(spectrum.values)
    spectrum.converged = False
    soft = (values > goal.band) & (values < SOFT * coarse.typical_curvature)
    return Slides(spectrum.modes[soft].astype(np.float32), values[soft].tolist())


def _add_harmonics(fine: System, x: Array, modes: Array) -> None:
    """Give coarse modes, in place, the stiff waves that the coarse level lacks.

    One preconditioned step finds those, at a fraction of the cost of an eigensolver's iteration.
    """
    space = fine.space
    hessian = fine.hessian(x)
    image = fine.space.zeros()
    for mode in modes:
        hessian(mode, image)
        add_scaled(image, -space.dot(mode, image), mode)
        add_scaled(mode, -1.0, space.times(fine.preconditioner.inverse, image))


def _conclude(
    space: Vectors, spectrum: Spectrum, verdict: Eigenvalues, monitor: Monitor
) -> Certificate | Setback:
    index = verdict.index
    if index is None:
        raise Failure(
            "not_certified",
            f"The spectrum had not converged after {spectrum.iteration} iterations, so the index "
            "is unknown. Raise certificate.max_iterations to go on.",
        )
    listed = ", ".join(f"{value:.3e}" for value in spectrum.values)
    monitor.say(f"Index {index}: lowest eigenvalues {listed}")
    if index == 0:
        raise Failure("not_a_saddle", "The state reached has no eigenvalue below the zero band.")
    modes = space.orthonormal(spectrum.modes[:index].astype(float))
    if index > 1:
        return Setback(Loss.HIGHER_INDEX, modes, spectrum.values[1])
    return Certificate(modes[0], verdict)


def run(
    problem: Problem, basin: Basin, saddle: Saddle, work: CertificateWork, monitor: Monitor
) -> Certificate | Setback:
    """Return the saddle's certificate, or the setback that its index is higher."""
    case = problem.case
    phases = basin.phases
    x = basin.lower(saddle.x)
    band = problem.thresholds.zero_band
    seed = case.search.seed
    levels = basin.near(x)
    goal = SpectrumGoal(band, case.certificate.max_iterations, width=WIDTH, seed=seed, rounded=True)
    symmetries = max(case.domain.dim, len(phases.null))
    if levels.fine.space.box.points > LARGE:
        goal = replace(goal, width=1, most_soft=symmetries + 1)
    rough = spectra.coarse_goal(goal, symmetries)
    coarse = levels.coarse
    if levels.single and coarse.theory.is_costly:  # a rough Hessian stands in for a coarse level
        coarse = coarse.rough()
        rough = replace(rough, budget=min(rough.budget, EARLY + spectra.WARM_UP))
    work.spectrum = work.spectrum or spectra.start_spectrum(
        coarse, x, levels.down(saddle.mode[None]), phases.parent, phases.null, seed
    )
    if work.task is Proving.SLIDES:
        work.slides = _find_slides(coarse, x, work.spectrum, rough, monitor)
        work.task = Proving.COARSE
    if work.task is Proving.COARSE:
        spectra.certifier(coarse, x, work.spectrum, rough, monitor, "coarse eigenvalues").converge()
        most = 1 + goal.most_soft  # the block grows by itself if there are more unstable modes
        precision = levels.fine.in_single_precision().space.precision
        modes = levels.up_with_translations(work.spectrum.modes, saddle.x, most, precision)
        if not levels.single:
            _add_harmonics(levels.fine.rough(), saddle.x, modes)
        work.task, work.spectrum = Proving.FINE, Spectrum(modes, iteration=work.spectrum.iteration)
        del modes
    system = levels.fine
    if work.slides is not None:
        system = levels.fine_with_soft(work.slides.modes, np.array(work.slides.curvatures))
    spectra.certifier(system, saddle.x, work.spectrum, goal, monitor, "eigenvalues").certify()
    work.verdict = work.spectrum.verdict(band)
    return _conclude(system.space, work.spectrum, work.verdict, monitor)
