"""Made-up results, for tests of what decides between searches."""

from support import melt

from npss_mpi.io.result import (
    LimitResult,
    ParentResult,
    ProductResult,
    RateResult,
    RunResult,
    SaddleResult,
    TargetResult,
    WarningResult,
)
from npss_mpi.structure.nucleus import Shape

ENERGIES = {"dis": 0.0, "localised": -0.1, "lam": -1.0, "unknown": -1.5, "hex": -2.0}
KINDS = {"localised": "localised", "unknown": "unknown"}


def saddle(barrier):
    nucleus = Shape([0.5, 0.5], 1.0, 0.1, 5.0, [5.0, 5.0], [[1, 0], [0, 1]], 0.0)
    numbers = {"energy": 0.1, "residual": 0.0, "barrier_drift": 0.0, "risk": 0.0}
    return SaddleResult(barrier=barrier, index=1, eigenvalues=[-1.0], nucleus=nucleus, **numbers)


def rate(log_rate=0.0, **parts):
    return RateResult(log_rate=log_rate, error=0.1, per="volume", kT=1.0, parts=parts)


def limit(barriers, barrier=1.0):
    """Of square boxes, whose `barriers` are given by their sides."""
    boxes = [
        {"L": [side] * 2, "N": [8] * 2, "barrier": value, "folder": f"box-{number}"}
        | {"grid_error": 0.0, "used": True}
        for number, (side, value) in enumerate(barriers.items(), 1)
    ]
    return LimitResult(barrier=barrier, error=0.0, wavenumber=1.0, boxes=boxes)


def found(
    target,
    barrier=None,
    product=None,
    *,
    parent="dis",
    status="converged",
    kind=None,
    energy=None,
    defects=None,
    warnings=(),
    **sections,
):
    """The result of a search toward the `target`, which ends there unless a `product` is named."""
    phase, unknowns = (
        product or target,
        dict.fromkeys(("energy", "residual", "driving_force", "mean")),
    )
    if barrier:
        sections["saddle"] = saddle(barrier)
        sections["product"] = ProductResult(
            phase=phase,
            name=phase,
            kind=kind or KINDS.get(phase, "phase"),
            energy=ENERGIES[phase] if energy is None else energy,
            residual=0.0,
        )
    start = {"phase": parent, "energy": ENERGIES[parent], "mu": 0.0, "residual": 0.0}
    return RunResult(
        status=status,
        message="Made up.",
        case=melt(rate__kT=0.1).record(),
        stages=["parent"],
        parent=ParentResult(**start, defects=defects),
        target=target and TargetResult(phase=target, **unknowns),
        warnings=[WarningResult(kind=kind, message=f"{kind}.") for kind in warnings],
        **sections,
    )
