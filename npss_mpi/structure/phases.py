"""The ordered phases, as sets of plane waves."""

from dataclasses import dataclass, replace
from itertools import combinations, permutations, product

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.spectral.box import Box
from npss_mpi.structure import packings

GOLDEN = (1 + 5**0.5) / 2
DISORDERED = "dis"
#: A second uniform state, beside the disordered one. It needs a free mean.
UNIFORM = "uniform"
#: The names of a model's uniform minima: the disordered state, then the others from the lowest on.
UNIFORM_NAMES = (DISORDERED, UNIFORM, *(f"{UNIFORM}-{number}" for number in range(2, 10)))


@dataclass(frozen=True, eq=False)
class Phase:
    """Waves with the wavevectors `modes @ basis`, in units of the model's wavenumber.

    Each comes with its negative. A box rounds the basis, not the single waves, so that every
    triangle of waves stays closed. A basis of more rows than dimensions is a quasicrystal's.
    """

    name: str
    basis: Array
    modes: Array
    amplitudes: Array
    #: Whether no symmetry fixes the cell's proportions, so that each edge relaxes on its own.
    free_edges: bool = False
    #: Whether it is a packing of spheres, whose many waves come from their sites.
    by_sites: bool = False
    #: Whether an anisotropic energy has set its orientation, so that it may not be rotated.
    is_fixed: bool = False
    #: Each wave's unit vector among several fields, in columns; by default the softest one.
    fields: Array | None = None
    #: Where each field's mean starts, if that is free.
    mean: Array | None = None

    @property
    def dim(self) -> int:
        return int(self.basis.shape[1])

    @property
    def wavevectors(self) -> Array:
        return np.asarray(self.modes @ self.basis)

    @property
    def is_quasicrystal(self) -> bool:
        return len(self.basis) > self.dim

    @property
    def changes_cell(self) -> bool:
        """Whether its ideal cell is only a start, so that it is always relaxed free of stress."""
        return self.free_edges or self.by_sites

    def rotated(self, rotation: Array) -> "Phase":
        return replace(self, basis=self.basis @ rotation.T)

    def stretched(self, sizes: Array) -> "Phase":
        """Return the phase with each edge of its cell this many times as long."""
        return replace(self, basis=self.basis / sizes[:, None])

    def lattice(self, box: Box, wavenumber: float) -> Array:
        """Return the modes of the box that are nearest to the basis, as rows."""
        # The offset makes equal halves round alike, whatever their round-off.
        exact = wavenumber * self.basis @ box.edges.T
        return np.asarray(np.sign(exact) * np.floor(np.abs(exact) + 0.5 + 1e-9), np.int64)

    def indices(self, box: Box, wavenumber: float) -> Array:
        """Return the waves as modes of the box, in columns."""
        return np.asarray(self.modes @ self.lattice(box, wavenumber)).T

    def fitted(self, box: Box, wavenumber: float) -> "Phase":
        """Return the phase as the box strains it."""
        lattice = self.lattice(box, wavenumber)
        # An edge of the cell that is longer than the box carries none of the waves.
        basis = np.where(
            lattice.any(axis=1, keepdims=True), lattice @ box.basis.T / wavenumber, self.basis
        )
        return replace(self, basis=basis)


def make_phase(name: str, basis: object, modes: object, amplitudes: object = 1.0) -> Phase:
    table = np.array(modes, np.int64)
    return Phase(name, np.array(basis, float), table, np.ones(len(table)) * np.array(amplitudes))


def from_sites(name: str, edges: Array, sites: Array, free_edges: bool = True) -> Phase:
    """Return spheres at the `sites`, in fractions of the cell's `edges` (rows, in units of 2π)."""
    basis = np.linalg.inv(edges).T
    return Phase(name, basis, *packings.main_waves(basis, sites), free_edges, by_sites=True)


def _directions(*degrees: float) -> Array:
    angles = np.radians(degrees)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _family(*index: int) -> list[tuple[int, ...]]:
    """Return one of each pair ± among the permutations and sign changes of `index`."""
    signed = product(permutations(index), product((1, -1), repeat=3))
    members = {tuple(s * i for s, i in zip(signs, order, strict=True)) for order, signs in signed}
    return sorted((m for m in members if m > (0, 0, 0)), reverse=True)


def _cubic(name: str, square: int, modes: object, amplitudes: object = 1.0) -> Phase:
    """Return the phase of these modes of the cubic cell of side 2π √square."""
    return make_phase(name, np.eye(3) / np.sqrt(square), modes, amplitudes)


def _star(name: str, basis: Array, ring: list[tuple[int, ...]], reach: int) -> Phase:
    """Return a plane quasicrystal of this inner `ring`, whose waves go half around in their order.

    Its outer ring has the sums of those that lie `reach` places apart.
    """
    inner = np.array(ring)
    outer = inner + np.vstack([inner[reach:], -inner[:reach]])
    return make_phase(name, basis, np.vstack([inner, outer]))


def _icosahedral() -> Phase:
    """Return the phase whose basis points to an icosahedron's corners.

    Its inner waves are that body's edges, and its outer ones its shorter diagonals.
    """
    corners = [np.roll([0, 1, sign * GOLDEN], turn) / 2 for turn in range(3) for sign in (1, -1)]
    unit = np.eye(6, dtype=int)
    modes = [unit[i] + sign * unit[j] for i, j in combinations(range(6), 2) for sign in (1, -1)]
    modes.sort(key=lambda mode: round(float(np.linalg.norm(mode @ corners)), 6))
    return make_phase("icosahedral", corners, modes)


def _catalogue() -> list[Phase]:
    """Return every phase in each of its usual orientations, the preferred one first."""
    triangle = [(1, 0), (0, 1), (-1, 1)]
    plane = _directions(0, 60)
    star = _directions(0, 30, 60, 90)
    four = [tuple(row) for row in np.eye(4, dtype=int).tolist()]
    ring = np.vstack([four, (-1, 0, 1, 0), (0, -1, 0, 1)])  # 0°, 30°, ... 150°
    outer = ring + np.vstack([ring[1:], -ring[0]])  # 15°, 45°, ... 165°
    gyroid = [(1, -2, 1), (-2, 1, 1), (-1, -1, 2), (-1, 1, 2), (-1, -2, 1), (2, -1, 1)]
    gyroid += [(1, 2, 1), (1, 1, 2), (2, 1, 1), (-2, -1, 1), (1, -1, 2), (-1, 2, 1)]
    a15 = _family(2, 1, 0)
    a15_signs = [1 if abs(m[m.index(0) - 2]) == 2 else -1 for m in a15]
    fddd = [(1, 1, 1), (0, 2, 2), (1, 1, -1), (1, -1, 1), (1, -1, -1), (0, 2, -2), (0, 0, 4)]
    fddd_basis = np.diag([np.sqrt(3) / 2, np.sqrt(3) / 4, 1 / 4])
    return [
        make_phase("lam", _directions(0), [(1,)]),
        make_phase("hex", plane, triangle),
        make_phase("square", np.eye(2), [(1, 0), (0, 1), (1, 1), (1, -1)], [1, 1, 0.6, 0.6]),
        make_phase("square", np.eye(2), [(1, 0), (0, 1)]),
        make_phase("lq", star, np.vstack([ring[[0, 1, 3, 5]], outer[[0, 5]]])),
        make_phase("ddqc", star, np.vstack([ring, outer])),
        _star("decagonal", _directions(0, 36, 72, 108), [*four, (-1, 1, -1, 1)], reach=2),
        _star("octagonal", _directions(0, 45, 90, 135), four, reach=1),
        _icosahedral(),
        _cubic("lam", 2, [(1, -1, 0)]),
        _cubic("lam", 1, [(1, 0, 0)]),
        _cubic("lam", 3, [(1, 1, 1)]),
        _cubic("lam", 6, [(1, -2, 1)]),
        _cubic("hex", 2, [(1, -1, 0), (0, 1, -1), (-1, 0, 1)]),
        _cubic("hex", 6, [*gyroid[:2], (1, 1, -2)]),
        make_phase("hex", np.pad(plane, ((0, 0), (0, 1))), triangle),
        _cubic("bcc", 2, _family(1, 1, 0)),
        _cubic("fcc", 3, _family(1, 1, 1) + _family(2, 0, 0), [1] * 4 + [0.5] * 3),
        _cubic("gyroid", 6, gyroid, [1] * 6 + [-1] * 6),
        _cubic("a15", 5, a15 + _family(2, 0, 0) + _family(2, 1, 1), a15_signs + [1] * 15),
        replace(make_phase("fddd", fddd_basis, fddd, [-1] * 2 + [1] * 5), free_edges=True),
        from_sites("hcp", *packings.HCP),
        from_sites("c14", *packings.C14),
        from_sites("c15", *packings.C15, free_edges=False),
        from_sites("sigma", *packings.SIGMA),
    ]


CATALOGUE = _catalogue()
#: The quasicrystals that a case knows if its model has their two rings.
ON_RINGS = ("decagonal", "octagonal", "icosahedral")
#: Cases from before these were built in may have phases of their own by the same names.
REDEFINABLE = ("fddd", "hcp", "c14", "c15", "sigma", "square", *ON_RINGS)
#: A few grains would pass for these, so they are known only to a case that may have them.
ON_REQUEST = ("square", *ON_RINGS)


def variants(name: str, dim: int) -> list[Phase]:
    return [phase for phase in CATALOGUE if phase.name == name and phase.dim == dim]


def phase_names(dim: int | None = None) -> list[str]:
    return [DISORDERED, UNIFORM, *dict.fromkeys(p.name for p in CATALOGUE if dim in (None, p.dim))]
