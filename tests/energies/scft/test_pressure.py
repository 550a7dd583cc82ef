"""The pressure in strong fields, and from guesses that are far off."""

import numpy as np
import pytest
from independent_melt import Chains
from support import make_space

from npss_mpi.energies.scft.chain import A, B, Block, Chain
from npss_mpi.energies.scft.pressure import UniformMelt, solve_pressure

SHAPE, LENGTHS = (48, 54), np.array([2, 2.3])
X, Y = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in SHAPE), indexing="ij")
STRIPES = 12 * np.tanh(2 * np.cos(3 * X))
WELL = -60 * np.exp(-30 * ((X - 3) ** 2 + (Y - 3) ** 2))


@pytest.mark.parametrize(
    "exchange", [STRIPES, STRIPES + 16 * np.exp(-((X - 3) ** 2) - (Y - 3) ** 2)]
)
@pytest.mark.parametrize("guess", [0 * X, 8 * np.cos(3 * Y) + 3 * np.cos(9 * X), WELL])
def test_the_melt_is_made_incompressible(exchange, guess):
    space = make_space(SHAPE, LENGTHS)
    melt = UniformMelt(space, Chain((Block(A, 0.4), Block(B, 0.6))))
    w, p = (space.with_mean(space.from_grid(field), 0.0) for field in (-exchange, guess))
    p = solve_pressure(melt, w, p, 1e-5).pressure
    chains = Chains([("A", 0.4), ("B", 0.6)], 26, 2 * np.pi * LENGTHS, SHAPE, step=0.002)
    _, _, excess = chains.evaluate(space.to_grid(w), space.to_grid(p))
    assert np.std(excess) < 1e-4
