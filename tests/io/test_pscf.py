"""PSCF's grid files, as its manual describes them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import chains, make_space, tiny

from npss_mpi import InputError
from npss_mpi.case.building import build_model
from npss_mpi.io import pscf
from npss_mpi.io.given_fields import read_state

HEADER = """format 1 0
dim
    2
crystal_system
    {crystal}
N_cell_param
    1
cell_param
    {parameter}
N_monomer
    2
{mesh}
    12  10
"""
EDGE = 4.0


def written(path, a, b, crystal="hexagonal", mesh="mesh"):
    header = HEADER.format(crystal=crystal, parameter=EDGE / 6**0.5, mesh=mesh)
    rows = [f"{a[i, j]} {b[i, j]}\n" for j in range(10) for i in range(12)]
    path.write_text(header + "".join(rows))
    return str(path)


def melt_in(edges, shape):
    space = make_space(shape, np.divide(edges, 2 * np.pi))
    return build_model(chains(0.3, 20, "dis", "hex")).system(space)


def pattern(s, t):
    """Of the fractions of a cell's edges. It has no symmetry."""
    return 0.1 * np.cos(2 * np.pi * s) + 0.05 * np.sin(2 * np.pi * (s + t) + 0.3)


CELL = pattern(*np.meshgrid(np.arange(12) / 12, np.arange(10) / 10, indexing="ij"))


@pytest.mark.parametrize("mesh", ["mesh", "ngrid"])
@pytest.mark.parametrize(
    "columns",
    [(0.3 + CELL, 0.7 - CELL), (14 - 20 * CELL, 6 + 20 * CELL)],
    ids=["fractions", "fields"],
)
def test_a_hexagonal_cell_fills_a_box_of_several(columns, mesh, tmp_path):
    edges = [2 * EDGE, EDGE * 3**0.5]
    system = melt_in(edges, (16, 14))
    found = read_state(written(tmp_path / "hex.rf", *columns, mesh=mesh), "", system)
    x, y = np.meshgrid(np.arange(16) / 16 * edges[0], np.arange(14) / 14 * edges[1], indexing="ij")
    expected = pattern((x + y / 3**0.5) / EDGE, 2 * y / 3**0.5 / EDGE)  # its axes are at 120°
    assert_allclose(system.space.to_grid(system.space.with_mean(found, 0.0)), expected, atol=1e-12)


def test_a_landau_model_takes_fractions_but_no_fields(tmp_path):
    system = build_model(tiny()).system(melt_in([EDGE, EDGE], (12, 10)).space)
    found = read_state(written(tmp_path / "c.rf", 0.5 + CELL, 0.5 - CELL, "square"), "", system)
    assert_allclose(system.space.to_grid(found), CELL, atol=1e-12)
    with pytest.raises(InputError, match="holds fields"):
        read_state(written(tmp_path / "w.rf", CELL, CELL, "square"), "", system)


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda text: text.replace("mesh", "N_basis"), "BASIS_TO_RGRID"),
        (lambda text: text.replace("N_monomer\n    2", "N_monomer\n    3"), "two kinds of segment"),
        (lambda text: text.replace("cell_param\n", "cell\n"), "lacks cell_param"),
        (lambda text: text[:-200], "lacks a row"),
        (lambda text: text.replace("12  10", "twelve  10"), "broken.rf"),
        (lambda text: "", "no grid file"),
    ],
)
def test_any_other_file_is_refused_by_its_fault(edit, named, tmp_path):
    file = tmp_path / "broken.rf"
    written(file, 0.3 + CELL, 0.7 - CELL, "square")
    file.write_text(edit(file.read_text()))
    with pytest.raises(InputError, match=named):
        read_state(str(file), "", melt_in([EDGE, EDGE], (12, 10)))


def test_only_a_melt_of_chains_is_exported(finished, tmp_path):
    with pytest.raises(InputError, match="needs a run of"):
        pscf.export(finished.folder, tmp_path)
