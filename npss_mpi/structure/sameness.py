"""When two fields are the same state, up to a translation or a phason."""

from collections.abc import Callable

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.physics.energy import Point
from npss_mpi.solvers.search import ROUND_OFF, Origin
from npss_mpi.spectral.space import Space
from npss_mpi.structure.placement import signed_permutations

#: Two states are the same within this share of the distance to one that is known to be another.
NEAR = 0.2
#: With none at hand, they are within this share of their norm.
ALIKE = 1e-3
#: Two searches reach one state to this share, since its free modes are left where they fall.
FOUND_AGAIN = 0.02
#: A signature keeps this many waves.
WAVES = 200


def pattern_distance(space: Space, a: Array, b: Array) -> float:
    """Return the distance between Fourier amplitudes, which no shift or phason changes."""
    first, second = (complex_view(space.parts(x)) for x in (a, b))
    change = np.abs(first) - np.abs(second)
    if space.holds_origin:
        change[:, 0] = (first[:, 0] - second[:, 0]).real
    return space.norm(change.ravel())


def same_state(space: Space, a: Array, b: Array, other: Array | None = None) -> bool:
    """Return whether `a` and `b` are one state, up to translations and phasons.

    `other` sets the scale: a state that is known to differ from `b`, such as a saddle next to it.
    """
    within = ALIKE * space.norm(b) if other is None else NEAR * pattern_distance(space, other, b)
    return pattern_distance(space, a, b) <= within


def is_parent(
    space: Space, parent: Origin, saddle: Array, top: float, share: float
) -> Callable[[Point], bool]:
    """Return a test of whether a descent from `saddle`, of energy `top`, has reached the parent.

    It must be within this `share` of the barrier.
    """
    low = share * (top - parent.energy) + 10 * ROUND_OFF * abs(parent.energy)
    return lambda point: (
        abs(point.energy - parent.energy) < low and same_state(space, point.x, parent.x, saddle)
    )


class Signature:
    """A state's strongest amplitudes, by which it is known again once its field is let go."""

    def __init__(self, space: Space, x: Array) -> None:
        self._indices, values = space.peaks(x, WAVES)
        self._amplitudes = np.abs(values)

    def matches(self, space: Space, x: Array) -> bool:
        """Return whether `x` is this state, up to a symmetry of the box too."""
        metric = space.box.basis.T @ space.box.basis
        rotations = signed_permutations(space.box.dim)
        waves = [
            rotation @ self._indices
            for rotation in rotations
            if np.allclose(rotation.T @ metric @ rotation, metric)
        ]
        found = np.abs(space.coefficients(x, np.hstack(waves))).reshape(len(waves), -1)
        distance = np.linalg.norm(found - self._amplitudes, axis=1).min()
        return bool(distance <= FOUND_AGAIN * np.linalg.norm(self._amplitudes))
