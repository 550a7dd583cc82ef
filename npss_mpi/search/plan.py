"""What a search is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass, field

from npss_mpi.case.schema import SearchTable
from npss_mpi.case.thresholds import Thresholds
from npss_mpi.multilevel.basin import Material
from npss_mpi.spectral.spaces import Spaces
from npss_mpi.structure.places import Place


@dataclass(frozen=True)
class Plan:
    settings: SearchTable
    thresholds: Thresholds
    spectrum_budget: int
    spaces: Spaces
    #: The target on the coarse level, in its best orientation or in the n-th after that. A blind
    #: search has none.
    target: Callable[[int], Material] | None
    has_room: bool  # whether the box is known to hold a state below the parent
    #: Among features or defects, where nuclei are tried. Candidates take them in turn.
    places: list[Place] = field(default_factory=list)
    #: If the target's crystal ends at a rim: the same phase, forced to fit the box.
    strained: Callable[[], Material] | None = None
    #: If not zero, the way is held in the target: a string, whose end lies at this height or lower.
    deepest: float = 0.0

    @property
    def candidates(self) -> int:
        """A stored nucleus is one more, since it may not sit at the first of the places."""
        if not self.places:
            return self.settings.candidates
        return self.settings.candidates * len(self.places) + bool(self.settings.start)

    @property
    def band(self) -> float:
        return self.thresholds.zero_band
