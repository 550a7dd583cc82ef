"""Stage II for a large nucleus, whose growth mode is too soft to be followed.

Each move changes the volume that the spring holds, by a Newton step on the spring's force, and then
minimises in all other directions. Where the force vanishes, so does the energy's own gradient.

The lattice can make the constrained nucleus jump over the top, as when one facet gains a row of
cells at the cost of the others. The force then changes sign with no zero between, and the saddle
lies within the jump. Its unstable mode is that row's, which is stiff, so quasi-Newton steps follow
it with no spring. If it turns soft, the spring takes over again.
"""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.energy import Energy, Point
from npss_mpi.search.target_volume import Spring, TargetVolume
from npss_mpi.solvers.lbfgs import Lbfgs
from npss_mpi.solvers.steppers import Done, Frame, QuasiNewton, Stepper

#: d² ln E / d (ln A)² at the top of classical theory, and the range that a secant may give.
CLASSICAL_BEND, BENDS = -2 / 3, (-10.0, -0.1)
#: The longest step in ln A.
LONGEST_STEP = 0.08
#: A move ends after this many L-BFGS steps, or once the rest of the gradient is under this share
#: of the spring's force...
RELAXATIONS, RELAXED = 30, 0.3
#: ...but goes on, up to this many, while the last few steps gain over this share of the barrier.
MOST_RELAXATIONS, AT_REST = 90, 1e-4
#: The steps that L-BFGS remembers by default.
MEMORY = 8
#: A move has jumped if it loses this share of the barrier more than its slopes account for.
JUMP = 1e-3
#: A smaller jump shows in a slope that changes sign this often, and does not fall to half.
VAIN_FLIPS = 4
#: A jump's mode has turned soft once its curvature is under this share of its greatest.
SOFT = 0.2
#: A jump is left once the energy is this share of the barrier under the one that it ended at.
SUNK = 0.01
#: The growth mode is sought once d ln E / d ln A is under this, in at most this many iterations.
LEVEL, GROWTH_MODE_ITERATIONS = 1e-3, 40


@dataclass
class Jump:
    """A jump of the nucleus over the top, within which the saddle is being sought."""

    height: float  # above the parent, at its end
    curvature: float = 0.0  # the lowest that its mode has had


@dataclass
class SpringState:
    """What the stepper hands on to a checkpoint, and to the next level."""

    jump: Jump | None = None


class JumpStepper(QuasiNewton):
    """The stepper within a jump. Its moves are short, since the next row's saddle is near."""

    mode_iterations, RELAXATIONS, PATIENCE = 12, 10, 10**9
    #: The share of the search's trust radius that it uses.
    TRUST = 0.2


class SpringStepper(Stepper):
    """Moves toward zero force. `floor` is the parent's energy, and `band` the zero band."""

    mode_iterations = GROWTH_MODE_ITERATIONS

    def __init__(
        self,
        energy: Energy,
        volume: TargetVolume,
        state: SpringState,
        floor: float,
        band: float,
        memory: int | None = None,
    ) -> None:
        super().__init__(energy, window=8)
        self._volume = volume
        self._state = state
        self._floor = floor
        self._band = band
        self._memory = memory or MEMORY
        self._solver: Lbfgs | JumpStepper | None = None
        self._bend, self._height = CLASSICAL_BEND, 0.0
        self._slope: float | None = None  # d ln E / d ln A, after the last move
        self._chord: Array | None = None  # of a jump that has just been met
        self._least_slope, self._vain_flips = np.inf, 0
        self._has_mode = False

    @property
    def drift(self) -> float:
        """The energy's spread over the last steps, or the rise left to the top if that is more."""
        if isinstance(self._solver, JumpStepper):
            return self._solver.drift
        if self._slope is None:
            return np.inf
        return max(super().drift, self._height * self._slope**2 / (2 * -self._bend))

    def _jump_stepper(self) -> JumpStepper:
        if not isinstance(self._solver, JumpStepper):
            self._solver = JumpStepper(self.energy, self._band, self._memory)
            self._slope = None
        return self._solver

    def _relax(self, spring: Spring, point: Point, radius: float, force_per_slope: float) -> Point:
        """Return the point, relaxed under the spring until that force is well measured."""
        if not isinstance(self._solver, Lbfgs):
            self._solver = Lbfgs(spring, self._memory)
        pulled = spring.at(point.x, point.gradient)
        self._solver.begin(pulled, self.energy.space.no_vectors(), spring)
        self._energies.clear()
        for count in range(1, MOST_RELAXATIONS + 1):
            if not self._solver.step(radius):
                break
            self._energies.append(pulled.energy)
            force = force_per_slope * abs(spring.slope(self._volume.of(pulled.x)))
            is_relaxed = pulled.residual < RELAXED * force or count >= RELAXATIONS
            if is_relaxed and super().drift < AT_REST * (pulled.energy - self._floor):
                break
        return self.energy.at(pulled.x, pulled.gradient)

    def move(self, point: Point, frame: Frame, radius: float, escaping: bool, done: Done) -> Point:
        jump = self._state.jump
        if jump:
            jump.curvature = min(jump.curvature, frame.curvatures[0])
            has_sunk = point.energy - self._floor < (1 - SUNK) * jump.height
            if frame.curvatures[0] < SOFT * jump.curvature and not has_sunk:
                radius *= JumpStepper.TRUST
                return self._jump_stepper().move(point, frame, radius, False, done)
            self._state.jump, self._has_mode = None, False
        return self._move_spring(point, radius)

    def _move_spring(self, point: Point, radius: float) -> Point:
        """Return the point after one Newton step on the volume, or the middle of a jump."""
        space = self.energy.space
        start = point.x.copy()
        volume = self._volume.of(start)
        rise = self._volume.gradient(start)
        steepness = space.norm(rise)
        height = point.energy - self._floor
        # The first move only measures the slope.
        slope = self._slope or 0.0
        step = np.clip(-slope / self._bend, -LONGEST_STEP, LONGEST_STEP)
        spring = Spring(self.energy, self._volume, volume * np.exp(step), height)
        point = self._relax(spring, point, radius, steepness / volume)

        reached = self._volume.of(point.x)
        self._height = point.energy - self._floor
        self._slope = spring.slope(reached) / height
        moved = np.log(reached / volume)
        lost = moved * (slope + self._slope) / 2 - (self._height - height) / height
        has_flipped = slope * self._slope < 0
        if abs(self._slope) < self._least_slope / 2:
            self._least_slope = abs(self._slope)
            self._vain_flips = 0
        else:
            self._vain_flips += 1 if has_flipped else 0
        if has_flipped and (lost > JUMP or self._vain_flips >= VAIN_FLIPS):
            self._least_slope, self._vain_flips = np.inf, 0
            self._state.jump = Jump(self._height)
            self._chord = point.x - start
            return self.energy.at(start + self._chord / 2)
        if slope and moved:
            # The relaxation shows in a secant too, so none may change the bend by much.
            secant = np.clip((self._slope - slope) / moved, 2 * self._bend, self._bend / 2)
            self._bend = float(np.clip(secant, *BENDS))
        return point

    def update_modes(self, x: Array, frame: Frame, null: Array) -> Frame:
        """Return the frame.

        The spring needs no mode, so outside a jump that is sought only on top.
        """
        if self._chord is not None:
            frame = Frame(self.energy.space.orthonormal(self._chord[None]), [])
            self._chord = None
        if self._state.jump or not frame.curvatures:
            return self._jump_stepper().update_modes(x, frame, null)
        is_known = self._has_mode and frame.curvatures[0] < -self._band
        if is_known or self._slope is None or abs(self._slope) > LEVEL:
            return frame
        self._has_mode = True
        return super().update_modes(x, frame, null)
