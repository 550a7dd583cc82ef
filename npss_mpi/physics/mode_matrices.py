"""A small matrix for each entry of a field, in an array of the shape (fields, fields, entries)."""

from collections.abc import Callable

import numpy as np

from npss_mpi.arrays import Array


def diagonal_matrices(rows: Array) -> Array:
    """Return diagonal mode matrices, from a row of entries for each field."""
    return np.asarray(np.eye(len(rows), dtype=rows.dtype)[:, :, None] * rows)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def sandwich(outer: Array, inner: Array) -> Array:
    """Return outer · inner · outerᵀ."""
    return np.asarray(np.einsum("abk,bck,dck->adk", outer, inner, outer))


def matrix_function(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Return a function of symmetric mode matrices, through their eigenvalues."""
    if not matrices[~np.eye(len(matrices), dtype=bool)].any():
        return diagonal_matrices(function(np.einsum("aak->ak", matrices)))
    values, axes = np.linalg.eigh(matrices.T)
    return np.asarray(np.einsum("kab,kb,kcb->ack", axes, function(values), axes, order="C"))


def times(matrices: Array, vector: Array) -> Array:
    """Return the product of mode matrices and a vector."""
    if len(matrices) == 1:
        return np.asarray(matrices[0, 0] * vector)
    return np.asarray(np.einsum("abk,bk->ak", matrices, vector.reshape(len(matrices), -1)).ravel())
