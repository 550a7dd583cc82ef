"""What every stage is given."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from npss_mpi.bulk.cells import Cells
from npss_mpi.case.building import parent_ensemble
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import Thresholds
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.system import System
from npss_mpi.solvers.relaxation import Budget
from npss_mpi.spectral.space import Space
from npss_mpi.spectral.spaces import Spaces
from npss_mpi.structure.phases import Phase


@dataclass(frozen=True)
class Problem:
    case: Case
    system: System  # on the user's grid; the chemical potential is the parent stage's to find
    thresholds: Thresholds
    phases: list[Phase]  # all that can be named
    spaces: Spaces
    cells: Cells
    aliasing: float = 0.0  # the share by which the potential depends on where the grid samples it
    #: Makes the same system on another grid of the box, if that can be done.
    on_grid: Callable[[Space], System] | None = None

    def bulk(self) -> "Problem":
        """Return the same problem without the potential."""
        return replace(self, system=self.system.bulk())

    def variants(self, name: str) -> list[Phase]:
        """Return an ordered phase in its usual orientations; nothing for any other name."""
        return [phase for phase in self.phases if phase.name == name]

    @property
    def parent_ensemble(self) -> Ensemble:
        return parent_ensemble(self.case, self.system.theory)

    @property
    def target(self) -> str | None:
        return next(iter(self.case.transition.targets), None)

    @property
    def descent_budget(self) -> Budget:
        return Budget(self.case.path.max_iterations, "path.max_iterations")
