"""The nullspace-preserving saddle search: Algorithm 4.1 of Cui, Jiang and Zhou."""

from npss_mpi.solvers.nullspace import angles_between, find_nullspace
from npss_mpi.solvers.search import Goal, Origin, Search, SearchState
from npss_mpi.solvers.steppers import Stepper


class Npss(Search):
    """Stage I climbs orthogonally to a segment's nullspace; Stage II follows the unstable mode.

    `renew_below` is the paper's ε_λ.
    """

    def __init__(
        self, stepper: Stepper, origin: Origin, goal: Goal, state: SearchState, renew_below: float
    ) -> None:
        super().__init__(stepper, origin, goal, state)
        self._renew_below = renew_below
        if not state.segments:
            state.segments.append({"iteration": 0, "nullity": len(state.null), "angle": 0.0})

    def step(self) -> None:
        if self.state.stage == 1:
            self._escape()
        else:
            self._move(self.state.modes, escaping=self.state.curvatures[0] >= 0)
            if not self.converged:
                self._turn(self.energy.space.no_vectors())

    def _escape(self) -> None:
        state = self.state
        self._move(state.guide if len(state.guide) else state.modes, escaping=True)
        if len(state.guide) and state.curvatures[0] >= 0:
            # Left to itself the mode would decay into a sound wave, which leads nowhere.
            state.modes = state.guide
        self._turn(state.null)
        escaped = state.curvatures[0] < 0
        # A guided search saves itself the algorithm's last renewal, which Stage II does not use.
        if state.curvatures[0] < self._renew_below and not (escaped and len(state.guide)):
            self._renew()
        if escaped:
            state.stage = 2
            state.guide = state.null = self.energy.space.no_vectors()

    def _renew(self) -> None:
        """Start a segment here, with the nullspace of this state.

        The ascent direction's own curvature is passing through zero, so the nullspace is sought
        orthogonally to it, lest it be swallowed.
        """
        state, space = self.state, self.energy.space
        hessian = self.energy.hessian(state.x)
        old = state.null if len(state.null) else self.energy.translations(state.x)
        state.null, _ = find_nullspace(self.energy, hessian, old, self._renew_below, state.modes)
        angle = angles_between(space, old, state.null).max() if len(state.null) else 0.0
        segment = {"iteration": state.iteration, "nullity": len(state.null), "angle": float(angle)}
        state.segments.append(segment)
