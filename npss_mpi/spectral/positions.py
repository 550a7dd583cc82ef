"""Places in the periodic box: distances from one, where a field peaks, how two fields line up."""

import numpy as np
from scipy.optimize import least_squares

from npss_mpi.arrays import Array, complex_view
from npss_mpi.spectral.space import Space

#: Two fields are aligned by this many of the waves that they share most.
SHIFT_WAVES = 2000


def offsets(space: Space, centre: Array) -> list[Array]:
    """Return each grid point's nearest-image offset from `centre`, in fractions of each edge."""
    axes = [
        (np.arange(part.start, part.stop) / n - c + 0.5) % 1 - 0.5
        for part, n, c in zip(space.block, space.box.shape, centre, strict=True)
    ]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def coordinates(space: Space, centre: Array, axes: list[int] | None = None) -> list[Array]:
    """Return the Cartesian offsets from `centre`, in arrays that broadcast over this block.

    With `axes`, only the offsets along those edges count.
    """
    parts = offsets(space, centre)
    edges = 2 * np.pi * space.box.edges
    counted = range(space.box.dim) if axes is None else axes
    return [np.asarray(sum(edge[i] * parts[i] for i in counted if edge[i])) for edge in edges.T]


def best_angles(overlaps: Array, modes: Array, start: Array) -> Array:
    """Return the angles θ near `start` at which Re Σ overlaps · exp(i modes·θ) is greatest.

    That sum is a constant less a sum of squares, so Gauss-Newton steps find it to round-off. The
    directions in which it is flat are left out, or round-off would decide how far they go.
    """
    weights = np.sqrt(np.abs(overlaps) / np.abs(overlaps).max())
    offsets = np.angle(overlaps)
    _, sizes, axes = np.linalg.svd(weights[:, None] * modes, full_matrices=False)
    axes = axes[sizes > 1e-6 * sizes[0]]
    along = modes @ axes.T / 2
    offsets = (offsets + modes @ start) / 2
    fit = least_squares(
        lambda step: weights * np.sin(offsets + along @ step),
        np.zeros(len(axes)),
        lambda step: (weights * np.cos(offsets + along @ step))[:, None] * along,
        x_scale=1 / max(np.abs(modes).max(), 1),
        ftol=1e-12,
        gtol=1e-13,
    )
    return np.asarray(start + fit.x @ axes)


def peak_position(space: Space, values: Array) -> Array:
    """Return where grid `values` are largest, in fractions of the edges; of equals, the first."""
    top, size = space.comm.max([values.max(initial=-np.inf), np.abs(values).max(initial=0.0)])
    near = (values >= top - 1e-9 * size).ravel()
    mine = list(space.box.shape)
    if near.any():
        first = np.unravel_index(np.argmax(near), values.shape)
        mine = [int(i) + part.start for i, part in zip(first, space.block, strict=True)]
    return np.asarray(np.divide(space.comm.merge(mine, min), space.box.shape))


def best_shift(space: Space, fixed: Array, moved: Array) -> Array:
    """Return the shift of `moved`, in fractions of the edges, that makes it most like `fixed`."""
    spectrum = complex_view(space.parts(moved)).conj()
    spectrum *= complex_view(space.parts(fixed))
    return shift_of_peak(space.scalar, spectrum.sum(axis=0) if space.fields[1:] else spectrum[0])


def shift_of_peak(space: Space, spectrum: Array) -> Array:
    """Return where the field of this complex spectrum is greatest, between grid points too."""
    peak = peak_position(space, space.to_grid(spectrum.view(space.precision)))
    indices = space.strongest(np.abs(spectrum), SHIFT_WAVES)
    overlaps = space.coefficients(spectrum.view(space.precision), indices)
    if not indices.size:
        return peak
    angles = space.comm.decide(lambda: best_angles(overlaps, indices.T, 2 * np.pi * peak))
    return angles / (2 * np.pi)
