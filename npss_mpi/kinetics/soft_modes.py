"""The saddle's few unstable and soft directions, integrated apart from all the others.

With V their span, and H′ the Hessian across both V and the zero modes,

    det H = det H′ · det S,    S = V·HV − (HV)·H′⁻¹(HV).

That holds for any V, so no eigenvector need be converged. S is the curvature along V when all else
follows. H′ is positive and has no very soft mode, which the probes of `determinants` need.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment

from npss_mpi.arrays import Array, stack
from npss_mpi.errors import Failure
from npss_mpi.kinetics.orbits import Nucleus, Orbit
from npss_mpi.physics.system import System
from npss_mpi.solvers.conjugate import solve
from npss_mpi.solvers.lobpcg import lowest_mode
from npss_mpi.solvers.monitor import Monitor

#: Modes of no known kind join V if they are under this many zero bands, up to the second number.
SOFT, MOST_SOFT = 10, 8
#: Such a mode is the nucleus' own if over this share of it lies there.
OWN = 0.7
#: Iterations of the eigensolver in the search for each.
LOOK = 40
#: A row that adds under this share of its length to the others is left out.
REDUNDANT = 1e-3
#: S is found to about this share of the zero band.
PRECISION = 1e-4
#: A rotation is a symmetry, unless the box pins it by over this share of the barrier.
PINNED = 0.05
#: A curvature under this share of the zero band is round-off.
NOISE = 1e-6


@dataclass
class SoftMode:
    curvature: float
    is_zero: bool  # and so left out of the ratio of the determinants
    kind: str  # "rotation", "slide" or "unknown"
    moves: list[float]  # each of the nucleus' places, in periods for a unit of root mean square


@dataclass
class SoftPart:
    log_det: float  # of S, without the modes that are zero
    modes: list[SoftMode]  # all but the unstable one


def deflated_directions(system: System, orbit: Orbit, mode: Array, further: Array) -> Array:
    """Return the directions that are deflated, the zero modes and then V, made orthonormal."""
    rows = stack([orbit.of_saddle, mode, orbit.places, further], system.space.size)
    return system.space.orthonormal(system.constrain(rows), REDUNDANT)


def further_modes(
    system: System, x: Array, deflated: Array, nucleus: Nucleus, band: float, monitor: Monitor
) -> Array:
    """Return the nucleus' very soft modes beyond the `deflated`, such as its phasons.

    The parent's longest phonons may be as soft, but the parent has them too.
    """
    known = len(deflated)
    for seed in range(MOST_SOFT):
        value, mode = lowest_mode(
            system, x, [system.soft_noise(seed)], deflated, monitor.pulse, LOOK
        )
        if value > SOFT * band or nucleus.share_of(mode) < OWN:
            break
        deflated = stack([deflated, mode], x.size)
    return deflated[known:].copy()


def _kinds(weights: Array, known: list[str]) -> list[str]:
    """Return the kind of each mode, whose weights of the rows of V are a column of `weights`.

    Each `known` kind goes to the one mode that has most of its row.
    """
    shares = weights[1:] ** 2 / np.sum(weights**2, axis=0)
    kinds = known + ["unknown"] * len(weights)
    _, rows = linear_sum_assignment(shares.T, maximize=True)
    return [kinds[row] for row in rows]


def soft_part(
    system: System,
    x: Array,
    orbit: Orbit,
    deflated: Array,
    band: float,
    height: float,
    budget: int,
    monitor: Monitor,
) -> SoftPart:
    """Return ln det S and the soft modes of the saddle `x`, of this `height` per volume."""
    space = system.space
    hessian = system.hessian(x)
    rows = deflated[len(orbit.of_saddle) :]
    relaxed = rows.copy()
    image = np.empty_like(x)
    schur = []
    for row in relaxed:
        hessian(row, image)
        response = solve(system, hessian, image, deflated, PRECISION * band, budget, monitor.pulse)
        if response is None:
            raise Failure(
                "not_converged",
                "The saddle's soft modes could not be told from the rest, as the rate needs. "
                "Raise certificate.max_iterations, or use a finer grid.",
            )
        row -= response
        monitor.record("soft modes")
    for row in relaxed:
        hessian(row, image)
        schur.append(space.gram(relaxed, image))
    norms = space.gram(relaxed, relaxed)
    moves = space.comm.sum(orbit.places @ rows.T)
    values, weights = space.comm.decide(lambda: eigh(np.array(schur), norms))
    modes = []
    moves = (moves @ weights[:, 1:]).T
    for value, move, kind in zip(
        values[1:], moves, _kinds(weights[:, 1:], orbit.kinds), strict=True
    ):
        curvature = float(max(abs(value), NOISE * band))
        is_symmetry = kind == "rotation" and curvature < PINNED * height * 4 * np.pi**2 * (
            move @ move
        )
        modes.append(
            SoftMode(curvature, bool(curvature <= band or is_symmetry), kind, move.tolist())
        )
    kept = [abs(values[0]), *(mode.curvature for mode in modes if not mode.is_zero)]
    return SoftPart(float(np.log(kept).sum() + np.linalg.slogdet(norms)[1]), modes)
