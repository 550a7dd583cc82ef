"""Vectors as datasets, at their own size and for any number of ranks to read.

A vector that fills its spectrum is stored as that spectrum, with axes 0 and 1 exchanged. One of a
space with a cutoff, or of a periodic phase, is a list: a dataset of coefficients, and one of their
modes' places in the grid's flattened spectrum. Coefficients are pairs of reals, scaled as in
`spectral.modes`. Each of several fields is stored on its own, under its number.
"""

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.io.fields import Field
from npss_mpi.io.reader import Block, Reader, slab
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.process_grid import half_shape
from npss_mpi.spectral.resample import Route
from npss_mpi.spectral.space import Space

#: A vector gets a list of its own if under this share of its entries are not zero.
SPARSE = 0.4


def _as_stored(block: Block) -> Block:
    """Return a block of the spectrum with axes 0 and 1 exchanged, and in reals, not pairs."""
    parts = [block[1], block[0], *block[2:]]
    parts[-1] = slice(2 * parts[-1].start, 2 * parts[-1].stop)
    return tuple(parts)


def _spectrum(space: Space) -> tuple[tuple[int, ...], Block]:
    """Return the dataset's shape, and this rank's block of it."""
    whole = tuple(slice(0, n) for n in half_shape(space.box.shape))
    return extent(_as_stored(whole)), _as_stored(space.layout.spectral)


def _rounded(x: Array, stored_as: str) -> Array:
    return x.astype(stored_as, copy=False)


class Packer:
    """Collects the `fields` that hold some vectors, and the name of each one's list of modes."""

    def __init__(self) -> None:
        self.fields: dict[str, Field] = {}
        self.lists: dict[str, str | None] = {}  # None for a vector of zeros
        self._whole: dict[Space, str] = {}

    def add(self, name: str, space: Space, x: Array, stored_as: str = "f8") -> None:
        """Add a vector. `stored_as` may be single precision, but a sparse vector is kept exact."""
        if space.fields[1:]:
            for number, part in enumerate(space.parts(x)):
                self.add(f"{name}.{number}", space.scalar, part, stored_as)
            return
        values = complex_view(x)
        comm = space.comm
        used, count = comm.sum([int(np.count_nonzero(x)), x.size])
        if not used:
            self.lists[name] = None
        elif used < SPARSE * count:
            self._add_list(name, f"/modes{name}", space, values, np.flatnonzero(values))
        elif space.cutoff is not None:
            modes = self._whole.setdefault(space, f"/modes{name}")
            self._add_list(name, modes, space, values, slice(None), stored_as)
        else:
            shape, block = _spectrum(space)
            self.fields[name] = Field(
                shape, block, lambda: _rounded(x, stored_as).reshape(extent(block)), stored_as
            )

    def _add_list(
        self,
        name: str,
        modes: str,
        space: Space,
        values: Array,
        kept: Array | slice,
        stored_as: str = "f8",
    ) -> None:
        def places() -> Array:
            indices = space.modes.indices[:, kept]
            return np.asarray(np.ravel_multi_index(tuple(indices), space.box.shape, "wrap"), float)

        mine, count = space.comm.share(len(values[kept]))
        self.lists[name], self.fields[modes] = modes, Field((count,), (mine,), places)
        self.fields[name] = Field(
            (2 * count,),
            (slice(2 * mine.start, 2 * mine.stop),),
            lambda: _rounded(values[kept].view(values.real.dtype), stored_as),
            stored_as,
        )


class Unpacker:
    def __init__(self, reader: Reader, lists: dict[str, str | None]) -> None:
        self._reader, self._lists = reader, lists
        self._routes: dict[str, tuple[Route, slice]] = {}

    def _route(self, modes: str, space: Space) -> tuple[Route, slice]:
        """Return the route for the stretch of a list that this rank reads, and that stretch."""
        if modes not in self._routes:
            comm = space.comm
            shape = np.array(space.box.shape)[:, None]
            block = slab(comm.agree(lambda: self._reader.shape(modes)), comm.rank, comm.size)
            places = comm.agree(lambda: self._reader.block(modes, block)).astype(np.int64)
            indices = np.array(np.unravel_index(places, space.box.shape))
            route = Route(space, np.where(indices > shape // 2, indices - shape, indices))
            self._routes[modes] = route, slice(2 * block[0].start, 2 * block[0].stop)
        return self._routes[modes]

    def vector(self, name: str, space: Space) -> Array:
        if space.fields[1:]:
            numbers = range(len(space.fields))
            return np.concatenate([self.vector(f"{name}.{n}", space.scalar) for n in numbers])
        comm, reader = space.comm, self._reader
        with comm.meter.timing("io"):
            if name not in self._lists:
                return comm.agree(lambda: reader.block(name, _spectrum(space)[1])).ravel()
            x = np.zeros(space.size)
            modes = self._lists[name]
            if modes:
                route, mine = self._route(modes, space)
                route.put(comm.agree(lambda: reader.block(name, (mine,))).view(complex), x)
            return x
