"""The nullspace-preserving saddle search: Algorithm 4.1 of Cui, Jiang and Zhou.

An ordered phase has zero modes, along which no climb leads out of its basin. Stage I therefore
climbs orthogonally to them until a curvature turns negative. Stage II goes up that mode and down
all others, to an index-1 saddle.
"""

from npss_mpi.arrays import Array
from npss_mpi.solvers.nullspace import angles_between, find_nullspace
from npss_mpi.solvers.search import Goal, Loss, Origin, Search, SearchLost, SearchState, Segment
from npss_mpi.solvers.steppers import Stepper

#: A quasi-Newton round that moves the barrier by under this share has hardly changed the mode.
STILL = 1e-6
#: A droplet is still unrelaxed while one round lowers its height by over this share.
RAW = 0.3
#: While it seems needless, the mode is still updated once in this many rounds of Stage I and II.
LOOK_EVERY = {1: 4, 2: 3}
#: A search that is back in a basin may climb to this many times the height that it had reached.
HEADROOM = 4
#: A curvature that fades through zero, within this share of a typical one, marks a shoulder of
#: the barrier and not the basin of a next step.
SHOULDER = 1e-2
#: A round that raises the gradient by this factor has left the valley. That halves the next
#: rounds, down to a least share of the trust radius; each other round lengthens them by a factor.
ASTRAY, LEAST_STRIDE, RECOVERY = 2.0, 1 / 8, 1.3
#: A climb from a string's top begins with short moves. If after this many rounds it still slides
#: along the ridge, they lengthen in the same way, up to this share of the distance from the parent.
CAUTIOUS_ROUNDS, SLIDING_TRUST = 10, 0.05


class Npss(Search):
    """Stage I climbs orthogonally to a segment's nullspace; Stage II follows the unstable mode.

    `renew_below` is the paper's ε_λ.
    """

    def __init__(
        self, stepper: Stepper, origin: Origin, goal: Goal, state: SearchState, renew_below: float
    ) -> None:
        super().__init__(stepper, origin, goal, state)
        self._renew_below = renew_below
        self._stable_moves = 0  # of a climb from a string's top
        if not state.segments:
            state.segments.append(Segment(0, len(state.null), 0.0))

    def step(self) -> None:
        if self.state.stage == 2:
            self._climb()
        elif len(self.state.guide) and not self.state.on_shoulder:
            self._push()
        else:
            self._escape()

    def _escape(self) -> None:
        """Take a step of the paper's Stage I, up the softest mode outside the nullspace."""
        state = self.state
        self._move(state.modes, escaping=True)
        self._update_modes(state.null)
        if state.curvatures[0] < self._renew_below:
            self._renew()
        if state.curvatures[0] < 0:
            state.stage = 2

    def _push(self) -> None:
        """Take a step of Stage I toward a target.

        Left to itself the ascent direction would decay into a phonon. So the state follows the
        guide, and the mode only looks for negative curvature.
        """
        state = self.state
        space = self.energy.space
        before = self.point.energy
        slope_before = space.dot(state.guide[0], self.point.gradient)
        self._move(state.guide, escaping=True)
        slope = space.dot(state.guide[0], self.point.gradient)
        # A raw droplet has negative curvature in its wall, which says nothing of the barrier.
        raw = before - self.point.energy > RAW * (self.point.energy - self.origin.energy)
        if raw or (0 < slope_before < slope and state.iteration % LOOK_EVERY[1]):
            return
        state.modes = state.guide
        self._update_modes(state.null)
        if state.curvatures[0] < -self.goal.band:
            state.stage = 2
        elif state.curvatures[0] < self._renew_below:
            self._renew()

    def _climb(self) -> None:
        """Take a step of Stage II."""
        state, space = self.state, self.energy.space
        before, residual = self.point.energy, self.point.residual
        self._move(state.modes, escaping=state.curvatures[0] >= 0)
        factor = 0.5 if self.point.residual > ASTRAY * residual else RECOVERY
        if len(state.guide):  # the way up from a droplet is long, and bends
            self.stride = min(max(factor * self.stride, LEAST_STRIDE), 1.0)
        elif state.iteration > CAUTIOUS_ROUNDS * self.stepper.pace:
            is_sliding = self.point.energy < before and state.curvatures[0] < 0
            stride = self.stride * (factor if is_sliding else 0.5)
            self.stride = max(min(stride, SLIDING_TRUST / state.trust), 1.0)
        still = abs(self.point.energy - before) < STILL * (before - self.origin.energy)
        if self.converged or (still and self.stepper.pace == 1 and state.iteration % LOOK_EVERY[2]):
            return
        last = state.modes
        last_curvature = state.curvatures[0]
        self._update_modes(space.no_vectors())
        if state.curvatures[0] >= 0 and len(state.guide):
            self._return_to_stage_one(last, state.curvatures[0] - last_curvature)
        elif state.curvatures[0] >= 0 and state.is_on_path:
            self._stable_moves += 1
            if self._stable_moves > CAUTIOUS_ROUNDS * self.stepper.pace:
                raise SearchLost(Loss.IN_MINIMUM)  # that top was only a corner which the string cut

    def _return_to_stage_one(self, last_mode: Array, jump: float) -> None:
        """Go back to Stage I, since the curvature has risen by `jump` and is no longer negative.

        The nucleus has outgrown the first droplet, so its last growth mode guides it on. But over a
        shoulder the wall moves far, and a push where it was would only strain it: there the mode
        itself is followed. A second return means that nucleation has several steps, which that
        would climb in vain.
        """
        state = self.state
        state.on_shoulder = not state.returns and jump < SHOULDER * self.energy.typical_curvature
        state.stage, state.guide, state.returns = 1, last_mode, state.returns + 1
        height = (state.summit or self.point.energy) - self.origin.energy
        state.ceiling = self.origin.energy + HEADROOM * height

    def _renew(self) -> None:
        """Start a segment here, with the nullspace of this state.

        The ascent direction's own curvature is passing through zero, so the nullspace is sought
        orthogonally to it, lest it be swallowed.
        """
        state, space = self.state, self.energy.space
        hessian = self.energy.hessian(state.x)
        old = state.null if len(state.null) else self.energy.generators(state.x)
        state.null, _ = find_nullspace(self.energy, hessian, old, self._renew_below, state.modes)
        angle = angles_between(space, old, state.null).max() if len(state.null) else 0.0
        state.segments.append(Segment(state.iteration, len(state.null), float(angle)))
