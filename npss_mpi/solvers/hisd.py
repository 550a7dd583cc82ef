"""High-index saddle dynamics: climb the k lowest modes, and descend across them.

Cui, Jiang and Zhou compare NPSS with it in their section 5.3: an upward search to a saddle of
some index, and then a downward one.
"""

from npss_mpi.solvers.search import Search


class Hisd(Search):
    """The index k is the number of the state's modes.

    From a degenerate minimum k must exceed the nullity, for the zero modes take up that many of
    the lowest. The saddle reached then has some index from 1 to k.
    """

    def step(self) -> None:
        state = self.state
        escaping = state.stage == 1 and state.curvatures[0] >= -self.goal.band
        self._move(state.modes, escaping)
        self._update_modes(self.energy.space.no_vectors())
        if state.curvatures[0] < -self.goal.band:
            state.stage = 2
