"""An end of a transition, whether it came from a name, from modes or sites, or from a file."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from npss_mpi.arrays import Array, PerField
from npss_mpi.bulk.cell import Bulk, Waves
from npss_mpi.bulk.cells import ensemble_for
from npss_mpi.bulk.faulted import Bicrystal, dislocation_pair, spanned_by_its_waves
from npss_mpi.case.schema import split_file
from npss_mpi.errors import InputError
from npss_mpi.io.given_fields import read_state
from npss_mpi.multilevel.basin import Material
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.solvers.minimise import energy_after_one_step
from npss_mpi.solvers.search import Origin
from npss_mpi.spectral.space import Space
from npss_mpi.stages import placing
from npss_mpi.stages.problem import Problem
from npss_mpi.structure.patterns import Pattern
from npss_mpi.structure.phases import DISORDERED, Phase
from npss_mpi.structure.placement import UNHOLDABLE, strain
from npss_mpi.structure.warnings import RunWarning

#: Two grains are at the angle that was asked for within this many degrees.
SAME_ANGLE = 0.5
#: A step moves one period's square by at most this many amplitude scales. A raw defect has so much
#: energy that longer ones would carry it past the nearest minimum.
CORE_STRIDE = 0.1
#: Two cells are equally near the middle within this share of one.
TIE = 0.01


@dataclass
class Droplet:
    """An end at the parent's chemical potential. If it decays there, only what it became."""

    phase: str
    driving_force: float | None = None
    material: Material | None = None


class End(ABC):
    """The parent or the target. Its methods treat it as the target if they are given a `parent`."""

    #: The phase apart from any box. None for a file, whose cell is the box with all that is in it.
    bulk: Phase | str | None = None
    #: What messages call its start, if that is not a perfect phase.
    guess_in_words = "the file's field"
    #: The longest step of its relaxation, if that is not the usual one.
    stride: float | None = None

    def __init__(self, problem: Problem, name: str) -> None:
        self._problem = problem
        self.name = name
        self._space = problem.system.space

    @abstractmethod
    def start(self, ensemble: Ensemble, parent: Array | None = None) -> Array | str:
        """Return where its relaxation in the box starts, or the name of what it decays to."""

    def phase_of(self, pattern: Pattern) -> str | None:
        """Return the name of a relaxed state of this pattern, or None if that is not this end."""
        return self.name if pattern.perfect and pattern.phase == self.name else None

    def placed(self, parent: Array | None = None) -> Phase | None:
        """Return its waves as they lie in the box, if they are known."""
        return None

    def planes(self, pattern: Pattern) -> Array | None:
        """Return the wavevectors by which dislocations are counted in it, if it may have some."""
        return None

    def warnings(self) -> list[RunWarning]:
        """Return the warnings that its start is not quite what was asked for."""
        return []

    def exact(self, ensemble: Ensemble, parent: Array | None = None) -> Bulk | None:
        """Return it as the box would strain it on a fine grid, if the grid matters."""
        return None

    def driving_force(self, energy: float, mu: PerField) -> float | None:
        """Return its gain on a parent of this grand potential, or None if it has no cell."""
        cells = self._problem.cells
        return None if self.bulk is None else cells.driving_force(energy, mu, self.bulk, False)

    def orientations(self, parent: Array) -> list[int]:
        """Return the orientations of `droplet` that differ for this parent, and may be best."""
        return [0]

    def droplet(
        self,
        space: Space,
        parent: Origin,
        mu: PerField,
        orientation: int = 0,
        strained: bool = False,
    ) -> Droplet | None:
        """Return it in the orientation of this rank, or None if it has no cell of its own.

        If `strained`, it is forced to fit the box.
        """
        return None


class UniformEnd(End):
    def __init__(self, problem: Problem, name: str) -> None:
        super().__init__(problem, name)
        self.bulk = name

    def start(self, ensemble: Ensemble, parent: Array | None = None) -> Array | str:
        cells = self._problem.cells
        state = cells.at(self.name, ensemble_for(self.name, ensemble, cells.theory))
        return self._space.uniform(state.waves.mean) if state.exists else state.name

    def phase_of(self, pattern: Pattern) -> str | None:
        return self.name if pattern.phase == DISORDERED else None

    def droplet(
        self,
        space: Space,
        parent: Origin,
        mu: PerField,
        orientation: int = 0,
        strained: bool = False,
    ) -> Droplet:
        state = self._problem.cells.at(self.name, Ensemble.at(mu))
        drive = self.driving_force(parent.energy, mu)
        return Droplet(state.name, drive, Material(space.uniform(state.waves.mean)))


class OrderedEnd(End):
    def __init__(self, problem: Problem, name: str) -> None:
        super().__init__(problem, name)
        self.bulk = problem.variants(name)[0]
        self._wavenumber = problem.system.scales.wavenumber
        self._first_orientation = (
            problem.case.transition.orientation if name == problem.target else 0
        )

    def placed(self, parent: Array | None = None) -> Phase:
        choices = placing.placements(self._problem, self.name, self._space, parent)
        return choices[0 if parent is None else self._first_orientation % len(choices)]

    def orientations(self, parent: Array) -> list[int]:
        return placing.distinct_orientations(self._problem, self.name, parent)

    def driving_force(self, energy: float, mu: PerField) -> float | None:
        return self._in_cell(self._problem.variants(self.name)[0], energy, mu)[0]

    def _in_cell(self, phase: Phase, energy: float, mu: PerField) -> tuple[float | None, Bulk]:
        """Return the driving force and the cell, which a droplet changes if it must to grow."""
        for resize in (self._problem.cells.resizes(phase), True):
            drive = self._problem.cells.driving_force(energy, mu, phase, resize)
            if drive is None or drive > 0:
                break
        return drive, self._problem.cells.at(phase, Ensemble.at(mu), resize)

    def exact(self, ensemble: Ensemble, parent: Array | None = None) -> Bulk:
        return self._strained(self.placed(parent), ensemble)

    def _strained(self, phase: Phase, ensemble: Ensemble) -> Bulk:
        return self._problem.cells.at(phase.fitted(self._space.box, self._wavenumber), ensemble)

    def start(self, ensemble: Ensemble, parent: Array | None = None) -> Array | str:
        problem = self._problem
        phase = self.placed(parent)
        if parent is not None and strain(phase, self._space.box, self._wavenumber) > UNHOLDABLE:
            return DISORDERED
        cell = self._strained(phase, ensemble)
        # A parent that only the box makes decay is let do so, for that to be named as the cause.
        if not cell.exists:
            own = cell if parent is not None else problem.cells.at(phase, ensemble)
            if not own.exists:
                return own.name
        return placing.periodic(problem, phase, cell.waves, self._space, parent)

    def droplet(
        self,
        space: Space,
        parent: Origin,
        mu: PerField,
        orientation: int = 0,
        strained: bool = False,
    ) -> Droplet:
        problem = self._problem
        orientation += self._first_orientation
        choices = placing.placements(problem, self.name, space, parent.x)
        phase = choices[orientation % len(choices)]
        drive, cell = self._in_cell(phase, parent.energy, mu)
        if drive is None:
            return Droplet(cell.name)
        if strained or placing.fits(problem, phase):
            x = placing.periodic(problem, phase, cell.waves, space, parent.x)
            return Droplet(self.name, drive, Material(x))
        return Droplet(
            self.name, drive, placing.crystal(problem, phase, cell, space, parent.x, orientation)
        )


class FileEnd(End):
    def start(self, ensemble: Ensemble, parent: Array | None = None) -> Array:
        system = self._problem.system
        space = self._space
        file = split_file(self.name)
        assert file is not None
        x = system.constrain(read_state(*file, system))
        offset = self._problem.case.transition.offset
        if parent is not None and offset is not None:
            return space.shifted(x, np.array(offset))
        return system.aligned(x, parent) if parent is not None and space.modulation(parent) else x

    def phase_of(self, pattern: Pattern) -> str:
        return pattern.phase

    def planes(self, pattern: Pattern) -> Array | None:
        if pattern.perfect or pattern.phase not in ("lam", "hex") or self._space.box.dim == 3:
            return None
        assert pattern.fitted is not None
        return self._problem.system.scales.wavenumber * pattern.fitted.wavevectors


class FaultedEnd(End):
    """A named phase with the case's [defect] built in. Like a file's, its cell is the box."""

    guess_in_words = "the defect that was built"

    def __init__(self, problem: Problem, name: str) -> None:
        super().__init__(problem, name)
        self._table = problem.case.defect
        self._wavenumber = problem.system.scales.wavenumber
        choices = placing.placements(problem, name, self._space, None)
        upright = [phase for phase in choices if not phase.wavevectors[:, 2:].round(9).any()]
        self._phase = spanned_by_its_waves(upright[0] if upright else choices[0])
        self._fitted = self._phase.fitted(self._space.box, self._wavenumber)
        if np.abs(self._fitted.wavevectors[:, 2:]).max(initial=0.0) > 1e-9:
            raise InputError(f"A defect runs along z, but in this box {name} varies along z.")
        scales, lengths = problem.system.scales, self._space.box.lengths
        self.stride = (
            CORE_STRIDE * scales.amplitude / np.sqrt(np.prod(self._wavenumber * lengths[:2]))
        )

    @cached_property
    def _bicrystal(self) -> Bicrystal:
        assert self._table.angle is not None
        basis = self._wavenumber * self._phase.basis
        return Bicrystal(self._space.box, self._phase, basis, self._table.angle)

    def _crest(self, waves: Waves) -> Array:
        """Return the origin of the cell nearest the box's middle, with the phase best placed.

        A wall can cost a rigid lattice the same anywhere. Then rounding must not choose its place.
        """
        system, space = self._problem.system, self._space
        lattice = self._phase.lattice(space.box, self._wavenumber)
        shift = np.zeros(space.box.dim)
        if system.potential:
            bare = waves.placed(space, lattice)
            best = system.potential.best_shift(bare)
            moved, closed = space.shifted(bare, best), system.conserving(True).suited_to(bare)
            by_yielding = closed.value(moved) - energy_after_one_step(closed, moved)
            if closed.value(bare) - closed.value(moved) > by_yielding:
                shift = best
        past = lattice @ (0.5 - shift)
        return np.asarray(0.5 - np.linalg.pinv(lattice) @ (past - np.rint(past + TIE)))

    def start(self, ensemble: Ensemble, parent: Array | None = None) -> Array | str:
        separation = self._table.separation
        cell = self._problem.cells.at(self._fitted if separation else self._phase, ensemble)
        if not cell.exists:
            return cell.name
        if separation is None:
            return self._bicrystal.field(self._space, cell.waves)
        basis = self._wavenumber * self._fitted.basis
        crest = self._crest(cell.waves)
        return dislocation_pair(self._space, basis, cell.waves, [*separation, 0.0][:2], crest)

    def phase_of(self, pattern: Pattern) -> str:
        """Two grains show no one pattern, or by chance that of another phase."""
        is_another = pattern.perfect and pattern.phase != self.name
        return pattern.phase if is_another else self.name

    def planes(self, pattern: Pattern) -> Array | None:
        is_ours = self.phase_of(pattern) == self.name
        return self._wavenumber * self._fitted.wavevectors if is_ours else None

    def warnings(self) -> list[RunWarning]:
        asked = self._table.angle
        if asked is None or abs(self._bicrystal.angle - asked) < SAME_ANGLE:
            return []
        said = f"the grains are {self._bicrystal.angle:g} degrees apart, which is the nearest to"
        return [RunWarning("other_angle", f"{said} defect.angle = {asked:g} that this box holds.")]


def end_of(problem: Problem, name: str) -> End:
    if split_file(name):
        return FileEnd(problem, name)
    return OrderedEnd(problem, name) if problem.variants(name) else UniformEnd(problem, name)


def parent_end(problem: Problem) -> End:
    name = problem.case.transition.parent
    return FaultedEnd(problem, name) if problem.case.defect.kind else end_of(problem, name)
