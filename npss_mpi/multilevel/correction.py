"""Letting the coarse level feel what it lacks, so that little is left to do on the user's grid.

The fine gradient at a state differs from the coarse one by a force that hardly depends on the
state. With that force added, the coarse energy has its saddle where the fine one has. It is the
correction of multigrid's full approximation scheme.
"""

from npss_mpi.arrays import Array, add_scaled
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.physics.energy import Energy, Modified, Operator
from npss_mpi.physics.system import System

#: It pays from this many grid points on, if the coarse level has under this share of them.
LEAST_POINTS, SHARE = 200_000, 0.65


class Tilted(Modified, Energy):
    """An energy plus the work of a constant `force` from `origin` on."""

    def __init__(self, system: System, force: Array, origin: Array) -> None:
        super().__init__(system)
        self._force = force
        self._offset = float(force @ origin)

    def evaluate(self, x: Array, gradient: Array) -> float:
        share = self._energy.evaluate(x, gradient)
        gradient += self._force
        return share + float(self._force @ x) - self._offset

    def hessian(self, x: Array) -> Operator:
        return self._energy.hessian(x)

    def rough(self) -> Energy:
        """Return itself, unless the energy has a cheaper Hessian on the same vectors."""
        return self._energy.rough() if self.accuracy.hessian else self

    def constrain(self, vectors: Array) -> Array:
        return self._energy.constrain(vectors)

    def generators(self, x: Array) -> Array:
        return self._energy.generators(x)


def pays(basin: Basin) -> bool:
    """Return whether the correction saves more than it costs."""
    fine, coarse = (e.space.box.points for e in (basin.levels.fine, basin.levels.coarse))
    is_large = fine >= LEAST_POINTS or basin.levels.fine.theory.is_costly
    return is_large and coarse < SHARE * fine


def with_harmonics(basin: Basin, x: Array) -> Array:
    """Return a coarse state on the fine level, with the short waves that it forces.

    They are so stiff that one preconditioned step finds them.
    """
    levels = basin.levels
    lifted = Lift(basin)(x)
    step = levels.fine.at(lifted).gradient
    step = levels.fine.space.times(levels.fine.preconditioner.inverse, step)
    add_scaled(lifted, -1.0, step)
    add_scaled(lifted, 1.0, levels.up(levels.down(step)))
    return lifted


def missing_force(basin: Basin, x: Array, lifted: Array) -> Array:
    """Return the fine gradient at `lifted`, less the coarse one at `x`, on the coarse level."""
    levels = basin.levels
    force = levels.down(levels.fine.at(lifted).gradient)
    force -= levels.coarse.at(x).gradient
    return force
