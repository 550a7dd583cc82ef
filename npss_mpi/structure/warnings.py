"""Warnings that the box or the grid is shaping the answer, or that it is not the one sought."""

from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array, complex_view
from npss_mpi.errors import Failure
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.engines import fast_size
from npss_mpi.spectral.space import Space
from npss_mpi.structure.nucleus import Shape
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.placement import nearest_good_scale, strain

TAIL = 1e-3  # of the field's root mean square, in the grid's outermost modes
STRAIN = 5e-3
PINNING = 0.01  # of a typical curvature, by which the grid holds a parent in place
FEW_KT = 10  # a barrier under this is no match for fluctuations
ALIASED = 0.02  # of a potential, in what it does to the phases
MISSAMPLED = 0.2  # the same, from which a barrier would mean nothing
CONTACT = 0.1  # of the nucleus' envelope, half a box away


@dataclass
class RunWarning:
    """One of the summary's `warnings`."""

    kind: str
    message: str
    box_advice: str = ""  # what to do about domain.L and domain.N

    @property
    def text(self) -> str:
        return f"{self.message} {self.box_advice}".rstrip()

    def as_failure(self) -> Failure:
        sentence = self.message[0].upper() + self.message[1:]
        return Failure(self.kind, sentence, self.box_advice)


def of_model(theory: Theory, closed: list[bool]) -> list[RunWarning]:
    found = []
    if theory.has_reservoir and np.any(np.logical_not(closed) & theory.always_conserved):
        said = "the symbol has a pole at k = 0, which conserves the mean. So the mean stays at zero"
        found.append(RunWarning("fixed_mean", f'{said}, although model.ensemble is "open".'))
    if theory.left_out:
        said = f"energies are given without f's constant, {theory.left_out:.7g}"
        found.append(RunWarning("constant", f"{said}, which would drown a barrier in round-off."))
    return found


def of_rings(theory: Theory, box: Box) -> list[RunWarning]:
    """Return the warning that the model has soft waves which the grid cannot hold."""
    ring = theory.soft_ring_beyond(box.reach)
    if ring is None:
        return []
    message = (
        f"the model has soft waves at k = {ring:.4g}, beyond the grid's {box.reach:.3g}. The "
        "results, and any rate, are those of a model without them."
    )
    better = [fast_size(n * 2 * ring / box.reach) for n in box.shape]
    return [RunWarning("missing_ring", message, f"Try domain.N = {short(better)}.")]


def shortest_waves(space: Space, x: Array) -> float:
    """Return the norm of what `x` has in the grid's highest frequencies."""
    tail = complex_view(space.parts(x))[:, space.outermost()].ravel().view(x.dtype)
    return float(np.sqrt(space.comm.sum(tail @ tail)))


def of_grid(space: Space, x: Array, name: str, copies: Array | int = 1) -> list[RunWarning]:
    """Return the warning that the grid does not resolve `x`, if that is so.

    The user's grid may be several `copies` of this one.
    """
    part, total = shortest_waves(space, x), space.norm(x)
    if part <= TAIL * total:
        return []
    better = [fast_size(1.4 * n) for n in np.multiply(space.box.shape, copies)]
    message = (
        f"the grid does not resolve the {name}: {part / total:.1e} of it lies in the highest "
        "frequencies."
    )
    return [RunWarning("unresolved", message, f"Try domain.N = {short(better)}.")]


def of_pinning(box: Box, share: float) -> list[RunWarning]:
    """Return the warning that the grid holds the parent with this share of a typical curvature."""
    message = f"the grid pins the parent, which adds {share:.1%} of its stiffness to its phonons."
    advice = f"Try domain.N = {short([fast_size(1.4 * n) for n in box.shape])}."
    return [RunWarning("unresolved", message, advice)] if share > PINNING else []


def of_potential(box: Box, aliasing: float) -> list[RunWarning]:
    message = (
        f"the grid does not resolve the potential: half a cell away it would act differently by "
        f"{aliasing:.0%}. Make it smoother, as by potential.size or potential.edge, or try "
        f"domain.N = {short([fast_size(2 * n) for n in box.shape])}."
    )
    return [RunWarning("unresolved", message)] if aliasing > ALIASED else []


def of_barrier(box: Box, error: float | None) -> list[RunWarning]:
    """Return the warning that a finer grid changes the barrier by this share, or loses it."""
    message = "this saddle was not found again on a finer grid."
    if error is not None:
        message = f"a finer grid would change the barrier by about {error:+.1%}."
    advice = f"Try domain.N = {short([fast_size(1.4 * n) for n in box.shape])}."
    return [RunWarning("grid_error", message, advice)]


def of_strain(box: Box, phases: list[Phase], wavenumber: float) -> list[RunWarning]:
    strains = [(phase.name, strain(phase, box, wavenumber)) for phase in phases]
    strained = [(name, amount) for name, amount in strains if amount > STRAIN]
    if not strained:
        return []
    better = box.lengths * nearest_good_scale(phases, box, wavenumber, STRAIN)
    which = " and ".join(f"{name} by {amount:.1%}" for name, amount in strained)
    lengths = short([float(f"{length:.5g}") for length in better])
    advice = f"The nearest better domain.L is {lengths}."
    return [RunWarning("strained", f"the box strains {which}.", advice)]


def of_contact(shape: Shape) -> list[RunWarning]:
    message = (
        f"the nucleus touches its periodic images: half a box from its centre it still has "
        f"{shape.boundary:.0%} of its amplitude."
    )
    advice = "The barrier depends on domain.L."
    return [RunWarning("touches_images", message, advice)] if shape.boundary > CONTACT else []


def of_thermal_barrier(barrier_kT: float, dim: int) -> list[RunWarning]:
    thickness = " for each Rg of thickness" if dim == 2 else ""
    message = (
        f"the barrier is only {barrier_kT:.2g} kT{thickness}. Fluctuations matter as much then, "
        "and mean-field theory leaves them out."
    )
    return [RunWarning("low_barrier", message)] if barrier_kT < FEW_KT else []


def short(values: list[int] | list[float]) -> object:
    """Return the values as a case file would give them: one number if they are all equal."""
    return values[0] if len(set(values)) == 1 else values
