"""Where a search stands: all that a checkpoint needs of it."""

from dataclasses import dataclass, field
from enum import Enum
from typing import ClassVar, final

from npss_mpi.arrays import Array
from npss_mpi.multilevel.basin import CoarsePhases
from npss_mpi.multilevel.levels import Level
from npss_mpi.search.crossing import Crossing
from npss_mpi.search.droplets import Window
from npss_mpi.search.large_nucleus import Ascent
from npss_mpi.search.spring_stepper import SpringState
from npss_mpi.search.target_volume import NewPeaks
from npss_mpi.solvers.certificate import Spectrum
from npss_mpi.solvers.search import Loss, SearchState, Segment
from npss_mpi.solvers.string import String
from npss_mpi.spectral.spaces import Grid


class Start(Enum):
    """How an attempt begins."""

    STORED = "the nucleus of a stored run"
    SMALL_BOX = "the nucleus of a small box"
    REHEARSAL = "the nucleus of a cheaper energy"
    DROPLET = "a droplet of the target"
    FAINT_DROPLET = "a faint droplet, from which the whole path is climbed"
    VOLUME = "a large droplet, constrained to a growing volume"
    KICK = "a kick along a soft mode"
    STRING = "a string of growing droplets"
    STRING_THROUGH = "a string through the saddle that was reached"
    FINER_STRING = "the same string, made finer around its top"


class Task(Enum):
    """The steps of an attempt, in their order."""

    START = "make the first guess"
    STRINGS = "relax several strings, and keep the lowest"
    TOP = "take the string's highest point"
    GROW_VOLUME = "find the top of the energy against the volume"
    CLIMB = "NPSS or HiSD on the coarse level"
    LOWER = "look for a second unstable mode, and step off along it"
    CONNECT = "join the saddle to the parent by a path that is no higher"
    POLISH = "converge on the user's grid"


@dataclass
class Cost:
    iterations: int
    transforms: int
    seconds: float


@dataclass
class Climb:
    """One run of NPSS or HiSD on one level."""

    level: Level
    state: SearchState
    began: Cost | None = None
    spring: SpringState = field(default_factory=SpringState)  # of a large nucleus


@dataclass
class ConvergedClimb:
    """A climb that converged."""

    level: Level
    k: int  # the modes that it climbed
    iterations: int
    transforms: int
    seconds: float
    index: int | None = None  # where HiSD counted it


@final
@dataclass
class Attempt:
    level: ClassVar[Level] = "coarse"
    start: Start
    task: Task = Task.START
    climb: Climb | None = None
    spectrum: Spectrum | None = None  # while HiSD counts its index
    string: String | None = None
    new_string: String | None = None  # a further one, which takes its place if it ends lower
    tops: list[float] = field(default_factory=list)  # of the strings that have settled
    crossing: Crossing | None = None
    on_site: bool = False  # whether the look for a second unstable mode is behind it
    slides: int = 0  # steps off saddles of higher index
    rounds: int = 0  # climbs from its string since that last made headway
    to_beat: float | None = None  # the top under which it does so again
    peaks: NewPeaks | None = None  # of a large nucleus, whose volume they measure
    ascent: Ascent | None = None


@dataclass
class Candidate:
    """A saddle on the user's grid, and the attempt that found it."""

    level: ClassVar[Level] = "fine"
    x: Array
    mode: Array
    energy: float
    residual: float
    barrier: float
    drift: float | None
    window: Window | None
    number: int
    failures: int
    attempt: Attempt


@dataclass
class SmallBox:
    """Every vector in it lies on its own `grid`."""

    grid: Grid
    phases: CoarsePhases
    progress: "Progress"


@dataclass
class SmallBoxSaddle:
    L: list[float]
    barrier: float


@dataclass
class LeftSaddle:
    """A saddle of higher index that the certificate sent back."""

    index: int
    barrier: float


@final
@dataclass
class Progress:
    attempt: Attempt | None = None
    candidate: int = 0  # the one that `attempt` is for
    begun: int = 0  # how many candidates have been
    failures: int = 0  # of this candidate's attempts
    strings: int = 0  # that have been begun
    strings_lost: int = 0
    window: Window | None = None
    small_box: SmallBox | None = None
    found: list[Candidate] = field(default_factory=list)  # the lowest first
    iterations: int = 0
    bound: float | None = None  # of a path that was found, if the search then failed
    recoveries: list[str] = field(default_factory=list)
    lowest_top: float | None = None  # per volume, of the whole paths that this candidate has seen
    last_loss: Loss | None = None
    climbs: list[ConvergedClimb] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    left: list[LeftSaddle] = field(default_factory=list)
    from_small_box: SmallBoxSaddle | None = None
    given_up: list[int] = field(default_factory=list)  # the candidates that found no saddle
    dropped: list[float] = field(default_factory=list)  # the tops of their whole paths
