"""Each exchange and process grid, against NumPy, mpi4py-fft's own transform and one rank."""

from dataclasses import replace
from itertools import product

import numpy as np
from mpi4py import MPI
from mpi4py_fft import PFFT
from numpy.testing import assert_allclose

from npss_mpi import arrays, principal_angles
from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.energies.landau.bloch_blocks import bloch_blocks, find_classes
from npss_mpi.energies.landau.system import Landau
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.spectral import streamed
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.laplacian import AxisByAxis, ByTransforms
from npss_mpi.spectral.recurrence import Recurrence
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space

comm = Communicator(MPI.COMM_WORLD)
model = landau_brazovskii(-0.2, 0.4)
grids = [(comm.size,), (1, comm.size)] + [(2, 2)] * (comm.size == 4)
shapes = [(9, 10), (10, 13), (7, 9, 8), (8, 6, 11), (5, 6, 4, 7)]
if comm.size == 16:
    grids, shapes = [(4, 4)], shapes[2:4]
for shape in shapes:
    box = Box.from_edges(np.diag(np.linspace(1, 2, len(shape))), shape)
    whole = np.random.default_rng(1).normal(size=shape)
    whole -= whole.mean()
    alone = Space(box, engine="scipy")
    expected = Landau(model, alone).at(alone.from_grid(whole))
    for grid in grids[: 1 if len(shape) == 2 else None]:
        stock = PFFT(comm.mpi, shape, grid=(*grid, 1)[: max(len(grid), min(len(shape) - 1, 1))])
        for exchange in ("stock", "packed", "shared", "auto"):
            space = Space(box, comm, grid=grid, exchange=exchange)
            mine = space.block
            assert mine == stock.local_slice(False)
            assert space.layout.spectral == stock.local_slice(True)
            x = space.from_grid(whole[mine])
            assert_allclose(space.to_grid(x), whole[mine], atol=1e-13)
            assert_allclose(space.dot(x, x), np.mean(whole**2))

            spectrum = stock.forward(whole[mine].copy()).swapaxes(0, 1).ravel()
            stored = space.modes.locate(space.modes.indices) >= 0
            assert_allclose(x.view(complex)[stored], np.sqrt(2) * spectrum[stored], atol=1e-14)

            point = Landau(model, space).at(x)
            assert_allclose(point.energy, expected.energy, rtol=1e-13)
            assert_allclose(
                space.to_grid(point.gradient), alone.to_grid(expected.gradient)[mine], atol=1e-10
            )
            assert_allclose(
                space.to_grid(space.random(3)), alone.to_grid(alone.random(3))[mine], atol=1e-11
            )

            # So small a ball leaves some ranks with no mode at all.
            ball, ball_alone = (
                Space(box, t, grid=g, cutoff=1.2, exchange=exchange)
                for t, g in ((comm, grid), (None, None))
            )
            down = Resampler(ball, space).down(x)
            assert_allclose(
                ball.to_grid(down),
                ball_alone.to_grid(ball_alone.from_grid(whole))[mine],
                atol=1e-13,
            )
            ball.close()
            space.close()
        stock.destroy()

# From here on the rows travel in batches, which the transform's pieces do not line up with.
streamed.LEAST_MESSAGE, streamed.MOST_BATCHES, arrays.PIECE = 1, 3, 1000

# The Laplacian, axis by axis, goes through every exchange in pairs of real values.
for shape in [(45, 63), (14, 18), (15, 14, 21), (8, 9, 16)]:
    box = Box.from_edges(np.diag(np.linspace(1, 2, len(shape))), shape)
    alone = Space(box, engine="scipy")
    whole = alone.to_grid(alone.random(2))
    expected = alone.to_grid(alone.multiplier(lambda k2: k2**2) * alone.random(2))
    its_grids = grids if len(shape) == 3 else [(comm.size,)] * (comm.size <= 4)
    for grid, exchange in product(its_grids, ("stock", "packed", "shared")):
        space = Space(box, comm, grid=grid, exchange=exchange)
        for kind in (AxisByAxis, ByTransforms):
            terms = np.array([whole[space.block]] * 3)
            kind(space).iterate(Recurrence(terms, 2.0, 0 * terms[0]))
            square = (terms[2] + terms[0]) / 2
            assert_allclose(square, expected[space.block], atol=1e-12 * np.abs(expected).max())
        space.close()

# A ball of modes is shared out evenly, and gives the gradient that one rank does.
cases = [((60, 63), (comm.size,)), *(((31, 30, 32), grid) for grid in grids)]
# These take the compiled kernels.
cases += [((180, 176), (comm.size,)), *(((33, 30, 32), grid) for grid in grids)]
for (shape, grid), cutoff in product(cases, (14.5, None)):
    box = Box.from_edges(np.eye(len(shape)), shape)
    ball = Space(box, comm, grid=grid, cutoff=cutoff, exchange="packed")
    alone = Space(box, cutoff=cutoff)
    assert max(comm.gather(ball.size)) < (1.25 if comm.size < 16 else 1.4) * alone.size / comm.size
    ours, theirs = (Landau(model, s).at(s.random(1) / 100).gradient for s in (ball, alone))
    values = alone.to_grid(theirs)[ball.block]
    assert_allclose(ball.to_grid(ours), values, atol=1e-13 * np.abs(values).max())
    assert_allclose(ball.from_grid(values), ours, atol=1e-13 * np.abs(values).max())
    single = ball.in_precision(np.float32)
    assert_allclose(
        single.to_grid(single.converted(ours)), values, atol=1e-5 * np.abs(values).max()
    )
    waves = np.random.default_rng(0).integers(-8, 8, (len(shape), 30))
    assert_allclose(ball.coefficients(ours, waves), alone.coefficients(theirs, waves), atol=1e-10)
    ball.close()

# Bloch blocks, whose classes are spread over the ranks, give what one rank does.
box = Box.from_edges(np.eye(3) * 3 * np.sqrt(2), (24, 24, 24))
stars = 3 * np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]).T
for grid in grids:
    images = []
    for space in (Space(box, comm, grid=grid, cutoff=2.5), Space(box)):
        coupling = find_classes(space, model, space.from_modes(stars, np.full(3, 0.5j)), 0.5)
        diagonal = Landau(model, space).diagonal(0.5)
        x = space.random(2) * space.multiplier(lambda k2: k2 < 4)
        replace(diagonal, blocks=bloch_blocks(space, coupling)).apply(x)
        assert bloch_blocks(space, coupling) is not None
        images.append((space.block, space.to_grid(x)))
    assert_allclose(images[0][1], images[1][1][images[0][0]], atol=1e-8)

# A small space leaves ranks idle, and a large one gets its modes all the same.
small = Space(Box.from_edges(np.eye(3), (6, 5, 8)), comm, spare=True)
large = Space(Box.from_edges(np.eye(3) * [2, 3, 1], (12, 15, 8)), comm)
assert comm.sum(small.size > 0) == 2
cell = np.random.default_rng(3).normal(size=small.box.shape)
x = Resampler(small, large, np.array([2, 3, 1])).up(small.from_grid(cell[small.block]))
assert_allclose(large.to_grid(x), np.tile(cell, (2, 3, 1))[large.block], atol=1e-13)

a, b = np.random.default_rng(2).normal(size=(2, 3, 20))
parts = np.array_split(np.arange(20), comm.size)[comm.rank]
assert_allclose(principal_angles(a[:, parts], b[:, parts], comm.mpi), principal_angles(a, b))
print("checked")
