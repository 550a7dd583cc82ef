"""A case's [potential], from its files and its shape. Each rank reads or makes its own block."""

import numpy as np

from npss_mpi.analysis.nucleus import coordinates, offsets
from npss_mpi.arrays import Array
from npss_mpi.case.checks import named_files
from npss_mpi.case.schema import Case, PotentialTable
from npss_mpi.errors import InputError
from npss_mpi.io.given_fields import field_shape, read_values
from npss_mpi.models.landau import Landau
from npss_mpi.models.model import Model, with_terms
from npss_mpi.models.potential import Potential
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.space import Space

#: The defaults, over the wavenumber: a spot's size, a wall's thickness, and a face's width.
SPOT, WALL, EDGE = 1.0, 2 * np.pi, 0.5
#: What varies, or is there throughout, by under this share of a field's size is negligible.
NEGLIGIBLE = 1e-12


def _shape(table: PotentialTable, space: Space, wavenumber: float) -> Array:
    """From 0 in the bulk to 1 in the spot or the wall."""
    centre = np.array(table.centre or [0.5] * space.box.dim)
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
    distance, edge = across * offsets(space, centre)[axis], table.edge or EDGE / wavenumber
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


def _take_background(values: Array, space: Space) -> float:
    """Remove, in place, the constant part that the whole box feels, and return it."""
    low, high = space.comm.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    background, size = float(np.clip(0.0, -low, high)), max(abs(low), abs(high))
    if high + low <= NEGLIGIBLE * size:
        values[...] = background
    elif abs(background) < NEGLIGIBLE * size:
        return 0.0
    values -= background
    return background


def energy_of(case: Case, model: Model, space: Space) -> Landau:
    """A potential's constant part joins the model, so one that is only that needs no more care."""
    table, files, parts = case.potential, named_files(case), []
    if not table.is_given:
        return Landau(model, space)
    for key, strength in (("potential.linear", table.h), ("potential.quadratic", table.m)):
        values = np.zeros(extent(space.block))
        if key in files:
            values += _from_file(key, files[key], space)
        if strength:
            values += strength * _shape(table, space, model.wavenumber)
        parts.append(values)
    if any(background := [_take_background(values, space) for values in parts]):
        model = with_terms(model, *background)
    if space.comm.all(not any(values.any() for values in parts)):
        return Landau(model, space)
    potential = Potential(space, parts[0], parts[1], 2 * np.pi / model.wavenumber)
    return Landau(model, space, potential=potential)
