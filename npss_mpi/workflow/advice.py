"""Warnings that the box or the grid is shaping the answer."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.models.nucleus import Shape
from npss_mpi.models.phases import Phase
from npss_mpi.models.placement import nearest_good_scale, strain
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.space import Space
from npss_mpi.workflow.monitor import Monitor

TAIL = 1e-3  # of the field's root mean square, in the outer 15% of the grid's frequencies
STRAIN = 5e-3
CONTACT = 0.1  # of the nucleus' envelope, half a box away


def warn_of_grid(monitor: Monitor, space: Space, x: Array, name: str) -> None:
    edge = 0.85 * np.array(space.box.shape)[:, None] / 2
    outer = space.per_mode(lambda m: (np.abs(m) > edge).any(axis=0), bool)
    tail = x.view(complex)[outer].view(float)
    part, total = np.sqrt(space.team.sum([tail @ tail, x @ x]))
    if part > TAIL * total:
        better = [fast_size(1.4 * n) for n in space.box.shape]
        monitor.warn(
            "unresolved",
            f"the grid does not resolve the {name}: {part / total:.1e} of it lies in the highest "
            f"frequencies. Try domain.N = {_short(better)}.",
        )


def warn_of_strain(monitor: Monitor, box: Box, phases: list[Phase], wavenumber: float) -> None:
    strained = [(p.name, s) for p in phases if (s := strain(p, box, wavenumber)) > STRAIN]
    if strained:
        better = box.lengths * nearest_good_scale(phases, box, wavenumber, STRAIN)
        which = " and ".join(f"{name} by {amount:.1%}" for name, amount in strained)
        monitor.warn(
            "strained",
            f"the box strains {which}. The nearest better domain.L is "
            f"{_short(better.round(4).tolist())}.",
        )


def warn_of_contact(monitor: Monitor, shape: Shape) -> None:
    if shape.boundary > CONTACT:
        monitor.warn(
            "touches_images",
            f"the nucleus touches its periodic images: half a box from its centre it still has "
            f"{shape.boundary:.0%} of its amplitude. The barrier depends on domain.L.",
        )


def _short(values: list[int] | list[float]) -> object:
    return values[0] if len(set(values)) == 1 else values
