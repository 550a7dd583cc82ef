"""Where a local energy's slope jumps, as at the crossing of two parabolas. No Hessian is there."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.physics.scales import Function

#: A segment is cut into this many pieces, and so is its worst piece, this many times.
PIECES, ZOOMS = 256, 5
#: A slope jumps if it still does so by this share of its range on the last piece.
JUMP = 1e-5


def find_kink(df: Function, d2f: Function, start: Array, end: Array) -> Array | None:
    """Return the fields at which f′ jumps on the straight line from `start` to `end`, or None.

    A jump is the part of the change in f′ that f″ does not explain, however short the piece.
    """
    count = len(start)
    size = 0.0
    for _ in range(ZOOMS):
        points = np.linspace(start, end, PIECES + 1).T
        u = points if count > 1 else points[0]
        slopes = df(u).reshape(count, -1)
        bends = d2f(u).reshape(count, count, -1)
        explained = np.einsum("abk,bk->ak", bends[..., 1:] + bends[..., :-1], np.diff(points)) / 2
        jumps = np.nan_to_num(np.abs(np.diff(slopes) - explained).max(axis=0), posinf=0.0)
        size = size or float(np.abs(slopes).max())
        worst = int(np.argmax(jumps))
        if not jumps[worst] > JUMP * size:
            return None
        start, end = points[:, worst], points[:, worst + 1]
    return start
