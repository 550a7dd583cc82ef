"""The parent's basin in a far cheaper energy, which is fitted to both phases.

Its nucleus and its path are only a start for the true energy's. They settle what takes longest: the
site, the shape and the order of the steps.
"""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.multilevel.basin import Basin, CoarsePhases, Material
from npss_mpi.multilevel.levels import Levels
from npss_mpi.physics.capabilities import PhaseToFit, Surrogates
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.solvers.relaxation import Budget, Relaxation
from npss_mpi.solvers.search import Origin
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.spaces import Grid, Spaces

#: Its cutoff in wavenumbers. Without the third harmonics it misses low paths.
CUTOFF = 3.3
#: With this many points to a wave there, a quartic has no aliasing that could pin a phase.
POINTS_AT_CUTOFF = 4
#: Beyond this many points, its grid is still no finer than the true energy's.
MOST_POINTS = 100_000
#: The energy is fitted and the phases are relaxed in turn, this often.
ROUNDS = 4
#: The tolerance on their gradients, in gradient scales.
TOLERANCE = 1e-7
BUDGET = Budget(1000, binding=False)
#: It serves if its phases differ from the true ones by under this share, and so does its drive.
MISMATCH = 0.3


@dataclass(frozen=True)
class Surrogate:
    basin: Basin
    resampler: Resampler  # between its space and the true energy's coarse level

    def change(self, x: Array) -> Array:
        """Return what one of its states adds to the parent, on the true energy's coarse level."""
        return self.resampler.up(x - self.basin.parent.x)


def surrogate_of(basin: Basin, target: Material, band: float, spaces: Spaces) -> Surrogate | None:
    """Return the surrogate, or None if there is none that is good enough."""
    system = basin.levels.coarse
    box = system.space.box
    if not isinstance(system, Surrogates):
        return None
    cutoff = min(CUTOFF * system.scales.wavenumber, system.space.cutoff or np.inf)
    shape = [fast_size(n) for n in POINTS_AT_CUTOFF * cutoff * box.lengths]
    if np.prod(shape) > MOST_POINTS:
        shape = np.minimum(shape, box.shape).tolist()
    grid = Grid(shape, cutoff)
    space, resampler = spaces.get(grid), spaces.resampler(grid, system.space)
    truths = [resampler.down(x) for x in (target.x, basin.parent.x)]
    energies = system.value(target.x), basin.parent.energy
    phases = [PhaseToFit(x, e, space.modulation(x)) for x, e in zip(truths, energies, strict=True)]
    for _ in range(ROUNDS):
        cheap = system.surrogate(space, phases)
        if cheap is None:
            return None
        tolerance = TOLERANCE * cheap.scales.gradient
        for phase, true in zip(phases, truths, strict=True):
            state = Relaxation(phase.trial.copy())
            relaxed = relax_phase(cheap, state, tolerance, Monitor(), budget=BUDGET).x
            # On a crest of the grid's faint potential, round-off decides whether it slides away.
            phase.trial = cheap.aligned(relaxed, true)
            if space.norm(phase.trial - true) > MISMATCH * space.norm(true):
                return None
    assert cheap is not None
    grown, parent = (phase.trial for phase in phases)
    floor = cheap.value(parent)
    if abs((cheap.value(grown) - floor) / (energies[0] - energies[1]) - 1) > MISMATCH:
        return None
    shift = max(cheap.mean_curvature(parent), basin.phases.shift / 2)
    null, values = phase_nullspace(cheap.suited_to(parent, shift), parent, band)
    own = CoarsePhases(parent, floor, null, values.tolist(), Material(grown), shift)
    return Surrogate(Basin.of(Levels(cheap, cheap), Origin(parent, floor), own), resampler)
