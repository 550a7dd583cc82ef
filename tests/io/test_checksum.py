"""Checksums, compiled or not."""

import numpy as np
import pytest

from npss_mpi.io import checksum


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(40_000,), (30, 50), (9, 8, 7)])
def test_a_checksum_is_the_same_compiled_or_not_and_however_split(monkeypatch, shape, precision):
    u = np.random.default_rng(0).normal(size=shape).astype(precision)
    whole = tuple(slice(0, n) for n in shape)
    plain = checksum.checksum(u.astype(float), whole, shape) % 2**64
    monkeypatch.setattr(checksum, "COMPILED_FROM", 0)
    blocks = [(*whole[:-1], part) for part in (slice(0, 3), slice(3, shape[-1]))]
    assert sum(checksum.checksum(u[block], block, shape) for block in blocks) % 2**64 == plain
