"""What a search is asked to do."""

from collections.abc import Callable
from dataclasses import dataclass, field

from npss_mpi.case.schema import SearchTable
from npss_mpi.case.thresholds import Thresholds
from npss_mpi.multilevel.basin import Material
from npss_mpi.solvers.string import String
from npss_mpi.spectral.spaces import Spaces
from npss_mpi.structure.places import Place

#: The usual counts of strings, those for a costly energy, and those for its cheap surrogate.
STRINGS, COSTLY_STRINGS, SURROGATE_STRINGS = (3, 6), (2, 3), (8, 10)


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
    #: In a potential or among defects, the places where candidates are tried, one after another.
    places: list[Place] = field(default_factory=list)
    #: If the target's crystal ends at a rim: the same phase, forced to fit the box.
    strained: Callable[[], Material] | None = None
    #: If not zero, the path is constrained to the target: it is a string whose fixed end lies at
    #: this height or lower.
    deepest: float = 0.0
    #: The fewest and the most strings that are relaxed, since each stays in its first channel.
    strings: tuple[int, int] = STRINGS
    #: Is shown each of them, and the height of its top.
    watch_string: Callable[[String, float], object] = lambda *_: None

    @property
    def candidates(self) -> int:
        """How many saddles are sought: so many at each place, and one from any stored nucleus."""
        if not self.places:
            return self.settings.candidates
        stored = 1 if self.settings.start else 0
        return self.settings.candidates * len(self.places) + stored

    def place_of(self, candidate: int) -> tuple[int, Place | None]:
        """Return a candidate's number among those of its place, and that place if there is any."""
        if not self.places:
            return candidate, None
        if self.settings.start:
            candidate = max(candidate - 1, 0)
        number, index = divmod(candidate, len(self.places))
        return number, self.places[index]

    @property
    def band(self) -> float:
        return self.thresholds.zero_band
