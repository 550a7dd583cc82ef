"""The melt that the keys of [model] describe."""

from collections.abc import Mapping
from typing import Any

from npss_mpi.energies.scft.chain import A, B, Block, Chain
from npss_mpi.energies.scft.melt import Melt
from npss_mpi.errors import InputError

#: The blocks must add up to 1 within this, which allows for lengths such as 0.333333.
WHOLE = 1e-5
#: The limits of what can be computed: each kind's share, the blocks, χN and the asymmetry.
LEAST_SHARE, MOST_BLOCKS, GREATEST_CHI_N, GREATEST_ASYMMETRY = 0.01, 40, 200, 10


def _blocks(keys: Mapping[str, Any]) -> list[Block]:
    f, listed = keys["f"], keys["blocks"]
    if (f is None) == (listed is None):
        raise InputError("Give either model.f for a diblock, or model.blocks for any linear chain.")
    if f is not None:
        if not 0 < f < 1:
            raise InputError(f"model.f = {f:g} is the share of A, and must lie between 0 and 1.")
        return [Block(A, f), Block(B, 1 - f)]
    lengths = [length for _, length in listed]
    if not 0 < len(lengths) <= MOST_BLOCKS or min(lengths) <= 0:
        raise InputError(f"model.blocks must list up to {MOST_BLOCKS} blocks of positive length.")
    total = sum(lengths)
    if abs(total - 1) > WHOLE:
        raise InputError(f"The lengths in model.blocks add up to {total:.6g}, and not to 1.")
    return [Block(A if kind == "A" else B, length / total) for kind, length in listed]


def melt_of(keys: Mapping[str, Any]) -> Melt:
    chain = Chain(tuple(_blocks(keys)), keys["asymmetry"])
    if not LEAST_SHARE <= chain.f <= 1 - LEAST_SHARE:
        raise InputError(
            f"The chain's share of A is {chain.f:.3g}. It needs at least {LEAST_SHARE:g} of each "
            "kind of segment: see model.f or model.blocks."
        )
    if not 1 / GREATEST_ASYMMETRY <= chain.asymmetry <= GREATEST_ASYMMETRY:
        raise InputError(
            f"model.asymmetry = {chain.asymmetry:g} must lie between {1 / GREATEST_ASYMMETRY:g} "
            f"and {GREATEST_ASYMMETRY}."
        )
    if keys["chiN"] > GREATEST_CHI_N:
        raise InputError(f"model.chiN = {keys['chiN']:g} must be at most {GREATEST_CHI_N}.")
    return Melt(chain, keys["chiN"], keys["wavenumber"])
