"""Rotating one set of waves to share the most with another, whatever the box."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import polar

from npss_mpi.arrays import Array

#: Rotations are tried that take two of our waves onto this many pairs of their strongest.
PAIRS = 5
#: This many of the best are then fitted to all waves.
REFINED = 8
#: Two waves fix a rotation if the sine of the angle between them is over this.
OBLIQUE = 0.3


def _frames(first: Array, seconds: Array) -> Array:
    """Return, for each second vector, orthonormal rows along the first and in the plane of both."""
    along = first / np.linalg.norm(first)
    across = seconds - np.outer(seconds @ along, along)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.stack([along + 0 * across, across, np.cross(along, across)], axis=1)


def _oblique_to(first: Array, waves: Array) -> Array:
    lengths = np.linalg.norm(waves, axis=1) * np.linalg.norm(first)
    return np.asarray(waves[np.linalg.norm(np.cross(first, waves), axis=1) > OBLIQUE * lengths])


def _rotations(
    ours: Array, weights: Array, theirs: Array, dim: int, slack: float
) -> Iterator[Array]:
    """Yield blocks of trial rotations, each of which takes two of our waves onto two of theirs."""
    yield np.eye(3)[None]
    # Of waves that lie alike among all the others, one stands for all.
    kinds = np.column_stack([np.abs(ours @ ours.T) @ weights / slack, weights / weights.max()])
    kinds = np.column_stack([np.linalg.norm(ours, axis=1) / slack, kinds])
    firsts = ours[np.unique(kinds.round(3), axis=0, return_index=True)[1]]
    anchor = theirs[0]
    axes = np.eye(3)[:dim]
    for first in (*firsts, *-firsts):
        if abs(np.linalg.norm(first) - np.linalg.norm(anchor)) > slack:
            continue
        partners = _oblique_to(anchor, theirs)
        seconds = _oblique_to(first, np.vstack([ours, -ours]))
        if not (len(partners) and len(seconds)):  # lamellae leave one rotation free
            target = _frames(anchor, _oblique_to(anchor, axes)[:1])[0]
            yield target.T @ _frames(first, _oblique_to(first, axes)[:1])
        for partner in partners[:PAIRS]:
            target = _frames(anchor, partner[None])[0]
            rotations = target.T @ _frames(first, seconds)
            misses = np.linalg.norm(np.einsum("nab,nb->na", rotations, seconds) - partner, axis=1)
            yield rotations[misses < slack]


def nearness(ours: Array, theirs: Array, width: float) -> Array:
    """Return exp(−|k − k′|²/2 width²), with a row for each of our waves."""
    squares = (ours**2).sum(axis=-1)[..., None] - 2 * ours @ theirs.T + (theirs**2).sum(axis=-1)
    return np.asarray(np.exp(-np.minimum(squares / (2 * width**2), 30)))


def best_rotations(
    ours: Array, weights: Array, theirs: Array, amplitudes: Array, width: float
) -> list[tuple[float, Array]]:
    """Return overlaps and the rotations of `ours` that give them: the greatest first, each once.

    Both are wavevectors in rows, one of each pair ±k, and theirs has the strongest first. The
    overlap is the sum over waves within about `width` of the product of their two amplitudes.
    """
    dim = ours.shape[1]
    ours, theirs = (np.pad(waves, ((0, 0), (0, 3 - dim))) for waves in (ours, theirs))
    rotations = np.concatenate(list(_rotations(ours, weights, theirs, dim, 2 * width)))
    both = np.vstack([theirs, -theirs])
    doubled = np.tile(amplitudes, 2)

    def shares(rotation: Array) -> Array:
        return np.asarray(weights[:, None] * nearness(ours @ rotation.T, both, width) * doubled)

    overlaps = np.array([shares(rotation).sum() for rotation in rotations])
    for i in np.tile(np.argsort(-overlaps, kind="stable")[:REFINED], 2):
        # The rotation that brings the matched waves nearest, and leaves alone what they do not fix.
        rotations[i] = polar(
            both.T @ shares(rotations[i]).T @ ours + 1e-6 * overlaps[i] * rotations[i]
        )[0]
        overlaps[i] = shares(rotations[i]).sum()
    _, distinct = np.unique(-(overlaps / overlaps.max()).round(5), return_index=True)
    return [(float(overlaps[i]), rotations[i, :dim, :dim]) for i in distinct]
