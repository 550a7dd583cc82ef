"""The symmetries and cells of rotated phases."""

import numpy as np
import pytest
from support import make_space

from npss_mpi.spectral.positions import coordinates
from npss_mpi.structure.lattices import lattice_of
from npss_mpi.structure.phases import variants
from npss_mpi.structure.placement import rotation_matrix
from npss_mpi.structure.point_groups import point_group


@pytest.mark.parametrize(
    ("name", "dim", "axes", "order", "cell"),
    [
        ("lam", 2, 0, 4, 1),
        ("hex", 2, 0, 12, 2 / 3**0.5),
        ("lam", 3, 1, 4, 1),
        ("hex", 3, 0, 24, 2 / 3**0.5),
        ("bcc", 3, 0, 48, 2**1.5 / 2),
        ("fcc", 3, 0, 48, 3**1.5 / 4),
    ],
)
def test_the_point_groups_and_cells_of_rotated_phases(name, dim, axes, order, cell):
    space = make_space((48,) * dim, 6)
    waves = (
        variants(name, dim)[0]
        .rotated(rotation_matrix([17, 5, -40][: 2 * dim - 3], dim))
        .wavevectors
    )
    around = np.array(np.broadcast_arrays(*coordinates(space, centre := np.full(dim, 0.4))))
    group = point_group(space, [np.cos(np.tensordot(waves, around, 1)).sum(axis=0)], centre, 12)
    assert (len(group.axes), group.order) == (axes, order)
    lattice = lattice_of(waves, np.eye(dim), 0.03)
    assert lattice.cell == pytest.approx(cell * (2 * np.pi) ** len(lattice.axes))
