"""What a run has found, as typed sections. summary.json is their view, and is read back into them.

docs/outputs.md gives the meaning of each key. A field whose default is None is left out of the view
while it is None. One with no default is always there.
"""

import copy
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

from npss_mpi.arrays import PerField
from npss_mpi.structure.dislocations import Dislocations
from npss_mpi.structure.identity import Kind
from npss_mpi.structure.nucleus import Shape
from npss_mpi.structure.warnings import RunWarning

#: A part of the summary that only people read.
Table = dict[str, Any]


def kT_per_unit(case: Table | None) -> float | None:
    """Return a unit of the barrier in k_BT, if the case has an N̄. That is the chains in Rg³."""
    n_bar = (case or {}).get("model", {}).get("Nbar")
    return float(n_bar**0.5 / 6**1.5) if n_bar else None


def with_thermal_units(summary: Table) -> Table:
    """Return the summary, with a `barrier_kT` beside each barrier if its case gives that unit."""
    factor = kT_per_unit(summary.get("case"))
    if factor is None:
        return summary
    summary = copy.deepcopy(summary)
    route = summary.get("route") or {}
    sections = [summary.get("saddle"), summary.get("limit"), route, *route.get("legs", [])]
    for section in filter(None, [*sections, *summary.get("rivals", [])]):
        barrier = section["barrier"]
        section["barrier_kT"] = None if barrier is None else factor * barrier
    return summary


class Section(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True, populate_by_name=True)

    @model_serializer(mode="wrap")
    def _without_absent(self, serialise: SerializerFunctionWrapHandler) -> Table:
        fields = type(self).model_fields.items()
        optional = {name for name, field in fields if field.default is None}
        entries = serialise(self).items()
        return {key: value for key, value in entries if value is not None or key not in optional}

    def view(self) -> Table:
        """Return the section as it stands in summary.json."""
        return self.model_dump(by_alias=True)


class Remark(Section):
    """A message whose last words, the `box_advice`, may be about domain.L and domain.N."""

    message: str
    box_advice: str | None = None

    @property
    def finding(self) -> str:
        """The message without that advice, for a user who has given no box."""
        return self.message.removesuffix(self.box_advice or "").rstrip()


class WarningResult(Remark):
    kind: str

    @classmethod
    def of(cls, warning: RunWarning) -> "WarningResult":
        return cls(kind=warning.kind, message=warning.text, box_advice=warning.box_advice or None)


class ParentResult(Section):
    energy: float
    residual: float
    phase: str
    mu: PerField
    nullity: int | None = None
    zero_modes: list[float] | None = None
    lowest_eigenvalue: float | None = None
    defects: list[list[float]] | None = None
    dislocations: Dislocations | None = None


class TargetResult(Section):
    phase: str
    energy: float | None
    residual: float | None
    driving_force: float | None
    mean: PerField | None


class SaddleResult(Section):
    energy: float
    residual: float
    barrier: float
    barrier_drift: float | None
    index: int | None
    eigenvalues: list[float]
    eigenvalue_residuals: list[float] | None = None
    zero_band: float | None = None
    soft_modes: list[float] | None = None
    risk: float | None
    nucleus: Shape
    site: str | None = None
    closed_box_cost: float | None = None
    free_radius: float | None = None


class StepResult(Section):
    kind: str
    height: float
    certified: bool
    converged: bool
    residual: float
    name: str | None = None


class PathwayResult(Section):
    steps: list[StepResult]
    bound: float
    method: str | None = None
    pinned: Table | None = None


class ProductResult(Section):
    energy: float
    residual: float
    phase: str
    kind: Kind
    name: str
    fractions: dict[str, float] | None = None
    phase_energy: float | None = None
    dislocations: Dislocations | None = None


class RateResult(Section):
    log_rate: float
    error: float
    per: str
    kT: float
    parts: dict[str, float]
    renormalised_log_rate: float | None = None
    errors: dict[str, float] | None = None
    box: str | None = None

    def in_words(self) -> str:
        return f"ln J = {self.log_rate:.2f} ± {self.error:.2g} per {self.per} and time."


class BoxResult(Section):
    """One box of the series that leads to the infinite system."""

    L: list[float]
    N: list[int]
    barrier: float
    folder: str
    grid_error: float  # what a finer grid would add to the barrier
    used: bool  # in the extrapolation


class LimitResult(Section):
    barrier: float | None  # None while every box has been too small for its nucleus
    error: float | None  # None while there are too few boxes
    wavenumber: float
    boxes: list[BoxResult]

    def in_words(self) -> str:
        error = ", with no error yet," if self.error is None else f" ± {self.error:.2g}"
        return f"Barrier {self.barrier:.6g}{error} in the infinite system"


class LegResult(Section):
    start: str = Field(validation_alias="from", serialization_alias="from")
    to: str
    barrier: float
    folder: str
    product: str
    held: bool | None = None
    log_rate: float | None = None
    log_rate_error: float | None = None
    error: float | None = None
    search: str | None = None


class RivalResult(Section):
    phase: str
    barrier: float
    certified: bool
    folder: str | None = None
    log_rate: float | None = None
    log_rate_error: float | None = None
    product: str | None
    wavenumber: float | None = None
    field: str | None = None
    rate_rank: int | None = None


class TriedResult(Section):
    phase: str
    field: str | None = None
    wavenumber: float | None = None
    outcome: str


class RouteResult(Section):
    legs: list[LegResult]
    barrier: float | None
    reached: bool
    log_rate: float | None = None
    reason: str | None = None
    searches: list[Table] | None = None
    tried: list[TriedResult] | None = None


class RunResult(Remark):
    """The results of a run. One that never began has only a status and a message."""

    status: str
    case: Table | None = None
    fields: list[str] | None = None
    ranks: int | None = None
    stages: list[str] = []
    parent: ParentResult | None = None
    target: TargetResult | None = None
    saddle: SaddleResult | None = None
    pathway: PathwayResult | None = None
    product: ProductResult | None = None
    path: Table | None = None
    rate: RateResult | None = None
    search: Table | None = None
    limit: LimitResult | None = None
    route: RouteResult | None = None
    rivals: list[RivalResult] | None = None
    warnings: list[WarningResult] = []
    cost: dict[str, Table] = {}
    files: dict[str, list[float]] | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def barrier(self) -> float | None:
        """The infinite system's barrier if there is no box, and else the saddle's."""
        found = self.limit or self.saddle
        return found.barrier if found else None

    @property
    def barrier_kT(self) -> float | None:
        """The same in k_BT, if the case gives that unit."""
        factor = kT_per_unit(self.case)
        return factor * self.barrier if factor and self.barrier is not None else None

    def ending(self, status: str, message: str) -> "RunResult":
        """Return the same results with another status and message."""
        return self.model_copy(update={"status": status, "message": message, "box_advice": None})

    def view(self) -> Table:
        return {"status": self.status} | super().view()
