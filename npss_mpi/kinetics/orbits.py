"""The saddles that are equivalent to one, and the zero modes that lead to them.

Every symmetry of the parent takes a saddle to another one that leads out of it. So their number is
the parent's group over the saddle's, and what is continuous in that gives zero modes. These are
known here by their symmetry: a grid or a box may well pin them.
"""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, complex_view, stack
from npss_mpi.multilevel.levels import strong_modes
from npss_mpi.physics.system import System
from npss_mpi.spectral.directions import across, span_of
from npss_mpi.spectral.positions import coordinates, peak_position
from npss_mpi.spectral.space import Space
from npss_mpi.structure.defects import ON_DEFECT
from npss_mpi.structure.lattices import Lattice, lattice_of
from npss_mpi.structure.nucleus import difference, envelope, local_average, rotation_modes
from npss_mpi.structure.patterns import PEAK_WIDTH, clustered_peaks
from npss_mpi.structure.places import ON_POTENTIAL
from npss_mpi.structure.point_groups import PointGroup, point_group

#: Symmetries are judged out to this many periods, or this share of the box if that is less.
REACH, MOST_OF_BOX = 2.0, 0.4
#: A motion that changes a state by under this share of what another does is none.
STILL = 1e-3
#: A nucleus reaches as far as it has this share of its amplitude.
FRINGE = 0.1
#: A nucleus' lattice is made of the peaks with over this share of the strongest one's power.
STRONG_PEAK = 0.25
#: A parent's waves are exact, and close their cells to this share.
COMMENSURATE = 0.03


@dataclass
class ZeroMode:
    kind: str
    #: The length of its orbit in the norm ∫u² dx, for a unit of length or a radian. If the parent
    #: has the mode too, that over the parent's.
    volume: float
    shared: bool = False


@dataclass
class Counting:
    modes: list[ZeroMode]
    copies: float  # equivalent saddles that no zero mode leads to, for each unit of `per`
    per: str
    is_exact: bool  # whether the parent has a cell to count by


@dataclass
class Orbit:
    counting: Counting
    of_parent: Array  # orthonormal zero modes
    of_saddle: Array
    #: The gradients of the nucleus' angles and of its place on a lattice, each over its period. It
    #: rotates and slides along these, freely or not.
    places: Array
    kinds: list[str]  # of each: "rotation" or "slide"


def _slopes(space: Space, x: Array, directions: Array) -> Array:
    """Return the derivative of `x` along each of these directions (rows)."""
    if not len(directions):
        return space.no_vectors()
    return np.asarray(directions @ space.box.basis @ space.derivatives(x))


def _varying(space: Space, x: Array, within: Array) -> Array:
    """Return the directions `within` these orthonormal rows along which a state is not constant."""
    if not (len(within) and space.modulation(x)):
        return within[:0]
    slopes = _slopes(space, x, np.eye(space.box.dim))
    gram = space.gram(slopes, slopes)
    squares, axes = space.comm.decide(lambda: np.linalg.eigh(within @ gram @ within.T))
    return np.asarray(axes.T[squares > STILL**2 * np.trace(gram)] @ within)


def _autocorrelation(space: Space, x: Array) -> Array:
    """Return the field's autocorrelation, which has the symmetry of its diffraction pattern."""
    field = space.scalar.zeros()
    complex_view(field)[:] = space.power(space.with_mean(x, 0.0))
    space.modes.clear_unused(field)
    return space.scalar.to_grid(field)


class Nucleus:
    """The change of the parent, with its centroid, which is that of its envelope's fourth power."""

    def __init__(self, system: System, parent: Array, saddle: Array, near: list[float]) -> None:
        space, self._system = system.space, system
        self.change = difference(system, saddle, parent)
        self._squares = envelope(system, self.change) ** 2
        self._total = float(space.comm.sum(np.vdot(self._squares, self._squares)))
        self.centre = np.array(near)
        weights = self._squares**2 / self._total
        for _ in range(2):
            shift = space.comm.sum([np.sum(weights * x) for x in coordinates(space, self.centre)])
            self.centre = self.centre + shift @ space.box.basis / (2 * np.pi)
        around = coordinates(space, self.centre)
        self.moments = space.comm.sum([[np.sum(weights * x * y) for x in around] for y in around])

    def share_of(self, mode: Array) -> float:
        """Return the share of a mode's square that lies in the nucleus."""
        comm = self._system.space.comm
        squares = envelope(self._system, mode) ** 2
        inside = self._squares > FRINGE**2 * comm.max(self._squares.max(initial=0.0))
        return float(np.divide(*comm.sum([squares[inside].sum(), squares.sum()])))

    def place_gradient(self, direction: Array) -> Array:
        """Return the gradient of the centroid's coordinate in this direction."""
        system, space = self._system, self._system.space
        along = sum(d * x for d, x in zip(direction, coordinates(space, self.centre), strict=True))
        weight = self._squares * along * (4 * space.box.points / self._total)
        weight = local_average(system, weight) if system.theory.forms_patterns else weight
        return space.from_grid(space.to_grid(self.change) * weight)

    def lattice(self, within: Array) -> Lattice:
        """Return the lattice of the nucleus' own pattern, along the orthonormal rows `within`."""
        space, wavenumber = self._system.space, self._system.scales.wavenumber
        indices, values = space.peaks(self.change, 2000)
        waves = (space.box.basis @ indices).T
        short = np.linalg.norm(waves, axis=1) > wavenumber / 2
        if not (self._system.theory.forms_patterns and short.any()):
            return Lattice(within[:0], 1.0)
        width = 2 * PEAK_WIDTH * wavenumber
        centres, powers, _ = clustered_peaks(waves[short], np.abs(values[short]) ** 2, width, 30)
        return lattice_of(centres[powers > STRONG_PEAK * powers[0]], within, np.inf)


def _lengths(space: Space, rows: Array) -> tuple[Array, list[float]]:
    """Return the rows made orthonormal in turn, and the length of each one's new part.

    Lengths are in the norm ∫u² dx. A row that has no new part is left out, with the length zero.
    """
    basis = space.no_vectors()
    lengths = []
    least = STILL * max(map(space.norm, rows), default=0.0)
    for row in rows:
        space.project_out(row, basis)
        length = space.norm(row)
        if length > least:
            basis = stack([basis, row / length], space.size)
        lengths.append(float(length * np.sqrt(space.box.volume)) if length > least else 0.0)
    return basis, lengths


@dataclass(frozen=True)
class _Groups:
    """The point groups that decide how many equivalent saddles there are."""

    of_parent: PointGroup
    of_nucleus: PointGroup
    of_pattern: PointGroup  # the nucleus' diffraction pattern
    centre: Array  # of the parent's group


@dataclass(frozen=True)
class _Motions:
    """The continuous symmetries that move the saddle, without the parent's phasons."""

    modes: list[ZeroMode]
    of_parent: Array  # orthonormal rows
    of_saddle: Array
    spanned: int  # directions in which the nucleus spans the box


class Orbits:
    """Counts the saddles that are equivalent to one.

    `bulk` is the parent without any potential, and `site` is that of the `Saddle`.
    """

    def __init__(
        self, system: System, parent: Array, bulk: Array, nucleus: Nucleus, site: str | None
    ) -> None:
        space, potential = system.space, system.potential
        self._system = system
        self._space = space
        self._parent = parent
        self._nucleus = nucleus
        self._bulk = bulk
        self._site = site
        self._all = np.eye(space.box.dim)
        #: The directions in which the energy is the same everywhere, and the nucleus could be.
        self._kept = span_of(potential.kept @ space.box.edges) if potential else self._all
        self._free = self._kept if site == ON_POTENTIAL else self._all
        modes = strong_modes(space, bulk) if space.modulation(bulk) else self._all[:, :0]
        self._lattice = lattice_of((space.box.basis @ modes).T, self._free, COMMENSURATE)
        #: Those of the latter in which the parent does not vary.
        self._even = across(self._lattice.axes, self._free)
        #: The parent's translations. One with defects also varies along its stripes.
        self._moving = across(self._even, self._kept)
        varying = _varying(space, parent, self._kept)
        if len(varying) > len(self._moving):
            self._moving = varying
        if site == ON_DEFECT:  # the nucleus can move only along the defect
            self._even = across(self._moving, self._kept)
        side = 2 * np.pi / np.linalg.norm(space.box.basis, axis=0).max()
        self._reach = min(REACH * system.scales.period, MOST_OF_BOX * side)

    def _groups(self) -> _Groups:
        system = self._system
        space = self._space
        nucleus = self._nucleus
        reach = self._reach
        origin = np.zeros_like(nucleus.centre)
        centre = nucleus.centre
        anisotropy = []
        if not system.theory.is_isotropic:
            anisotropy = [_autocorrelation(space, np.sqrt(_response(system)))]
        surroundings = []
        if system.potential and self._site == ON_POTENTIAL:
            surroundings = [*system.potential.maps, *space.by_field(space.to_grid(self._parent))]
            if not len(self._kept):
                centre = _middle(space, np.max(np.abs(system.potential.maps), axis=0))
            groups = [point_group(space, surroundings, centre, reach)]
            if anisotropy:
                groups.append(point_group(space, anisotropy, origin, reach))
            of_parent = min(groups, key=lambda group: (len(group.axes), group.order))
        else:
            lattice = [_autocorrelation(space, self._bulk)] if len(self._lattice.axes) else []
            of_parent = point_group(space, [*anisotropy, *lattice], origin, reach)
        own = [*space.by_field(space.to_grid(nucleus.change)), *surroundings]
        of_nucleus = point_group(space, own, nucleus.centre, reach, nucleus.moments)
        pattern = [_autocorrelation(space, nucleus.change)]
        of_pattern = point_group(space, pattern, origin, reach, nucleus.moments)
        if self._site == ON_DEFECT:  # which has no symmetry beyond that of the nucleus on it
            of_parent = of_nucleus
        return _Groups(of_parent, of_nucleus, of_pattern, centre)

    def _angles(self, axes: Array, centre: Array, volume: float) -> Array:
        """Return the gradients of the nucleus' angles about the `axes`, each over its period.

        All its orientations fill this `volume` of angles.
        """
        space = self._space
        if not len(axes):
            return space.no_vectors()
        rotations = rotation_modes(space, self._nucleus.change, centre)  # about −z, y and −x
        rotations = axes @ (
            rotations if len(rotations) == 1 else rotations[::-1] * [[1], [-1], [1]]
        )
        duals = np.linalg.inv(space.gram(self._system.constrain(rotations), rotations)) @ rotations
        return np.asarray(duals / volume ** (1 / len(axes)))

    def _places(self, sites: float, is_round: bool) -> Array:
        """Return the gradients of the nucleus' place on each lattice, each over its period.

        A cell has this many equivalent `sites`. A round nucleus has no lattice of its own.
        """
        space, nucleus = self._space, self._nucleus
        nowhere = self._all[:0]
        own = nucleus.lattice(nowhere if is_round else self._even)
        pinned = nucleus.lattice(nowhere if is_round else across(self._free, self._all))
        count = len(self._lattice.axes) + len(own.axes) + len(pinned.axes)
        rows = []
        for lattice in (self._lattice, own, pinned):
            for axis in lattice.axes:
                if lattice is pinned:  # the potential pins its envelope, and its lattice slides
                    row = _slopes(space, nucleus.change, axis[None])[0]
                    row /= space.dot(row, row)
                else:
                    row = nucleus.place_gradient(axis)
                rows.append(row * sites ** (1 / count) / lattice.cell ** (1 / len(lattice.axes)))
        return self._system.constrain(stack(rows, space.size))

    def _per(self) -> str:
        """Return the unit that the rate is counted per, such as "volume"."""
        if self._site == ON_DEFECT:
            return ("site", "length", "area")[len(self._even)]
        lost = len(self._all) - len(self._free)
        return "impurity" if not len(self._free) else ("volume", "area", "length")[lost]

    def _motions(self, saddle: Array) -> _Motions:
        system, space = self._system, self._space

        def moves_of(x: Array) -> list[Array]:
            return [_slopes(space, x, self._moving), system.field_rotations(x)]

        # The parent shares the first two kinds. The nucleus alone moves along the third.
        translations, rotations = moves_of(saddle)
        own_translations = _slopes(space, self._nucleus.change, self._even)
        kinds = ["translation"] * len(translations) + ["field rotation"] * len(rotations)
        kinds += ["translation"] * len(own_translations)
        rows = stack([translations, rotations, own_translations], space.size)
        parents_rows = stack(moves_of(self._parent), space.size)
        of_parent, before = _lengths(space, system.constrain(parents_rows))
        of_saddle, after = _lengths(space, system.constrain(rows))

        modes = []
        spanned = 0
        before += [0.0] * (len(after) - len(before))
        for kind, old, new in zip(kinds, before, after, strict=True):
            if new and old:
                modes.append(ZeroMode(kind, new / old, shared=True))
            elif new:
                modes.append(ZeroMode(kind, new))
            elif kind == "translation":
                spanned += 1
        return _Motions(modes, of_parent, of_saddle, spanned)

    def _copies(self, groups: _Groups, motions: _Motions, can_rotate: bool) -> float:
        """Return how many equivalent saddles no zero mode leads to, for each unit of `_per`."""
        box = self._space.box
        copies = 1.0 if can_rotate else max(groups.of_parent.order / groups.of_nucleus.order, 1.0)
        for mode in motions.modes:
            if mode.kind == "field rotation" and not mode.shared:
                copies *= 2 * np.pi
        # Along a direction in which it spans the box, there is only one nucleus to the box.
        copies /= box.volume ** (motions.spanned / box.dim)
        return float(copies if self._site == ON_DEFECT else copies / self._lattice.cell)

    def orbit(self, saddle: Array, null: Array) -> Orbit:
        """Return the saddle's zero modes, its copies, and the coordinates along which it moves.

        `null` has the parent's zero modes. Those that no symmetry of space explains are phasons.
        """
        space = self._space
        groups = self._groups()
        of_parent, of_nucleus = groups.of_parent, groups.of_nucleus
        motions = self._motions(saddle)
        with_null = space.orthonormal(stack([motions.of_parent, null], space.size), 0.5)
        phasons = with_null[len(motions.of_parent) :]

        # The nucleus can rotate about those of the parent's axes about which it is not round.
        axes = across(of_nucleus.axes, of_parent.axes)
        angles = self._angles(axes, groups.centre, of_parent.volume / of_nucleus.volume)
        most_sites = np.inf if len(of_parent.axes) else of_parent.order
        sites = max(min(groups.of_pattern.order, most_sites) / of_nucleus.order, 1.0)
        slides = self._places(sites, is_round=len(of_nucleus.axes) == 2 * space.box.dim - 3)

        counting = Counting(
            motions.modes + [ZeroMode("phason", 1.0, shared=True) for _ in phasons],
            self._copies(groups, motions, can_rotate=len(axes) > 0),
            self._per(),
            is_exact=self._site == ON_DEFECT or (self._lattice.is_periodic and not len(phasons)),
        )
        return Orbit(
            counting,
            space.orthonormal(stack([motions.of_parent, phasons], space.size)),
            space.orthonormal(stack([motions.of_saddle, phasons], space.size)),
            stack([angles, slides], space.size),
            ["rotation"] * len(angles) + ["slide"] * len(slides),
        )


def _middle(space: Space, strength: Array) -> Array:
    """Return the centroid of an impurity."""
    peak = peak_position(space, strength)
    total = space.comm.sum(np.sum(strength**2))
    shift = space.comm.sum([np.sum(strength**2 * x) for x in coordinates(space, peak)]) / total
    return np.asarray(peak + shift @ space.box.basis / (2 * np.pi))


def _response(system: System) -> Array:
    """Return 1/(D + σ)² as a vector, which has the symmetry of the energy itself."""
    return np.asarray(1 / (system.stiffness() + system.typical_curvature) ** 2)
