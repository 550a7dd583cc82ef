"""A melt of chains in slabs, in pencils and with idle ranks, against one rank."""

import numpy as np
from mpi4py import MPI
from numpy.testing import assert_allclose

from npss_mpi.energies.scft.chain import A, B, Block, Chain
from npss_mpi.energies.scft.melt import Melt
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

comm = Communicator(MPI.COMM_WORLD)
melt = Melt(Chain((Block(A, 0.3), Block(B, 0.7)), 1.2), 15)


def results(space):
    system = melt.system(space)
    x, image = system.soft_noise(1), space.zeros()
    x *= 0.01 / space.norm(x)
    system.allow_error(1e-5)
    point = system.at(x)
    system.rough().hessian(x)(x, image)
    return point.energy, space.to_grid(point.gradient), space.to_grid(image)


pencils = (2, 2) if comm.size == 4 else (1, comm.size)
for shape, options in [
    ((20, 18), {}),
    ((8, 9, 16), {"grid": pencils, "exchange": "packed"}),
    ((8, 9, 16), {"grid": pencils}),
    ((8, 9, 16), {"grid": (comm.size,)}),
    ((8, 9, 16), {"grid": (comm.size,), "exchange": "packed"}),
    ((4, 16), {"spare": True}),
]:
    box = Box.from_edges(np.diag(np.divide(shape, 12)), shape)
    space = Space(box, comm, **options)
    energy, *fields = results(space)
    expected, *whole = results(Space(box, cutoff=space.cutoff))
    assert_allclose(energy, expected, atol=1e-12)
    assert_allclose(fields, [values[space.block] for values in whole], atol=1e-6)
    space.close()
print("checked")
