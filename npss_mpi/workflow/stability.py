"""The check that the parent is a minimum."""

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.models.landau import Landau
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.probe import ProbeState, run_probe, start_probe
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger
from npss_mpi.workflow.monitor import Monitor

BUDGET = 5000


def _probe(ledger: Ledger, monitor: Monitor, band: float) -> ProbeState:
    levels, marks = ledger.levels, ledger.get("landmarks", Landmarks)
    energy, probe = levels.energy(ledger.level("probe")), ledger.get("probe", ProbeState)
    x, null, values = marks.parent, marks.null, np.array(marks.null_values)
    if ledger.level("probe") == "fine":
        x, null = ledger.get("parent", Field).x, levels.up(null)

    def watch() -> None:
        monitor.record("stability", residual=probe.risk)

    run_probe(energy, energy.hessian(x), probe, null, values, band, BUDGET, watch)
    if not (probe.passed or probe.negative):
        raise Failure("not_converged", "Whether the parent is a minimum could not be decided.")
    return probe


def _lowest(energy: Landau, x: Array, start: Array, monitor: Monitor) -> float:
    """The lowest eigenvalue but for the translations', from a direction of negative curvature."""
    starts = [start, energy.soft_noise(1, energy.scale)]
    solver = Lobpcg(energy, energy.hessian(x), starts, energy.translations(x), count=1)
    solver.converge(lambda values: 2e-3 * np.abs(values), 300, monitor.pulse)
    return float(solver.values[0])


def check_stability(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    """Probe on the coarse level; only the user's grid may condemn the parent."""
    levels, band, seed = ledger.levels, case.certificate.zero_band, case.search.seed
    if "probe" not in ledger:
        ledger.hold(
            "probe", start_probe(levels.coarse, levels.coarse.space.no_vectors(), seed), "coarse"
        )
    while not (probe := _probe(ledger, monitor, band)).passed:
        coarse = ledger.level("probe") == "coarse"
        start = levels.up(probe.direction) if coarse else probe.direction
        lowest = _lowest(levels.fine, ledger.get("parent", Field).x, start, monitor)
        if lowest < -band:
            ledger.results["parent"]["lowest_eigenvalue"] = lowest
            raise Failure(
                "parent_unstable",
                f"The parent is not a minimum at these parameters: its lowest eigenvalue is "
                f"{lowest:.3e}, so it transforms without a barrier.",
            )
        if not coarse:
            raise Failure("unresolved", "The grid pins the parent in place. Use a larger domain.N.")
        ledger.hold("probe", start_probe(levels.fine, levels.fine.space.no_vectors(), seed))
    ledger.drop("probe")
