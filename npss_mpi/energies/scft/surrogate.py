"""A Landau energy that behaves like the melt between two of its phases.

Its symbol is Leibler's inverse structure factor. Its local part a u² + b u³ + c u⁴ is fitted, so
that it has both phases' energies, and the amplitude of one. A uniform phase has no energy to fit,
and gives its curvature instead.
"""

from typing import TYPE_CHECKING

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.energies.landau.model import Model
from npss_mpi.physics.capabilities import PhaseToFit
from npss_mpi.spectral.space import Space

if TYPE_CHECKING:
    from npss_mpi.energies.scft.melt import Melt

POWERS = np.array([2, 3, 4])


def fitted_model(melt: "Melt", space: Space, phases: list[PhaseToFit]) -> Model | None:
    """Return the model that gives both phases' trial fields their energies, if it is bounded."""
    stiffness = space.multiplier(melt.density_stiffness)
    rows: list[Array] = []
    sides: list[float] = []
    for phase in phases:
        if not phase.amplitude:
            rows.append(np.array([1.0, 0.0, 0.0]))
            sides.append(melt.uniform_curvature(0.0) / 2)
            continue
        u = space.to_grid(phase.trial)
        moments = space.comm.sum([np.sum(u**n) for n in POWERS]) / space.box.points
        quadratic = space.dot(phase.trial, stiffness * phase.trial)
        rows.append(moments)
        sides.append(phase.energy - quadratic / 2)
        # Scaled to its true amplitude, the trial field is to be at rest against further scaling.
        scale = phase.amplitude / np.sqrt(moments[0])
        at_rest = POWERS * moments * scale**POWERS, -quadratic * scale**2
    rows.append(at_rest[0])
    sides.append(at_rest[1])
    a, b, c = space.comm.decide(lambda: np.linalg.lstsq(rows, sides)[0])
    return (
        Model.from_polynomial(melt.density_stiffness, [0, 0, a, b, c], melt.wavenumber)
        if c > 0
        else None
    )
