"""A case's [potential], from its files and its shape. Each rank reads or makes its own block."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.checks import named_files
from npss_mpi.case.position_formula import AXES, PositionFormula
from npss_mpi.case.schema import Case, PotentialTable
from npss_mpi.errors import InputError
from npss_mpi.io.given_fields import field_shape, read_values
from npss_mpi.physics.capabilities import Potentials
from npss_mpi.physics.potential import NEGLIGIBLE
from npss_mpi.physics.system import System
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.positions import coordinates, offsets
from npss_mpi.spectral.space import Space

#: The defaults, over the wavenumber: a spot's size, a wall's thickness, and a face's width.
SPOT, WALL, EDGE = 1.0, 2 * np.pi, 0.5
#: A potential may be this many of the model's scales strong, which round-off still allows.
STRONGEST = 1e6
#: A size or an edge must be this share of the grid's spacing.
NARROWEST = 0.01
#: A formula is periodic if it repeats within this share of its range: on the faces of the box, and
#: this far beyond them, over the wavenumber.
PERIODIC, BEYOND = 0.02, 0.1


def _fractions(space: Space, shift: Array | int) -> list[Array]:
    """Return the block's points less the `shift`, in fractions of each edge from 0 to 1."""
    axes = zip(space.block, space.box.shape, np.resize(shift, space.box.dim), strict=True)
    return list(np.ix_(*((np.arange(part.start, part.stop) / n - s) % 1 for part, n, s in axes)))


def _at(formula: PositionFormula, space: Space, fractions: list[Array]) -> Array:
    edges = 2 * np.pi * space.box.edges
    position = (sum(e * t for e, t in zip(axis, fractions, strict=True) if e) for axis in edges.T)
    return formula([np.asarray(x) for x in position])


def _require_periodic(formula: PositionFormula, space: Space, wavenumber: float) -> None:
    """Refuse a formula that has no value somewhere, or that jumps where the box repeats."""
    comm, points = space.comm, _fractions(space, 0)
    values = _at(formula, space, points)
    if not comm.all(bool(np.isfinite(values).all())):
        raise InputError("potential.formula has no finite value at some points of the box.")
    spread = comm.max([values.max(initial=-np.inf), -values.min(initial=np.inf)]).sum()
    for axis, length in enumerate(space.box.lengths):
        near = np.array([0, BEYOND / (2 * np.pi * length * wavenumber)])
        near = near.reshape([-1 if other == axis else 1 for other in range(space.box.dim)])
        first, last = (
            _at(formula, space, [*points[:axis], near + side, *points[axis + 1 :]])
            for side in (0, 1)
        )
        jump = float(comm.max(np.nan_to_num(np.abs(last - first)).max(initial=0.0)))
        if jump > PERIODIC * spread + NEGLIGIBLE * float(comm.max(np.abs(first).max(initial=0))):
            raise InputError(
                f"potential.formula is not periodic in the box: along {AXES[axis]} it is off by "
                f"{jump:.2g} where the box repeats, at {2 * np.pi * length:.6g}. Fit its periods "
                "to the box, or let it fade before the faces."
            )


def _shape(case: Case, space: Space, wavenumber: float, shift: Array | int = 0) -> Array:
    """Return the case's shape on this rank's block. A file's cannot be shifted."""
    table = case.potential
    if table.file:
        return _from_file("potential.file", named_files(case)["potential.file"], space)
    if table.formula:
        return _at(PositionFormula(case), space, _fractions(space, shift))
    return _body(table, space, wavenumber, shift)


def _body(table: PotentialTable, space: Space, wavenumber: float, shift: Array | int) -> Array:
    """Return a spot, a wall or a slit: 0 in the bulk, and 1 in the body."""
    centre = np.array(table.centre or [0.5] * space.box.dim) + shift
    spacing = float((2 * np.pi * space.box.lengths / space.box.shape).min())
    for key, length in (("size", table.size), ("edge", table.edge)):
        if length and length < NARROWEST * spacing:
            raise InputError(
                f"potential.{key} = {length:g} is far below the grid's spacing of {spacing:.3g}."
            )
    if table.shape == "spot":
        squares = sum(x * x for x in coordinates(space, centre))
        return np.asarray(np.exp(-squares / (2 * (table.size or SPOT / wavenumber) ** 2)))
    axis = "xyz".index(table.normal or "x")
    across = 2 * np.pi / float(np.linalg.norm(space.box.basis[:, axis]))
    size = table.size or (WALL / wavenumber if table.shape == "wall" else across / 2)
    if size >= across:
        raise InputError(
            f"The {table.shape} does not fit: potential.size is {size:.4g}, and the box is "
            f"{across:.4g} across. Its side is 2*pi*domain.L."
        )
    distance = across * offsets(space, centre)[axis]
    edge = table.edge or EDGE / wavenumber
    slab = sum(  # with its periodic images
        np.tanh((d + size / 2) / edge) - np.tanh((d - size / 2) / edge)
        for d in (distance - across, distance, distance + across)
    )
    return np.asarray(slab / 2 if table.shape == "wall" else 1 - slab / 2)


def _from_file(key: str, file: tuple[str, str], space: Space) -> Array:
    try:
        shape = space.comm.decide(lambda: field_shape(*file, space))
        if shape != space.box.shape:
            raise InputError(
                f"{file[0]} has the shape {shape}, but the grid of domain.N has "
                f"{space.box.shape}. A potential is not resampled."
            )
        return read_values(*file, space)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def with_potential(case: Case, system: System) -> System:
    """Return the system in the case's potential."""
    table = case.potential
    files = named_files(case)
    space = system.space
    scales = system.scales
    if not table.is_given:
        return system
    if table.formula:
        _require_periodic(PositionFormula(case), space, scales.wavenumber)

    def part(key: str, letter: str, unit: float) -> Array:
        values = np.zeros(extent(space.block))
        strength = getattr(table, letter)
        if key in files:
            values += _from_file(key, files[key], space)
        if strength:
            values += strength * _shape(case, space.scalar, scales.wavenumber)
        size = space.comm.max(np.abs(values).max(initial=0.0))
        if size > STRONGEST * unit:
            culprit = f"potential.{letter}" if abs(strength or 0) > size / 2 else key
            raise InputError(
                f"{culprit} reaches {size:.3g}. This model takes up to {STRONGEST * unit:.3g}."
            )
        return values

    linear = part("potential.linear", "h", scales.gradient)
    assert isinstance(system, Potentials)
    return system.with_potential(linear, part("potential.quadratic", "m", scales.curvature))


def aliasing(case: Case, system: System) -> float:
    """Return the share by which the shape's long waves, which phases feel, depend on sampling."""
    if case.potential.shape in (None, "file") or not system.potential:
        return 0.0
    space, wavenumber = system.space.scalar, system.scales.wavenumber
    half = 0.5 / np.array(space.box.shape)
    block = extent(space.block)
    here, there = (
        space.from_grid(np.broadcast_to(_shape(case, space, wavenumber, shift), block))
        for shift in (0 * half, half)
    )
    felt = space.multiplier(lambda k2: (k2 > 0) & (k2 < (2 * wavenumber) ** 2))
    size = max(space.norm(felt * here), space.norm(felt * there))
    return space.norm(felt * (space.shifted(here, half) - there)) / size if size else 0.0


def default_lengths(table: PotentialTable, wavenumber: float) -> dict[str, float]:
    """Return the keys whose defaults follow the wavenumber, with their values at this one."""
    lengths = {"spot": {"size": SPOT}, "wall": {"size": WALL, "edge": EDGE}, "slit": {"edge": EDGE}}
    defaults = lengths.get(table.shape or "", {})
    return {
        f"potential.{key}": getattr(table, key) or n / wavenumber for key, n in defaults.items()
    }
