"""The thresholds that have units: the user's own, or else pure numbers times the model's scales."""

import math
from dataclasses import dataclass

from npss_mpi.case.schema import SCALED, Case
from npss_mpi.errors import InputError
from npss_mpi.physics.energy import ERROR_MARGIN, Accuracy
from npss_mpi.physics.theory import Theory

#: The defaults, in scales. They are also what format version 1 took in any units.
DEFAULTS = {"tolerance": 1e-7, "renew_below": 1e-5, "zero_band": 1e-5}
#: Beyond these, round-off or carelessness would decide the answer.
RANGES = {"tolerance": (1e-13, 1e-3), "renew_below": (0, math.inf), "zero_band": (1e-10, math.inf)}


@dataclass(frozen=True)
class Thresholds:
    tolerance: float  # on the root-mean-square gradient
    renew_below: float  # the paper's ε_λ
    zero_band: float  # curvatures within this of zero count as zero

    @classmethod
    def of(cls, case: Case) -> "Thresholds":
        """Return the thresholds of a case that has been through `with_thresholds`."""
        return cls(*(getattr(getattr(case, table), name) for table, name in SCALED))

    def within(self, accuracy: Accuracy) -> "Thresholds":
        """Return them, each raised to the least that an energy of this accuracy can resolve."""
        least_curvature = ERROR_MARGIN * accuracy.hessian
        return Thresholds(
            accuracy.attainable(self.tolerance),
            max(self.renew_below, least_curvature),
            max(self.zero_band, least_curvature),
        )


def with_thresholds(case: Case, model: Theory) -> Case:
    """Return the case with every threshold filled in. It remembers which the user gave."""
    scales, factor = model.scales, case.model.kind.gradient_unit
    gradient = scales.gradient if factor == 1 else float(f"{scales.gradient * factor:.3g}")
    for table, name in SCALED:
        unit = gradient if name == "tolerance" else scales.curvature
        keys = getattr(case, table)
        low, high = RANGES[name]
        if name not in keys.model_fields_set:
            values = dict(keys) | {name: float(f"{DEFAULTS[name] * unit:.4g}")}
            filled = type(keys).model_construct(set(keys.model_fields_set), **values)
            case = case.model_copy(update={table: filled})
        elif not low * min(unit, 1) <= getattr(keys, name) <= high * max(unit, 1):
            raise InputError(
                f"{table}.{name} = {getattr(keys, name):g} must lie between "
                f"{low * min(unit, 1):g} and {high * max(unit, 1):g} for this model."
            )
    return case
