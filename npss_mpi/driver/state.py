"""All that a run knows: each stage's result, and the work that is under way.

This is the checkpoint. The names of these classes and of their fields are part of its format.
"""

from dataclasses import dataclass, field
from typing import TypeVar

from npss_mpi.case.schema import Case
from npss_mpi.search.progress import Progress
from npss_mpi.stages.certificate import Certificate, CertificateWork
from npss_mpi.stages.inflection import Inflection, InflectionWork
from npss_mpi.stages.parent import Parent, ParentWork
from npss_mpi.stages.pathway import Pathway, PathwayWork
from npss_mpi.stages.product import Product, ProductWork
from npss_mpi.stages.rate import Rate
from npss_mpi.stages.saddle import Saddle
from npss_mpi.stages.setting import Setting
from npss_mpi.stages.stability import StabilityWork, Stable
from npss_mpi.stages.steps import Steps
from npss_mpi.stages.target import TargetWork
from npss_mpi.stages.trace import Curve, Traces, TraceWork

Work = (
    ParentWork
    | TargetWork
    | StabilityWork
    | CertificateWork
    | PathwayWork
    | Steps
    | TraceWork
    | ProductWork
    | InflectionWork
)
W = TypeVar("W", bound=Work)


@dataclass
class LowerStep:
    """A certified saddle that turned out not to be the top. It is reported until that is found."""

    saddle: Saddle
    certificate: Certificate


@dataclass
class Accounts:
    rows: int = 0  # of the history
    cost: dict[str, dict[str, float]] = field(default_factory=dict)  # by stage, and by kind


@dataclass
class RunState:
    parent: Parent | None = None
    setting: Setting | None = None
    stable: Stable | None = None
    saddle: Saddle | None = None
    certificate: Certificate | None = None
    pathway: Pathway | None = None
    steps: Steps | None = None
    traces: Traces | None = None
    product: Product | None = None
    curve: Curve | None = None
    inflection: Inflection | None = None
    rate: Rate | None = None

    search: Progress | None = None  # which outlives its stage, since later ones may come back to it
    lower_step: LowerStep | None = None
    work: list[Work] = field(default_factory=list)
    path_begun: bool = False
    accounts: Accounts = field(default_factory=Accounts)

    def work_of(self, kind: type[W]) -> W | None:
        return next((work for work in self.work if isinstance(work, kind)), None)

    def withdraw_saddle(self) -> None:
        """Forget the saddle, and all that later stages made of it."""
        self.saddle = self.certificate = self.pathway = self.steps = self.traces = None
        self.product = self.curve = self.inflection = self.rate = None
        self.work.clear()

    def reported(self) -> tuple[Saddle | None, Certificate | None]:
        """Return the saddle that the summary shows, with its certificate."""
        if self.saddle is None and self.lower_step is not None:
            return self.lower_step.saddle, self.lower_step.certificate
        return self.saddle, self.certificate

    def rate_for(self, case: Case) -> Rate | None:
        """Return the rate, if it has been found for this case's settings."""
        return self.rate if self.rate and self.rate.answers(case) else None

    def done(self, case: Case) -> list[str]:
        """Return the public names of the stages that are finished, as this case asks for them."""
        trace, spectrum = case.path.trace, case.path.spectrum
        path = self.product and (self.curve or not trace) and (self.inflection or not spectrum)
        results = {
            "parent": self.stable,
            "saddle": self.saddle,
            "certificate": self.certificate,
            "path": path,
            "rate": self.rate_for(case),
        }
        return [name for name, result in results.items() if result]
