"""A user's field as a vector of the run's grid, from any file that holds one."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TypeVar

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError, closing_in_step
from npss_mpi.io.field_files import LARGEST_WHOLE, Source, open_foreign, sliced
from npss_mpi.io.reader import transfers
from npss_mpi.io.states import DEFAULT_DATASET, datasets_of, open_dataset, stored_fields
from npss_mpi.physics.capabilities import AuxiliaryFields, SeparateDensity
from npss_mpi.physics.system import System
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space

#: Two grids are in proportion if their ratios along the axes agree to this share.
IN_PROPORTION = 0.02
#: An array is no grid of the box if those ratios differ by over this factor, and it is over the
#: second number of times as long as the run's grid. A list of points is like that.
LOPSIDED, FINEST = 8, 2
#: A file's cell may be strained by this share to fill the box. Its strongest waves, up to the
#: second number, are then repeated.
STRAIN, MOST_WAVES = 0.05, 50_000

T = TypeVar("T")


@contextmanager
def open_field(path: str, dataset: str) -> Iterator[Source]:
    if not path.lower().endswith((".h5", ".hdf5")):
        with open_foreign(path, dataset) as source:
            yield source
        return
    with open_dataset(path, dataset) as array:
        try:
            yield sliced(array, edges=array.file.attrs.get("edges"))
        except OSError as error:
            raise InputError(f"{path} cannot be read as HDF5: {error}") from None


def in_words(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


def _is_transposed(shape: tuple[int, ...], box: Box) -> bool:
    """Return whether an array has the grid's or the box's proportions only if transposed."""

    def fits(sizes: tuple[int, ...]) -> bool:
        ratios = (np.divide(sizes, ours) for ours in (box.shape, box.lengths))
        return any(np.ptp(ratio) <= IN_PROPORTION * ratio.max() for ratio in ratios)

    return shape != box.shape and (
        shape[::-1] == box.shape or (fits(shape[::-1]) and not fits(shape))
    )


def _is_out_of_proportion(shape: tuple[int, ...], box: Box) -> bool:
    """Return whether one of an array's axes is far too short for this box."""
    ratios = (np.divide(shape, ours) for ours in (box.shape, box.lengths))
    is_lopsided = all(ratio.max() > LOPSIDED * ratio.min() for ratio in ratios)
    return is_lopsided and bool((np.divide(shape, box.shape) > FINEST).any())


def _repeats_its_rim(source: Source, path: str) -> bool:
    """Return whether an array's last points are its first again, as plotting programs like."""
    whole = [slice(0, n) for n in source.shape]
    for axis, n in enumerate(source.shape):
        first, second, last = (
            source.block((*whole[:axis], slice(i, i + 1), *whole[axis + 1 :]), path)
            for i in (0, 1, n - 1)
        )
        if (
            np.abs(last - first).max()
            > 1e-3 * np.abs(second - first).max() + 1e-9 * np.abs(first).max()
        ):
            return False
    return True


def _lattice_of(source: Source, box: Box) -> Array | None:
    """Return the box's modes (columns) that a cell's basis becomes, if the box is several cells."""
    if not source.may_repeat or source.edges is None or len(source.shape) != box.dim:
        return None
    exact = 2 * np.pi * box.edges @ np.linalg.inv(source.edges)
    lattice = np.rint(exact).astype(int)
    strain = np.abs(np.linalg.solve(exact, lattice) - np.eye(box.dim)).max()
    return lattice if strain <= STRAIN and (lattice != np.eye(box.dim)).any() else None


def field_shape(path: str, dataset: str, space: Space) -> tuple[int, ...]:
    """Return the shape of a file's field.

    Refuse one that cannot stand for a field of this space.
    """
    box = space.box
    with open_field(path, dataset) as source:
        shape = source.shape
        kind = source.dtype
        edges = source.edges
        repeats = _lattice_of(source, box) is not None
    if kind.kind not in "bfiuc" or len(shape) != box.dim or min(shape) < 4:
        raise InputError(
            f"{path} holds {kind} values of shape {shape}; a real {box.dim}D grid is needed."
        )
    if source.read_whole and space.comm.size > 1 and math.prod(shape) > LARGEST_WHOLE:
        raise InputError(f"Every rank would have to hold all of {path}. Save it with -v7.3.")
    if repeats:
        return shape
    if edges is not None and not np.allclose(
        edges, 2 * np.pi * box.edges, rtol=0.05, atol=0.05 * box.lengths.min()
    ):
        lengths = [float(f"{x:.7g}") for x in np.linalg.norm(edges, axis=1) / (2 * np.pi)]
        raise InputError(f"{path} is from another box, with L = {lengths}. Set domain.L to that.")
    if edges is None and _is_transposed(shape, box):
        raise InputError(
            f"{path} has the shape {in_words(shape)}, and the grid of domain.N is "
            f"{in_words(box.shape)}: it seems to be transposed. Save it with x as its first axis, "
            "as a table's rows. If it is so already, give domain.N its shape."
        )
    if edges is None and _is_out_of_proportion(shape, box):
        raise InputError(
            f"{path} has the shape {in_words(shape)}, which is out of all proportion to the box "
            f"and its grid of {in_words(box.shape)}. If it lists points, save it as text under a "
            "heading such as x,y,u, with no column of labels."
        )
    if edges is None and shape == tuple(n + 1 for n in box.shape):
        with open_field(path, dataset) as source:
            if _repeats_its_rim(source, path):
                raise InputError(
                    f"{path} repeats its first points at the far rim of the box, which is "
                    "periodic. Leave out the last point along each axis."
                )
    return shape


def describe_reading(path: str, dataset: str, space: Space) -> str:
    """Return a line for the log: what is read, and what it is resampled to."""
    names = datasets_in(path, dataset, space.fields)
    with open_field(path, names[0] or "") as source:
        parts = [f"{in_words(source.shape)} values", source.note]
    lattice = _lattice_of(source, space.box)
    if lattice is not None:
        parts.append(f"repeated {abs(np.linalg.det(lattice)):.0f} times")
    elif source.shape != space.box.shape:
        parts.append(f"resampled to {in_words(space.box.shape)}")
    parts += [
        f"{f} is not there and starts at zero"
        for f, n in zip(space.fields, names, strict=True)
        if n is None
    ]
    return f"Read {path}{dataset and ':'}{dataset}: {', '.join(filter(None, parts))}"


def read_values(path: str, dataset: str, space: Space) -> Array:
    """Return this rank's block of a field that is on the space's own grid."""

    def read() -> Array:
        values = np.empty(extent(space.block))
        with open_field(path, dataset) as source:
            if source.shape != space.box.shape:
                raise InputError(f"{path} is not the same file on all nodes.")
            for part, rows in transfers(space.block):
                values[rows] = source.block(part, path)
        return values

    with space.comm.meter.timing("io"):
        values = space.comm.agree(read)
    if space.comm.sum(np.count_nonzero(~(np.abs(values) < 1e30))):
        raise InputError(f"{path} holds NaN, infinite or huge values.")
    return values


def _ask(path: str, dataset: str, question: Callable[[Source], T]) -> T:
    with open_field(path, dataset) as source:
        return question(source)


def read_field(path: str, dataset: str, space: Space) -> Array:
    """Return one field as a vector of `space`, resampled or repeated if it must be."""
    shape = space.comm.decide(lambda: field_shape(path, dataset, space))
    lattice = space.comm.decide(lambda: _ask(path, dataset, partial(_lattice_of, box=space.box)))
    own = space
    with ExitStack() as opened:
        if shape != space.box.shape:
            own = space.like(
                space.box.regridded(shape), exchange="packed", engine="scipy", spare=True
            )
            opened.enter_context(closing_in_step(own))
        vector = own.from_grid(read_values(path, dataset, own))
        if lattice is not None:
            indices, values = own.peaks(vector, MOST_WAVES)
            return space.from_modes(lattice @ indices, values)
        return vector if own is space else Resampler(space, own).down(vector)


def datasets_in(path: str, dataset: str, fields: Sequence[str]) -> list[str | None]:
    """Return where each field of a state is, or None for one that the file does not have.

    In a file of the user's own, they are the arrays or columns of the fields' names.
    """

    def is_there(name: str) -> bool:
        with suppress(InputError), open_field(path, name):
            return not path.lower().endswith(".npy")
        return False

    if not fields[1:]:
        return [dataset]
    stored = datasets_of(dataset or DEFAULT_DATASET, fields)
    first = dataset or (fields[0] if is_there(fields[0]) else "")
    others = zip(stored[1:], fields[1:], strict=True)
    return [first, *(next(filter(is_there, names), None) for names in others)]


def read_state(path: str, dataset: str, system: System) -> Array:
    """Return a stored state, in the fields that we work in. A missing field is zero."""
    space = system.space
    names = space.comm.decide(lambda: datasets_in(path, dataset, stored_fields(system)))
    first = names[0] or ""
    quantity = space.comm.decide(lambda: _ask(path, first, lambda source: source.quantity))
    if quantity != "u":
        if not isinstance(system, AuxiliaryFields):
            raise InputError(f'{path} holds fields, which only model.name = "scft" can start from.')
        return system.from_auxiliary(quantity, read_field(path, first, space.scalar))
    if isinstance(system, SeparateDensity):
        density, *names = names
        if None in names:  # a user's own file
            return system.from_density(read_field(path, density or "", space.scalar))
    parts = [
        space.scalar.zeros() if n is None else read_field(path, n, space.scalar) for n in names
    ]
    return np.linalg.solve(system.theory.mixing, parts).ravel() if parts[1:] else parts[0]
