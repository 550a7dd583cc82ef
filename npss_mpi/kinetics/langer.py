"""Langer's rate of escape over a saddle, from parts that do not depend on the temperature:

    J = (κ/2π) · copies · Π (volume/√(2π kT)) · √(det′H_parent / |det′H_saddle|) · exp(−barrier/kT),

with a factor in the product for each zero mode that the parent lacks. See his "Statistical theory
of the decay of metastable states".
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import i0e, logsumexp

from npss_mpi.kinetics.orbits import Counting, ZeroMode
from npss_mpi.kinetics.soft_modes import SoftMode, SoftPart
from npss_mpi.physics.capabilities import ShortWaves
from npss_mpi.structure.warnings import RunWarning

#: The formula is the first term for a barrier of many kT, and is doubtful under this many.
LOW_BARRIER = 6.0
#: It is so too where fluctuations shift the parent's curvature by over this share of itself.
STRONG_FLUCTUATIONS = 0.15
#: The other steps of a path are mentioned if they lower the rate by over this share.
OTHER_STEPS = 0.1


@dataclass
class Prefactor:
    """All that is known of a saddle apart from its probes."""

    counting: Counting
    soft: SoftPart
    log_deflated: float  # what the deflated directions add to the ratio that the probes give
    short_waves: ShortWaves | None
    softening: float  # the shift of the parent's curvature over itself, for a unit of kT
    volume: float  # of the box
    band: float


def _log_slides(known: Prefactor, kT: float) -> float:
    """Return the logarithm of the soft modes' factor, beyond their share of the determinant.

    A nucleus' angle, or its place on a lattice, ranges over one period only. If its Gaussian
    variance is 1/4π²a periods², the integral over a cosine potential is √(2πa) exp(−a) I₀(a) times
    the Gaussian one. That is right for a pinned mode and for a free one, whose curvature drops out.
    """
    total = 0.0
    variance = np.zeros((1, 1))
    for mode in known.soft.modes:
        curvature = max(mode.curvature, known.band) if mode.kind == "unknown" else mode.curvature
        if mode.is_zero:
            total -= np.log(curvature) / 2
        if mode.moves:
            variance = variance + np.outer(mode.moves, mode.moves) * kT / (known.volume * curvature)
    spreads = np.linalg.eigvalsh(variance)
    a = 1 / (4 * np.pi**2 * spreads[spreads > 1e-12])
    return float(total + np.log(np.sqrt(2 * np.pi * a) * i0e(a)).sum())


def _period(mode: SoftMode, known: Prefactor, kT: float) -> float:
    """Return the range of a soft mode, in the norm ∫u² dx."""
    if mode.kind == "unknown":
        return float(np.sqrt(2 * np.pi * kT / known.band))
    return float(np.sqrt(known.volume) / np.linalg.norm(mode.moves))


def rate_of(
    known: Prefactor, probed: tuple[float, float], growth: float, heights: list[float], kT: float
) -> dict[str, Any]:
    """Return the summary's `rate`. `heights` are those of the path's saddles, the barrier first."""
    counting = known.counting
    width = np.sqrt(2 * np.pi * kT)
    tail = known.short_waves
    log_det = probed[0] + known.log_deflated - known.soft.log_det
    slides = _log_slides(known, kT)
    volumes = [mode.volume / (1.0 if mode.shared else width) for mode in counting.modes]
    converges = tail is not None and not tail.diverges
    parts = {
        "barrier": -heights[0] / kT,
        "growth": np.log(growth / (2 * np.pi)),
        "determinants": log_det / 2,
        "zero_modes": np.log(volumes).sum(),
        "copies": np.log(counting.copies),
        "soft_modes": slides,
        "short_waves": tail.log_ratio / 2 if tail and converges else 0.0,
        "other_steps": -logsumexp(np.minimum(np.subtract(heights, heights[0]), 0) / kT),
    }
    listed = [asdict(mode) for mode in counting.modes] + [
        asdict(ZeroMode(mode.kind, _period(mode, known, kT)))
        for mode in known.soft.modes
        if mode.is_zero
    ]
    section = {
        "log_rate": float(sum(parts.values())),
        "error": float(np.hypot(probed[1], tail.error if tail else 0.0) / 2),
        "per": counting.per,
        "kT": kT,
        "growth_rate": growth,
        "log_det_ratio": log_det,
        "log_det_error": probed[1],
        "zero_modes": listed,
        "copies": counting.copies,
        "parts": {name: float(value) + 0.0 for name, value in parts.items()},
    }
    if tail and tail.diverges and tail.is_renormalised:
        section["renormalised_log_rate"] = sum(parts.values()) + tail.log_ratio / 2
    return section


def warnings_of(known: Prefactor, section: dict[str, Any]) -> list[RunWarning]:
    """Return a warning for each reason why the formula may not hold."""
    parts = section["parts"]
    shift = abs(known.softening * section["kT"])
    rate = section.get("renormalised_log_rate", section["log_rate"])
    of_fluctuations = rate - sum(
        parts[name] for name in ("barrier", "growth", "zero_modes", "copies")
    )
    doubts = [
        (
            -parts["barrier"] < LOW_BARRIER,
            "low_barrier",
            f"the barrier is only {-parts['barrier']:.2g} kT. The rate's formula needs many kT; "
            "count escapes with `npss evolve` instead.",
        ),
        (
            shift > STRONG_FLUCTUATIONS,
            "fluctuations",
            f"at this kT, fluctuations shift the parent's own curvature by {shift:.0%}. The rate "
            "leaves that out, and may be far off.",
        ),
        (
            of_fluctuations > -parts["barrier"],
            "large_prefactor",
            f"fluctuations around the nucleus add {of_fluctuations:.0f} to ln J, which outweighs "
            f"the barrier's {parts['barrier']:.0f}. The formula needs a lower kT.",
        ),
        (
            parts["other_steps"] < np.log(1 - OTHER_STEPS),
            "several_steps",
            "other steps of the path lie within a few kT of its top. Taken to have the top's "
            f"prefactor, they lower the rate by a factor of {np.exp(-parts['other_steps']):.2g}.",
        ),
        (
            any(mode["kind"] == "unknown" for mode in section["zero_modes"]),
            "soft_mode",
            "the nucleus has a nearly free mode whose range is not known. It is given the "
            "curvature of certificate.zero_band, so the prefactor is only an order of magnitude.",
        ),
        (
            not known.counting.is_exact,
            "no_cell",
            "the parent is not periodic, or slides almost freely past the potential, so its sites "
            "are not all alike. The rate takes one like this nucleus' to each cell of its "
            "strongest waves, and is only an order of magnitude.",
        ),
        (
            "renormalised_log_rate" in section,
            "cutoff",
            "the symbol grows only as k^2, so the rate depends on the grid, as that of a "
            "simulation does. rate.renormalised_log_rate does not.",
        ),
        (
            known.short_waves is not None and not known.short_waves.is_renormalised,
            "cutoff",
            "the symbol grows too slowly with k for the determinants to converge. The rate and its "
            "error are those of this grid, as a simulation's are.",
        ),
    ]
    return [RunWarning(kind, message) for applies, kind, message in doubts if applies]
