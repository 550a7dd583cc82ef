"""Estimates of the inverse Hessian. Each is a value: a change makes a new one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.physics.mode_matrices import times
from npss_mpi.spectral.vectors import Vectors


@dataclass(frozen=True)
class Preconditioner:
    """The constant 1/σ, where the shift σ is a typical curvature of the modes that matter."""

    shift: float = 1.0

    def apply(self, vector: Array, offset: float = 0.0, out: Array | None = None) -> None:
        """Multiply by a positive definite estimate of (H + offset)⁻¹, in place or into `out`."""
        np.divide(vector, self.shift + offset, out=vector if out is None else out)


@dataclass(frozen=True)
class SoftModes:
    """A few orthonormal directions of known, small curvature, stored at some `entries` only."""

    space: Vectors
    entries: Array  # among a vector's complex ones
    rows: Array
    curvatures: Array

    def correction(self, vector: Array, offset: float) -> Array:
        """Return Σ v (v·vector)/(λ + offset) over these directions, at the `entries`."""
        rows = self.rows
        picked = complex_view(vector)[self.entries].view(vector.dtype)
        along = self.space.comm.sum(rows @ picked.astype(rows.dtype, copy=False))
        return np.asarray((along / (self.curvatures + offset)).astype(rows.dtype) @ rows)


class BlockInverse(Protocol):
    """The inverse Hessian on some of a vector's complex entries."""

    @property
    def entries(self) -> Array: ...

    def solve(self, pairs: Array) -> Array:
        """Return the image of a vector's complex entries, at `entries`."""


class PhononCorrection(Protocol):
    """A term of low rank that lifts a lattice's phonons."""

    def correction(self, vector: Array, shift: float) -> Array:
        """Return the phonons' amplitudes in the image of the vector."""

    def add(self, vector: Array, correction: Array) -> None:
        """Add the phonons of these amplitudes to the vector."""


@dataclass(frozen=True, kw_only=True)
class FourierPreconditioner(Preconditioner):
    """The diagonal 1/(D + σ), with D measured from its least value.

    If they are given, the parent's Bloch blocks take its place on their waves, and the parent's
    phonons and further soft modes are added.
    """

    inverse: Array  # a factor for each entry, or mode matrices
    blocks: BlockInverse | None = None
    phonons: PhononCorrection | None = None
    #: Added to the phonons' curvatures, which a nucleus raises.
    stiffening: float = 0.0
    soft: SoftModes | None = None

    def apply(self, vector: Array, offset: float = 0.0, out: Array | None = None) -> None:
        out = vector if out is None else out
        waves = self.phonons.correction(vector, offset + self.stiffening) if self.phonons else None
        lift = self.soft.correction(vector, offset) if self.soft else None
        solved = self.blocks.solve(complex_view(vector)) if self.blocks else None
        if self.inverse.ndim == 1:
            np.multiply(vector, self.inverse, out=out)
        else:
            out[...] = times(self.inverse, vector)
        if self.blocks:
            complex_view(out)[self.blocks.entries] = solved
        if self.phonons and waves is not None:
            self.phonons.add(out, waves)
        if self.soft and lift is not None:
            complex_view(out)[self.soft.entries] += complex_view(lift)
