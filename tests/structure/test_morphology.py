"""Domains are named by their shape."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import make_space

from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.energies.landau.system import Landau
from npss_mpi.structure.morphology import morphology
from npss_mpi.structure.phases import variants

SHAPES = {
    ("lam", 2): "stripes",
    ("hex", 2): "spots",
    ("lam", 3): "layers",
    ("hex", 3): "cylinders",
    ("bcc", 3): "spheres",
    ("a15", 3): "spheres",
    ("gyroid", 3): "a network",
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("name", "dim"), SHAPES)
def test_domains_are_told_apart_in_any_orientation_and_either_sign(name, dim, sign):
    phase, lengths = variants(name, dim)[0], np.array([7, 8, 9])[:dim]
    space = make_space((40,) * dim, lengths, engine="scipy")
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7] if dim == 3 else [0, 0, 0.7]).as_matrix()
    waves = phase.wavevectors @ turn[:dim, :dim]
    x = np.array(
        np.meshgrid(*(np.linspace(0, 2 * np.pi * s, 41)[:-1] for s in lengths), indexing="ij")
    )
    u = np.tensordot(phase.amplitudes, np.exp(1j * np.tensordot(waves, x, 1)), 1).real
    energy = Landau(landau_brazovskii(-0.1, 0.5), space)
    assert morphology(energy, space.from_grid(sign * u)) == SHAPES[name, dim]
