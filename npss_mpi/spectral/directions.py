"""Directions in the plane and in space."""

import numpy as np

from npss_mpi.arrays import Array


def spread_directions(dim: int, count: int) -> Array:
    """Return unit vectors (rows), evenly around the circle or on Fibonacci's spiral."""
    places = (np.arange(count) + 0.5) / count
    if dim == 2:
        return np.column_stack([np.cos(2 * np.pi * places), np.sin(2 * np.pi * places)])
    heights = 1 - 2 * places
    angles = np.pi * (1 + 5**0.5) * count * places
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def span_of(vectors: Array, tolerance: float = 1e-6) -> Array:
    """Return orthonormal rows that span these rows, but for what is shorter than `tolerance`."""
    squares, axes = np.linalg.eigh(vectors.T @ vectors)
    return np.asarray(axes.T[squares > tolerance**2])


def across(axes: Array, within: Array) -> Array:
    """Return orthonormal rows for the part of the span of `within` that is normal to the `axes`."""
    overlap = within @ axes.T
    squares, weights = np.linalg.eigh(overlap @ overlap.T)
    return np.asarray(weights.T[squares < 0.01] @ within)
