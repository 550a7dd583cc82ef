"""Warnings that the box or the grid is shaping the answer, or that it is not the one sought."""

from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import split_file
from npss_mpi.models.nucleus import Shape
from npss_mpi.models.phases import Phase
from npss_mpi.models.placement import nearest_good_scale, strain
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.space import Space
from npss_mpi.workflow.monitor import Monitor

TAIL = 1e-3  # of the field's root mean square, in the outer 15% of the grid's frequencies
STRAIN = 5e-3
CROWDED = 0.8  # of half the shortest side, for a droplet and its wall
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


def warn_of_product(monitor: Monitor, product: dict[str, str], targets: list[str]) -> None:
    if targets and not split_file(targets[0]) and product["phase"] != targets[0]:
        monitor.warn(
            "other_product",
            f"this saddle leads to {product['name']}, not to {targets[0]}. Its barrier is that of "
            "leaving the parent, and the way to the target may have further ones.",
        )


def of_crowding(box: Box, window: dict[str, Any] | None) -> str:
    """A sentence for a failed search, if its droplet reached across the box."""
    if window is None or window["radius"] + window["width"] < CROWDED * np.pi * box.lengths.min():
        return ""
    return (
        f" The first guess at the nucleus, of radius {window['radius']:.3g}, nearly fills the box:"
        " try a larger domain.L, or parameters further from coexistence."
    )


def _short(values: list[int] | list[float]) -> object:
    return values[0] if len(set(values)) == 1 else values
