"""Fields as other programs save them."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from support import TINY, make_space, npss, small, summary_of, tiny

from npss_mpi import InputError, run
from npss_mpi.case.schema import split_file
from npss_mpi.io.given_fields import field_shape, open_field, read_field, read_values

U = np.random.default_rng(0).normal(size=(6, 9)).round(5)
CUBE = np.random.default_rng(1).normal(size=(4, 5, 6))


def table(gap, row="{1}", head="", end="\n", number=str, encoding="utf-8"):
    lines = (row.format(i, gap.join(map(number, values))) + end for i, values in enumerate(U))
    return lambda path, _: path.write_bytes((head + "".join(lines)).encode(encoding))


def matlab_hdf5(path, u):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["phi"], file["tau"] = u.T, [[0.1]]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def with_comma(value):
    return str(value).replace(".", ",")


BINARY = {
    "plain.mat": lambda path, u: savemat(path, {"phi": u, "tau": 0.1}),
    "packed.mat:b": lambda path, u: savemat(path, {"a": -u, "b": u + 1e-17j}, do_compression=True),
    "large.mat": matlab_hdf5,
    "plain.npz": lambda path, u: np.savez(path, u, x=np.arange(9)),
    "columns.npz:u": lambda path, u: np.savez_compressed(path, u=np.asfortranarray(u), v=-u),
    "padded.npy": lambda path, u: np.save(path, u[None, ..., None].astype(">f8")),
}
TEXT = {
    "old.mat": lambda path, u: savemat(path, {"phi": u}, format="4"),
    "octave.mat": table(" ", " {1}", "# Created by Octave\n# name: phi\n"),
    "numpy.txt": lambda path, u: np.savetxt(path, u, header="a field"),
    "fortran.txt": table("   ", number=lambda value: f"{value:.8e}".replace("e", "D")),
    "tabs.txt": table("\t", end="\r\n", number=with_comma, encoding="utf-16"),
    "spaced.csv": table(", ", "{1},", end="\r"),
    "excel.csv": table(";", head="sep=;\r\n", end="\r\n", number=with_comma, encoding="utf-8-sig"),
    "pandas.csv": table(",", "{0},{1}", ",0,1,2,3,4,5,6,7,8\n"),
    "heading.csv": table(",", head="0,1,2,3,4,5,6,7,8\n"),
    "r.csv": table(",", '"{0}",{1}', '""' + ',"V"' * 9 + "\n"),
    "quoted.csv": table(",", number=lambda value: f'"{with_comma(value)}"'),
}


@pytest.mark.parametrize("name", BINARY | TEXT)
def test_a_field_is_read_however_it_was_saved(name, tmp_path):
    path, array = split_file(str(tmp_path / name))
    for u in [U, CUBE] if name in BINARY else [U]:
        (BINARY | TEXT)[name](tmp_path / path, u)
        space, block = make_space(u.shape, engine="scipy"), (slice(1, 3), slice(2, 5), slice(0, 2))
        assert_allclose(space.to_grid(read_field(path, array, space)), u, atol=1e-12)
        with open_field(path, array) as source:
            assert_allclose(source.block(block[: u.ndim], path), u[block[: u.ndim]])


@pytest.mark.parametrize(
    ("name", "save", "words"),
    [
        (
            "two.npz",
            lambda path, u: np.savez(path, a=u, b=u),
            "2 grids. It has a, b; write FILE:NAME",
        ),
        ("waves.mat", lambda path, u: savemat(path, {"a": np.fft.fft2(u)}), "complex values"),
        ("cut.mat", lambda path, _: path.write_bytes(b"MATLAB 5.0" + 150 * b"x"), "cannot be read"),
        ("ragged.csv", lambda path, _: path.write_text("1,2,3,4\n1,2,3\n"), "line 2: 3 numbers"),
        (
            "holes.csv",
            lambda path, _: path.write_text("1,2,3,4\n1,,3,4\n"),
            "line 2.*not all numbers",
        ),
        ("empty.txt", lambda path, _: path.touch(), "no table"),
    ],
)
def test_a_file_with_no_one_field_is_refused_by_its_fault(name, save, words, tmp_path):
    save(tmp_path / name, U)
    with pytest.raises(InputError, match=words):
        read_field(str(tmp_path / name), "", make_space(U.shape, engine="scipy"))


def test_any_other_file_gets_the_list_of_formats():
    with pytest.raises(InputError, match=r"\.h5.*\.npy.*\.npz.*\.mat.*\.txt.*\.csv"):
        tiny(transition__from="field.vtk")


def layout(u, gap, heading, labels, corner, quote):
    """A table as pandas, R, MATLAB or a spreadsheet would write it."""
    scales = {
        "from 0": lambda n: map(str, range(n)),
        "from 1": lambda n: map(str, range(1, n + 1)),
        "coordinates": lambda n: (f"{x:.3f}" for x in np.arange(n) * 0.7854 - 3),
        "names": lambda n: (f"V{i + 1}" for i in range(n)),
    }
    rows = [[f"{value:.5f}" for value in row] for row in u]
    if labels:
        rows = [[quote + a + quote, *b] for a, b in zip(scales[labels](len(u)), rows, strict=True)]
    if heading:
        cells = [corner] * bool(labels and corner is not None) + [*scales[heading](u.shape[1])]
        rows.insert(0, [quote + cell + quote for cell in cells])
    return "".join(gap.join(row) + "\n" for row in rows)


SCALES = st.sampled_from([None, "from 0", "from 1", "coordinates", "names"])


@settings(max_examples=600)
@given(
    st.tuples(st.integers(4, 12), st.integers(4, 12)),
    st.sampled_from(["noise", "stripes", "mask"]),
    st.sampled_from([",", ";", "\t", " ", ", ", "   "]),
    SCALES,
    SCALES,
    st.sampled_from([None, "", "x", "0"]),
    st.sampled_from(["", '"']),
)
def test_any_usual_layout_is_read_back_exactly_or_refused(
    tmp_path_factory, shape, kind, gap, heading, labels, corner, quote
):
    u = np.random.default_rng(shape).normal(size=shape).round(5)
    stripes = np.cos(2 * np.pi * np.arange(shape[0]) / shape[0])[:, None].round(5) + 0 * u
    u = {"noise": u, "stripes": stripes, "mask": 1.0 * (u > 0)}[kind]
    path = tmp_path_factory.getbasetemp() / "layout.csv"
    path.write_text(layout(u, gap, heading, labels, corner, quote))
    try:
        with open_field(str(path), "") as source:
            found = source.block(tuple(slice(0, n) for n in source.shape), "")
    except InputError:
        assert corner == "0" or (labels == "names" and corner in (None, ""))
    else:
        assert_array_equal(found, u)


def points(u, heading, order=slice(None)):
    rows = [(u[i], *(0.7854 * n for n in (*i, 0)[:3])) for i in np.ndindex(u.shape)][order]
    return heading + "".join(",".join(f"{value:.6g}" for value in row) + "\n" for row in rows)


def octave(**arrays):
    head = "# name: {}\n# type: matrix\n# rows: {}\n# columns: {}\n"
    return "\n\n".join(
        head.format(name, *u.shape) + layout(u, " ", None, None, None, "")
        for name, u in arrays.items()
    )


PARAVIEW = '"u","Points:0","Points:1","Points:2"\n'
PLAIN = layout(U, ",", None, None, None, "")


@pytest.mark.parametrize(
    ("name", "text", "u"),
    [
        ("named-index.csv", layout(U, ",", "from 0", "from 0", "x", ""), U),
        ("r-table.txt", layout(U, " ", "names", "from 1", None, '"'), U),
        ("from-1.csv", layout(U, ",", "from 1", None, None, ""), U),
        ("coordinates.csv", layout(U, ",", "coordinates", "coordinates", "", ""), U),
        ("titled.csv", "Run 12 of the stripes\n\n" + PLAIN, U),
        ("ramp.csv", layout(U * 0 + np.arange(9), ",", None, None, None, ""), U * 0 + np.arange(9)),
        ("points.csv", points(U, PARAVIEW), U),
        (
            "cube.csv:phi",
            points(CUBE.round(4), "phi,x,y,z\n", slice(None, None, -1)),
            CUBE.round(4),
        ),
        ("octave.mat:b", octave(a=-U, b=U, c=U), U),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_tables_of_other_programs_are_read(name, text, u, tmp_path):
    path, array = split_file(str(tmp_path / name))
    Path(path).write_text(text)
    assert_array_equal(read_values(path, array, make_space(u.shape, engine="scipy")), u)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.csv", "1,#N/A" + PLAIN[PLAIN.index(",", 9) :], "line 1.*#N/A"),
        ("a.csv", "#N/A" + PLAIN[PLAIN.index(",") :], "line 1.*#N/A"),
        ("a.csv", ",".join(["NA"] * 9) + "\n" + PLAIN, "line 1.*NA"),
        ("a.csv", layout(U.T, ",", None, None, None, ""), "transposed"),
        ("a.csv", layout(np.pad(U, (0, 1), "wrap"), ",", None, None, None, ""), "far rim"),
        (
            "a.csv",
            "".join(f"{9 - i},{row}\n" for i, row in enumerate(PLAIN.split())),
            "rise evenly",
        ),
        ("a.csv", points(U, ""), "list of points"),
        ("a.csv", points(U, PARAVIEW, slice(1, None)), "not those of an even grid"),
        ("a.csv", "a," * 9 + "i\n" + PLAIN, "10 headings, but 9 columns"),
        (
            "a.csv",
            "a," * 9 + "i\n" + "".join(f"{r},{i}\n" for i, r in enumerate(PLAIN.split())),
            "count",
        ),
        ("a.csv:u", PLAIN, "has no array u"),
        ("a.mat", octave(a=U, b=U), "2 grids"),
        ("a.mat:c", octave(a=U, b=U), "has no array c"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_a_table_that_could_be_misread_is_refused_by_its_cause(name, text, words, tmp_path):
    path, array = split_file(str(tmp_path / name))
    Path(path).write_text(text)
    with pytest.raises(InputError, match=words):
        read_field(path, array, make_space(U.shape, U.shape, engine="scipy"))


def test_a_logical_mask_is_zeros_and_ones(tmp_path):
    savemat(tmp_path / "mask.mat", {"inside": U > 0})
    np.save(tmp_path / "mask.npy", U > 0)
    for name in ("mask.mat", "mask.npy"):
        space = make_space(U.shape, engine="scipy")
        assert field_shape(str(tmp_path / name), "", space) == U.shape
        assert_array_equal(read_values(str(tmp_path / name), "", space), U > 0)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_log_says_what_was_read_and_resampled(ranks, finished, tmp_path):
    u = np.cos(2 * np.pi * 8 * np.arange(64) / 64)[:, None] * np.ones(56)
    (tmp_path / "u.csv").write_text(layout(u, ",", "from 0", "from 0", "x", ""))
    options = [f"--set=transition.from={tmp_path}/u.csv", "--set=run.until=saddle"]
    log = npss("run", TINY, *options, "--out", tmp_path, ranks=ranks).stdout
    assert "64 x 56 values, without its heading and its row labels, resampled to 81 x 72" in log
    assert_allclose(summary_of(tmp_path)["saddle"]["barrier"], finished.barrier, rtol=1e-4)


@pytest.mark.parametrize("name", ["bare.npy", "labelled.txt", "units.csv"])
def test_a_list_of_points_is_never_resampled_as_a_grid(name, tmp_path):
    x, y = (axis.ravel() for axis in np.indices((36, 32)) * 0.7)
    table, path = np.column_stack([x, y, 0 * x, np.cos(x)]), tmp_path / name
    labelled = np.column_stack([np.arange(len(x)), table])
    if name == "bare.npy":
        np.save(path, table)
    elif name == "labelled.txt":
        np.savetxt(path, labelled, header='"x" "y" "z" "u"', comments="")
    else:
        np.savetxt(path, labelled, delimiter=",", header=",x (nm),y (nm),z (nm),u", comments="")
    with pytest.raises(InputError, match="out of all proportion"):
        run(small(transition__from=str(path)), tmp_path / "run")
