"""The last check before a run reports success: its summary against its stored fields."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.states import STATES
from npss_mpi.physics.system import System
from npss_mpi.solvers.lbfgs import ENERGY_NOISE, TERM_NOISE
from npss_mpi.structure.identity import has_energy_of
from npss_mpi.structure.sameness import same_state

#: A height is its field's within this share of the barrier.
AGREES = 1e-6


def has_energy(system: System, x: Array, energy: float, barrier: float = 0.0) -> bool:
    """Within round-off, and within what would show in a `barrier` per volume."""
    noise = ENERGY_NOISE * abs(energy) + TERM_NOISE * system.scales.energy
    return abs(system.value(x) - energy) <= 100 * noise + AGREES * abs(barrier)


def _doubts(system: System, summary: dict[str, Any], path: Path) -> Iterator[str]:
    space, floor, volume = system.space, summary["parent"]["energy"], system.space.box.volume
    barrier = summary.get("saddle", {}).get("barrier", 0.0) / volume
    steps, product = summary.get("pathway", {}).get("steps", []), summary.get("product")
    claims = {"/parent/u": floor} | ({"/saddle/u": floor + barrier} if barrier else {})
    for number, step in enumerate(steps if steps[1:] else []):
        claims[f"/pathway/steps/{number:04d}"] = floor + step["height"] / volume
    claims |= {"/product/u": product["energy"]} if product else {}
    kept: dict[str, Array] = {}
    for name, energy in claims.items():
        x = read_state(str(path), name, system)
        if not system.is_defined(x):
            raise Failure(
                "outside_domain",
                f"The field of {name} reaches the edge of where model.local is defined, as where "
                "the argument of a logarithm vanishes. Use a finer grid, or a weaker segregation.",
            )
        if not has_energy(system, x, energy, barrier):
            yield f"{name} has the energy {system.value(x):.12g}, and not {energy:.12g}"
        kept |= {name: x} if name.endswith("/u") else {}
    if not product:
        return
    ideal = product.get("phase_energy")
    if ideal is not None and not has_energy_of(system, product["energy"], ideal, floor):
        yield f"the product is called {product['name']}, but that has the energy {ideal:.12g}"
    level = abs(product["energy"] - floor) <= AGREES * barrier
    told = any(warning["kind"] == "no_growth" for warning in summary["warnings"])
    if level and not told and same_state(space, kept["/product/u"], kept["/parent/u"]):
        yield "the product is the parent"


def audit(system: System, summary: dict[str, Any], folder: Path) -> None:
    """Raise a `Failure` unless they agree."""
    system = system.at_mu(system.theory.own_mu(summary["parent"]["mu"]))
    if doubts := list(_doubts(system, summary, folder / STATES)):
        raise Failure(
            "inconsistent",
            f"The results contradict their own fields: {'; '.join(doubts)}. Do not use them. If "
            "the model is a script's, see that it always gives the same values; else report this.",
        )
