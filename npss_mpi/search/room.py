"""How large a closed box must be to hold a nucleus, by classical nucleation theory.

A droplet of volume v draws its excess mean Δm from the rest of the box, of volume V. It costs

    F(v) = S v^(1 − 1/d) − Δω v + K (Δm v)² / 2V,

where Δω is the driving force and K the stiffness of the mean. In a small box the last term keeps F
from ever falling below zero.
"""

import numpy as np

from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin
from npss_mpi.search.droplets import Droplets
from npss_mpi.search.strings import WALL
from npss_mpi.solvers.string import DEPTH
from npss_mpi.spectral.positions import peak_position
from npss_mpi.structure.warnings import short

#: The droplet whose cost gives S has this share of the box's shortest side as its radius.
TRIAL_RADIUS = 0.3
#: The box that is advised is a whole multiple of the user's, so that it fits the phases as well.
LARGEST_MULTIPLE = 1000


class NoRoom(Exception):
    """No state on a relaxed string, or at any constrained volume, lies below the parent."""


def _classical_terms(basin: Basin, drive: float) -> tuple[float, float]:
    """Return S, from the cost of one droplet; and K Δm²/2, which is zero in an open box."""
    system, target = basin.levels.coarse, basin.phases.target
    assert target is not None
    space = system.space
    parent = basin.parent
    box = basin.levels.fine.space.box
    excess = space.uniform(space.mean(target.x - parent.x))
    image = space.zeros()
    system.conserving(False).hessian(parent.x)(excess, image)
    drain = space.dot(excess, image) / 2 if system.is_closed else 0.0
    radius = TRIAL_RADIUS * 2 * np.pi * box.lengths.min()
    volume = box.volume * (radius / box.ball_radius(1.0)) ** box.dim
    site = peak_position(space, space.scalar.to_grid(space.first(parent.x + target.x))).tolist()
    droplets = Droplets(system, parent.x, target.x, site)
    wall = WALL * system.scales.period
    cost = min(droplets.relaxed_energy(radius, n * wall) for n in (1, 2)) - parent.energy
    surface = cost * box.volume + drive * volume - drain * volume**2 / box.volume
    return surface / volume ** (1 - 1 / box.dim), drain


def classical_radius(basin: Basin, drive: float) -> float:
    """Return roughly the radius of the infinite system's nucleus, however small this box."""
    box = basin.levels.fine.space.box
    (tension, _) = _classical_terms(basin, drive)
    volume = max((1 - 1 / box.dim) * tension / drive, 0.0) ** box.dim
    return box.ball_radius(volume / box.volume)


def too_small(basin: Basin, driving_force: float | None, from_file: bool) -> Failure:
    """Return the failure of a box that is too small, with the size of one that would do.

    `from_file` says that an end is given as a field, which another box would stretch.
    """
    system = basin.levels.coarse
    box = basin.levels.fine.space.box
    drive = driving_force or 0.0
    tension, drain = _classical_terms(basin, drive)

    def has_room(multiple: int) -> bool:
        whole = box.volume * multiple**box.dim
        v = whole * np.geomspace(1e-9, 0.4, 400)
        costs = tension * v ** (1 - 1 / box.dim) - drive * v + drain * v**2 / whole
        return bool(costs.min() < -DEPTH * costs[: np.argmin(costs) + 1].max())

    multiple = next(filter(has_room, range(2, LARGEST_MULTIPLE)), LARGEST_MULTIPLE)
    lengths = short([float(f"{multiple * length:.7g}") for length in box.lengths])
    larger = f"domain.L = {lengths} with domain.N = {short([multiple * n for n in box.shape])}"
    return Failure(
        "box_too_small",
        f"The target can grow, with a driving force of {drive:.3e}, but this "
        f"{'closed ' if system.is_closed else ''}box is too small to hold a nucleus: no state "
        "on the path lies below the parent.",
        (
            f"Repeat the file's field {multiple} times along each axis, as numpy.tile does, and "
            f"take {larger}."
            if from_file
            else f"Try {larger}, or leave both out for the infinite system."
        ),
    )
