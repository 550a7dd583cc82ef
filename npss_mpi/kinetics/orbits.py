"""The saddles that are equivalent to one, and the zero modes that lead to them.

Every symmetry of the parent takes a saddle to another way out of it. So their number is the
parent's group over the saddle's, and what is continuous in that gives zero modes. These are known
here by their symmetry: a grid or a box may well pin them.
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
from npss_mpi.structure.nucleus import difference, envelope, local_average, turning_modes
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
    #: The gradients of the nucleus' angles and of its place on a lattice, each over its period.
    #: It turns and slides along these, freely or not.
    places: Array
    kinds: list[str]  # of each: "rotation" or "slide"


def _slopes(space: Space, x: Array, directions: Array) -> Array:
    if not len(directions):
        return space.no_vectors()
    return np.asarray(directions @ space.box.basis @ space.derivatives(x))


def _varying(space: Space, x: Array, within: Array) -> Array:
    """The directions `within` these orthonormal rows along which a state is not constant."""
    if not (len(within) and space.modulation(x)):
        return within[:0]
    slopes = _slopes(space, x, np.eye(space.box.dim))
    gram = space.gram(slopes, slopes)
    squares, axes = space.comm.decide(lambda: np.linalg.eigh(within @ gram @ within.T))
    return np.asarray(axes.T[squares > STILL**2 * np.trace(gram)] @ within)


def _autocorrelation(space: Space, x: Array) -> Array:
    """About the origin. It has the symmetry of the field's diffraction pattern."""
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
        self.centre, weights = np.array(near), self._squares**2 / self._total
        for _ in range(2):
            shift = space.comm.sum([np.sum(weights * x) for x in coordinates(space, self.centre)])
            self.centre = self.centre + shift @ space.box.basis / (2 * np.pi)
        around = coordinates(space, self.centre)
        self.moments = space.comm.sum([[np.sum(weights * x * y) for x in around] for y in around])

    def share_of(self, mode: Array) -> float:
        """Of a mode's square, the share that lies in the nucleus."""
        comm, squares = self._system.space.comm, envelope(self._system, mode) ** 2
        inside = self._squares > FRINGE**2 * comm.max(self._squares.max(initial=0.0))
        return float(np.divide(*comm.sum([squares[inside].sum(), squares.sum()])))

    def place_gradient(self, direction: Array) -> Array:
        """That of the centroid's coordinate in this direction."""
        system, space = self._system, self._system.space
        along = sum(d * x for d, x in zip(direction, coordinates(space, self.centre), strict=True))
        weight = self._squares * along * (4 * space.box.points / self._total)
        weight = local_average(system, weight) if system.theory.forms_patterns else weight
        return space.from_grid(space.to_grid(self.change) * weight)

    def lattice(self, within: Array) -> Lattice:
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
    """The rows made orthonormal in turn, and the length of each one's new part in the norm ∫u² dx.

    One that has no new part gets no row, and the length zero.
    """
    basis, lengths = space.no_vectors(), []
    least = STILL * max(map(space.norm, rows), default=0.0)
    for row in rows:
        space.project_out(row, basis)
        if (length := space.norm(row)) > least:
            basis = stack([basis, row / length], space.size)
        lengths.append(float(length * np.sqrt(space.box.volume)) * (length > least))
    return basis, lengths


class Orbits:
    """`bulk` is the parent without any features, and `site` is that of the `Saddle`."""

    def __init__(
        self, system: System, parent: Array, bulk: Array, nucleus: Nucleus, site: str | None
    ) -> None:
        space, features = system.space, system.features
        self._system, self._space, self._parent, self._nucleus = system, space, parent, nucleus
        self._bulk, self._site, self._all = bulk, site, np.eye(space.box.dim)
        #: The directions in which the energy is the same everywhere, and the nucleus could be.
        self._kept = span_of(features.kept @ space.box.edges) if features else self._all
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

    def _groups(self) -> tuple[PointGroup, PointGroup, PointGroup, Array]:
        """The parent's, the nucleus', that of the nucleus' diffraction, and the first's centre."""
        system, space, nucleus, reach = self._system, self._space, self._nucleus, self._reach
        origin, centre, common, marks = 0 * nucleus.centre, nucleus.centre, [], []
        if not system.theory.is_isotropic:
            common = [_autocorrelation(space, np.sqrt(_response(system)))]
        if system.features and self._site == ON_POTENTIAL:
            marks = [*system.features.maps, *space.by_field(space.to_grid(self._parent))]
            if not len(self._kept):
                centre = _middle(space, np.max(np.abs(system.features.maps), axis=0))
            groups = [point_group(space, marks, centre, reach)]
            groups += [point_group(space, common, origin, reach)] * len(common)
            parent = min(groups, key=lambda group: (len(group.axes), group.order))
        else:
            ordered = [_autocorrelation(space, self._bulk)] if len(self._lattice.axes) else []
            parent = point_group(space, [*common, *ordered], origin, reach)
        own = [*space.by_field(space.to_grid(nucleus.change)), *marks]
        site = point_group(space, own, nucleus.centre, reach, nucleus.moments)
        pattern = [_autocorrelation(space, nucleus.change)]
        return parent, site, point_group(space, pattern, origin, reach, nucleus.moments), centre

    def _angles(self, axes: Array, centre: Array, volume: float) -> Array:
        """All its orientations fill this `volume` of angles about the `axes`."""
        space = self._space
        if not len(axes):
            return space.no_vectors()
        turns = turning_modes(space, self._nucleus.change, centre)  # about −z, y and −x
        turns = axes @ (turns if len(turns) == 1 else turns[::-1] * [[1], [-1], [1]])
        duals = np.linalg.inv(space.gram(self._system.constrain(turns), turns)) @ turns
        return np.asarray(duals / volume ** (1 / len(axes)))

    def _places(self, sites: float, is_round: bool) -> Array:
        """Each cell of a lattice holds this many equivalent `sites`."""
        space, nucleus, rows = self._space, self._nucleus, []
        own = nucleus.lattice(self._even[: 0 if is_round else None])
        held = nucleus.lattice(across(self._free, self._all)[: 0 if is_round else None])
        count = len(self._lattice.axes) + len(own.axes) + len(held.axes)
        for lattice in (self._lattice, own, held):
            for axis in lattice.axes:
                if lattice is held:  # the features hold its envelope, and its lattice slides
                    row = _slopes(space, nucleus.change, axis[None])[0]
                    row /= space.dot(row, row)
                else:
                    row = nucleus.place_gradient(axis)
                rows.append(row * sites ** (1 / count) / lattice.cell ** (1 / len(lattice.axes)))
        return self._system.constrain(stack(rows, space.size))

    def _per(self) -> str:
        if self._site == ON_DEFECT:
            return ("site", "length", "area")[len(self._even)]
        lost = len(self._all) - len(self._free)
        return "impurity" if not len(self._free) else ("volume", "area", "length")[lost]

    def orbit(self, saddle: Array, null: Array) -> Orbit:
        """`null` has the parent's zero modes, of which the phasons are taken."""
        system, space, change = self._system, self._space, self._nucleus.change
        whole, site, pattern, centre = self._groups()
        moving = self._moving  # the parent moves along these, with the nucleus
        turning = across(site.axes, whole.axes)
        if self._site == ON_DEFECT:
            whole, site, turning = site, site, turning[:0]
        theirs = stack(
            [_slopes(space, self._parent, moving), system.field_turns(self._parent)], space.size
        )
        motions = {
            "translation": _slopes(space, saddle, moving),
            "field rotation": system.field_turns(saddle),
            "own translation": _slopes(space, change, self._even),
        }
        of_parent, before = _lengths(space, system.constrain(theirs))
        of_saddle, after = _lengths(space, system.constrain(stack([*motions.values()], space.size)))
        kinds = [kind.removeprefix("own ") for kind, rows in motions.items() for _ in rows]
        before += [0.0] * (len(after) - len(before))
        modes = [
            ZeroMode(kind, new / old if old else new, bool(old))
            for kind, old, new in zip(kinds, before, after, strict=True)
            if new
        ]
        phasons = space.orthonormal(stack([of_parent, null], space.size), 0.5)[len(of_parent) :]
        modes += [ZeroMode("phason", 1.0, True) for _ in phasons]
        copies = 1.0 if len(turning) else max(whole.order / site.order, 1.0)
        copies *= (2 * np.pi) ** sum(m.kind == "field rotation" and not m.shared for m in modes)
        # Along a direction in which it spans the box, there is only one nucleus to the box.
        spanning = sum(
            kind == "translation" and not new for kind, new in zip(kinds, after, strict=True)
        )
        copies /= space.box.volume ** (spanning / space.box.dim)
        copies /= 1.0 if self._site == ON_DEFECT else self._lattice.cell
        is_exact = self._site == ON_DEFECT or (self._lattice.is_periodic and not len(phasons))
        most = np.inf if len(whole.axes) else whole.order
        sites = max(min(pattern.order, most) / site.order, 1.0)
        angles = self._angles(turning, centre, whole.volume / site.volume)
        slides = self._places(sites, len(site.axes) == 2 * space.box.dim - 3)
        return Orbit(
            Counting(modes, float(copies), self._per(), is_exact),
            space.orthonormal(stack([of_parent, phasons], space.size)),
            space.orthonormal(stack([of_saddle, phasons], space.size)),
            stack([angles, slides], space.size),
            ["rotation"] * len(angles) + ["slide"] * len(slides),
        )


def _middle(space: Space, strength: Array) -> Array:
    """The centroid of an impurity."""
    peak, total = peak_position(space, strength), space.comm.sum(np.sum(strength**2))
    shift = space.comm.sum([np.sum(strength**2 * x) for x in coordinates(space, peak)]) / total
    return np.asarray(peak + shift @ space.box.basis / (2 * np.pi))


def _response(system: System) -> Array:
    """1/(D + σ) as a vector, which has the symmetry of the energy itself."""
    return np.asarray(1 / (system.stiffness() + system.typical_curvature) ** 2)
