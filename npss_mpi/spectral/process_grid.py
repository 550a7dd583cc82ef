"""How many ranks split each axis."""

import math
from collections.abc import Sequence

from npss_mpi.errors import BoxRefused, InputError

#: An exchange costs about this share of a transform, and a message as much as this many points.
EXCHANGE_COST = 0.3
MESSAGE_COST = 200
#: With fewer grid points than this, a rank spends more time on messages than it saves.
LEAST_POINTS = 4096


def half_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the shape of a real field's spectrum."""
    return (*shape[:-1], shape[-1] // 2 + 1)


def limits(shape: Sequence[int]) -> tuple[int, ...]:
    """Return the most ranks along each axis of the process grid that leave none without data."""
    half = half_shape(shape)
    return tuple(min(shape[i], half[i + 1]) for i in range(min(len(shape) - 1, 2)))


def fits(shape: Sequence[int], grid: Sequence[int]) -> bool:
    most = limits(shape)
    return len(grid) <= len(most) and all(p <= m for p, m in zip(grid, most, strict=False))


def largest_share(shape: Sequence[int], grid: Sequence[int]) -> float:
    """Return the fraction of a field on the fullest rank."""
    half = half_shape(shape)
    physical = math.prod(-(-shape[i] // p) / shape[i] for i, p in enumerate(grid))
    spectral = math.prod(-(-half[i + 1] // p) / half[i + 1] for i, p in enumerate(grid))
    return max(physical, spectral)


def _candidates(shape: Sequence[int], ranks: int) -> list[tuple[int, ...]]:
    pencils = [(p, ranks // p) for p in range(min(ranks - 1, shape[0]), 0, -1) if ranks % p == 0]
    return [grid for grid in [(ranks,), *pencils] if fits(shape, grid)]


def can_split(shape: Sequence[int], ranks: int) -> bool:
    return bool(_candidates(shape, ranks))


def usable_grid(shape: Sequence[int], ranks: int) -> tuple[int, ...]:
    """Return the process grid for a space of our own making, which may leave ranks idle."""
    most = min(ranks, max(2, math.prod(shape) // LEAST_POINTS))
    return choose_grid(shape, next(n for n in range(most, 0, -1) if can_split(shape, n)))


def choose_grid(
    shape: Sequence[int], ranks: int, wanted: Sequence[int] | None = None
) -> tuple[int, ...]:
    """Return the user's process grid, checked, or else the cheapest.

    Slabs need one exchange, and pencils two.
    """
    size = " x ".join(map(str, shape))
    most = limits(shape)
    if wanted is not None:
        if math.prod(wanted) != ranks:
            raise InputError(
                f"run.process_grid = {list(wanted)} needs {math.prod(wanted)} ranks, but the job "
                f"has {ranks}. Change one of them, or leave the key out."
            )
        grid = tuple(wanted[:1]) if math.prod(wanted[1:]) == 1 else tuple(wanted)
        if not fits(shape, grid):
            raise InputError(
                f"run.process_grid = {list(wanted)} does not fit a {size} grid, which takes at "
                f"most {list(most)}."
            )
        return grid

    def cost(grid: tuple[int, ...]) -> float:
        points = math.prod(shape) * largest_share(shape, grid)
        return points * (1 + EXCHANGE_COST * len(grid)) + MESSAGE_COST * sum(grid)

    candidates = _candidates(shape, ranks)
    if not candidates:
        counts = range(min(ranks, math.prod(most)), 0, -1)
        usable = next(n for n in counts if _candidates(shape, n))
        raise BoxRefused(
            f"A {size} grid cannot be split over {ranks} ranks: it takes at most "
            f"{math.prod(most)}.",
            f"Use {usable} ranks, or a larger domain.N.",
        )
    return min(candidates, key=cost)
