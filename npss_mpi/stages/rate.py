"""The rate of nucleation over the certified saddle.

What takes work is kept, and does not depend on kT or on the size of the mobility.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.building import build_mobility
from npss_mpi.case.schema import Case
from npss_mpi.kinetics import langer, soft_modes
from npss_mpi.kinetics.determinants import (
    FEWEST,
    Deflated,
    EstimatorLevel,
    MultilevelEstimator,
    Prober,
    estimate,
)
from npss_mpi.kinetics.growth_rate import growth_rate
from npss_mpi.kinetics.langer import Prefactor
from npss_mpi.kinetics.orbits import Nucleus, Orbit, Orbits
from npss_mpi.multilevel.basin import Basin
from npss_mpi.physics.capabilities import Dynamics
from npss_mpi.physics.mobility import Mobility
from npss_mpi.physics.mode_matrices import matrix_function, times
from npss_mpi.physics.system import System
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.stages.parent import Parent
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle
from npss_mpi.structure.warnings import RunWarning

#: The probes' error may always be this share of the accuracy, whatever else is in that.
LEAST_SHARE = 0.5
#: The parent's fluctuations are tried at this share of the amplitude scale.
FAINT_NOISE = 1e-2


@dataclass
class Rate:
    """It outlives its stage, since the settings may change."""

    stored_as: ClassVar[str] = "f4"
    further: Array | None = None  # soft modes of no known kind
    prefactor: Prefactor | None = None
    estimator: list[EstimatorLevel] = field(default_factory=list)
    mobility: Mobility | None = None  # scaled to a first entry of 1
    growth: float = 0.0  # under that
    settings: dict[str, Any] = field(default_factory=dict)  # those that `section` answers
    section: dict[str, Any] = field(default_factory=dict)
    warnings: list[RunWarning] = field(default_factory=list)

    def answers(self, case: Case) -> bool:
        return self.settings == case.rate.model_dump()


def _softening(system: System, parent: Array) -> float:
    """Return the shift of the parent's mean curvature over itself, per unit of kT."""
    space = system.space
    own = system.mean_curvature(parent)
    own = own if own > 0 else system.typical_curvature
    noise = times(
        matrix_function(lambda d: (d + own) ** -0.5, system.stiffness_matrices()), system.noise(0)
    )
    size = FAINT_NOISE * system.scales.amplitude / space.norm(noise)
    there, back, here = (system.mean_curvature(parent + s * size * noise) for s in (1, -1, 0))
    return ((there + back) / 2 - here) / (size**2 * space.box.volume * own)


class Stage:
    def __init__(
        self,
        problem: Problem,
        parent: Parent,
        basin: Callable[[], Basin],
        saddle: Saddle,
        rate: Rate,
        monitor: Monitor,
    ) -> None:
        self._problem = problem
        self._parent = parent
        self._basin = basin
        self._saddle = saddle
        self._rate = rate
        self._monitor = monitor
        self._band = problem.thresholds.zero_band
        self._budget = problem.case.certificate.max_iterations

    @cached_property
    def _system(self) -> System:
        basin = self._basin()
        return basin.near(basin.lower(self._saddle.x)).fine

    @cached_property
    def _nucleus(self) -> Nucleus:
        return Nucleus(self._system, self._parent.x, self._saddle.x, self._saddle.nucleus.centre)

    @cached_property
    def _orbit(self) -> Orbit:
        parent = self._parent
        saddle = self._saddle
        basin = self._basin()
        orbits = Orbits(
            self._system, parent.x, (parent.bare or parent).x, self._nucleus, saddle.site
        )
        return orbits.orbit(saddle.x, basin.levels.up(basin.phases.null))

    @cached_property
    def _deflated(self) -> Array:
        system = self._system
        saddle = self._saddle
        rate = self._rate
        if rate.further is None:
            known = soft_modes.deflated_directions(
                system, self._orbit, saddle.mode, system.space.no_vectors()
            )
            rate.further = soft_modes.further_modes(
                system, saddle.x, known, self._nucleus, self._band, self._monitor
            )
        return soft_modes.deflated_directions(system, self._orbit, saddle.mode, rate.further)

    def _prefactor(self) -> Prefactor:
        system = self._system
        orbit = self._orbit
        parent = self._parent.x
        x = self._saddle.x
        height = self._saddle.energy - self._parent.energy
        soft = soft_modes.soft_part(
            system, x, orbit, self._deflated, self._band, height, self._budget, self._monitor
        )
        assert isinstance(system, Dynamics)
        return Prefactor(
            orbit.counting,
            soft,
            float((len(self._deflated) - len(orbit.of_parent)) * np.log(system.typical_curvature)),
            system.short_waves(parent, x),
            _softening(system, parent),
            system.space.box.volume,
            self._band,
        )

    def _probe(self, error: float) -> None:
        basin = self._basin()
        spaces = self._problem.spaces
        monitor = self._monitor
        levels, coarse = basin.levels, None
        states: tuple[Deflated, Deflated] = (
            (self._parent.x, self._orbit.of_parent),
            (self._saddle.x, self._deflated),
        )
        if not levels.single:
            ours, theirs = (
                levels.coarse.space.orthonormal(levels.down(deflated)) for _, deflated in states
            )
            lowered = (basin.parent.x, ours), (basin.lower(self._saddle.x), theirs)
            precision = levels.coarse.scales.low_precision
            coarse = Prober(levels.coarse, lowered, spaces, precision, monitor)
        fine = Prober(levels.fine, states, spaces, np.float64, monitor)
        MultilevelEstimator(
            self._rate.estimator, fine, coarse, self._problem.case.search.seed
        ).refine(error, monitor)

    def run(self, heights: list[float]) -> None:
        """Fill in the rate. `heights` are those of the path's other saddles."""
        rate = self._rate
        table = self._problem.case.rate
        saddle = self._saddle
        assert table.kT is not None
        mobility = build_mobility(self._problem.case, self._problem.system)
        unit = replace(mobility, values=[value / mobility.values[0] for value in mobility.values])
        if unit != rate.mobility:
            rate.growth = growth_rate(
                self._system, saddle.x, saddle.mode, unit, self._budget, self._monitor
            )
            rate.mobility = unit
        known = rate.prefactor = rate.prefactor or self._prefactor()
        spared = (2 * table.accuracy) ** 2 - (
            known.short_waves.error if known.short_waves else 0
        ) ** 2
        error = float(np.sqrt(max(spared, (2 * LEAST_SHARE * table.accuracy) ** 2)))
        if estimate(rate.estimator)[1] > error or len(rate.estimator[-1].samples) < FEWEST:
            self._probe(error)
        growth = rate.growth * mobility.values[0]
        heights = [saddle.barrier, *heights]
        rate.section = langer.rate_of(known, estimate(rate.estimator), growth, heights, table.kT)
        rate.section["probes"] = [len(level.samples) for level in rate.estimator]
        rate.warnings = langer.warnings_of(known, rate.section)
        rate.settings = table.model_dump()
