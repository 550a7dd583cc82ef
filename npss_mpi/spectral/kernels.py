"""The serial transform of one piece of a pencil, by any engine."""

from functools import partial

import numpy as np

from npss_mpi.arrays import Array, DType, aligned_zeros
from npss_mpi.spectral import engines
from npss_mpi.spectral.engines import Plan
from npss_mpi.spectral.vector_fft import VectorKernel


class PlannedKernel:
    """Two buffers, and a library's plans that transform `axes` between them.

    Its methods take those buffers or any other arrays of their shapes, but real values only in
    their own buffer. A source that is one of the buffers may be destroyed.
    """

    def __init__(
        self, engine: str, shape: tuple[int, ...], axes: tuple[int, ...], real: bool, dtype: DType
    ) -> None:
        half = (*shape[:-1], shape[-1] // 2 + 1) if real else shape
        self.values = aligned_zeros(shape, np.finfo(dtype).dtype if real else dtype)
        self.spectrum = aligned_zeros(half, dtype)
        self._engine = engine
        self._axes = axes
        self._real = real
        self._plan(tuned=False)

    def _plan(self, tuned: bool) -> None:
        kinds: tuple[engines.Kind, engines.Kind]
        kinds = ("rfftn", "irfftn") if self._real else ("fftn", "ifftn")
        engine, axes = self._engine, self._axes
        self._forward = engines.plan(engine, kinds[0], self.values, self.spectrum, axes, tuned)
        self._backward = engines.plan(engine, kinds[1], self.spectrum, self.values, axes, tuned)

    def tune(self) -> None:
        """Take the fastest plans from now on."""
        self._plan(tuned=True)

    def forward(self, values: Array, spectrum: Array) -> list[Plan]:
        """Return the calls that transform `values` into `spectrum`."""
        return [*_copy(self.values, values), self._run_forward, *_copy(spectrum, self.spectrum)]

    def backward(self, spectrum: Array, values: Array) -> list[Plan]:
        """Return the calls that transform `spectrum` into `values`."""
        return [*_copy(self.spectrum, spectrum), self._run_backward, *_copy(values, self.values)]

    def _run_forward(self) -> None:
        self._forward()  # which `tune` replaces

    def _run_backward(self) -> None:
        self._backward()


def _copy(to: Array, source: Array) -> list[Plan]:
    return [] if to is source else [partial(np.copyto, to, source)]


Kernel = PlannedKernel | VectorKernel


def make_kernel(
    engine: str, shape: tuple[int, ...], axes: tuple[int, ...], real: bool, dtype: DType
) -> Kernel:
    if engine == "vector":
        return VectorKernel(shape, axes, real, dtype)
    return PlannedKernel(engine, shape, axes, real, dtype)
