"""The compiled kernels against NumPy and SciPy, and the package without them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from support import close, make_space, python

from npss_mpi import compiler
from npss_mpi.spectral import engines, vector_fft

LENGTHS = [n for n in range(16, 66) if vector_fft.can_transform((n, 16))]
EVEN = [n for n in LENGTHS if n % 2 == 0]
precisions = st.sampled_from([np.float32, np.float64])
shapes = st.builds(
    lambda first, last: (*first, last),
    st.lists(st.sampled_from(LENGTHS), min_size=1, max_size=2),
    st.sampled_from(EVEN),
)


def test_every_kernel_compiles_and_large_grids_take_them():
    assert compiler.compile_all()
    assert make_space((48, 48, 48)).engine == "vector"
    for shape in [(16, 16, 16), (48, 48, 49), (48, 51, 48), (8, 96, 96)]:
        assert make_space(shape).engine == engines.default_engine()


@given(shapes, precisions)
def test_a_filter_is_scipys(shape, precision):
    space = make_space(shape, engine="vector", precision=precision)
    u = np.random.default_rng(0).normal(size=shape)
    axes = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij", sparse=True)
    expected = fft.ifftn(fft.fftn(u) / (1 + sum(k**2 for k in axes))).real
    x = space.from_grid(u.astype(precision))
    close(space.to_grid(x), u, precision)
    close(space.to_grid(x * space.multiplier(lambda k2: 1 / (1 + k2))), expected, precision)


@given(shapes, precisions, st.sampled_from([None, 3.0, 7.5]))
def test_a_product_is_that_of_the_plain_engine(shape, precision, cutoff):
    results = []
    for engine in ("vector", "scipy"):
        space = make_space(shape, engine=engine, precision=precision, cutoff=cutoff)
        x, out, symbol = space.random(1), space.zeros(), space.multiplier(lambda k2: 1 + k2)
        share = space.apply(x, lambda u, _: np.square(u, out=u), out, symbol)
        results.append((out, np.array(share)))
    for found, expected in zip(*results, strict=True):
        close(found, expected, precision)


def test_a_vector_of_another_precision_or_with_gaps_is_not_misread():
    space = make_space((32, 20, 24), engine="vector")
    x = space.random(2)
    close(space.to_grid(np.repeat(x, 2)[::2]), space.to_grid(x), float)
    close(space.to_grid(x.astype(np.float32)), space.to_grid(x), np.float32)


SCRIPT = """
import sys
from pathlib import Path
from npss_mpi import compiler
print(compiler.load(Path(sys.argv[1]), 8).answer() if compiler.load(Path(sys.argv[1]), 8) else None)
"""


@pytest.mark.parametrize(
    ("variables", "answer"),
    [
        ({}, "8"),
        ({"CC": "no-such-compiler"}, "None"),
        ({"CC": "false"}, "None"),
        ({"NPSS_COMPILE": "0"}, "None"),
    ],
)
def test_code_is_compiled_if_it_can_be_and_else_done_without(tmp_path, variables, answer):
    (source := tmp_path / "answer.c").write_text("int answer(void) { return REAL_BYTES; }")
    (tmp_path / "__pycache__").write_text("a file, so that the user's cache is taken")
    done = python("-c", SCRIPT, source, XDG_CACHE_HOME=str(tmp_path / "cache"), **variables)
    assert (done.stdout.strip(), done.stderr) == (answer, "")
    assert len(list(tmp_path.glob("cache/npss-mpi/*.so"))) == (answer == "8")
