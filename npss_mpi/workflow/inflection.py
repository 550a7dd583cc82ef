"""Section 6 of the paper: the spectrum between parent and saddle, and the inflection point."""

from typing import Any

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.models.energy import Point
from npss_mpi.solvers.descent import Trace, descend
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.nullspace import angles_between, find_nullspace
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger, Saddle
from npss_mpi.workflow.monitor import Monitor

COUNT = 6
GUARDS = 2
BISECTIONS = 5
GROWTH_STEPS = 60


class Analysis:
    """Walks down from the saddle, starting each eigensolve from the one before."""

    def __init__(self, case: Case, ledger: Ledger, monitor: Monitor) -> None:
        self._energy, self._monitor = ledger.levels.fine, monitor
        self._band, self._budget = case.certificate.zero_band, case.certificate.max_iterations
        energy, saddle = self._energy, ledger.get("saddle", Saddle)
        guesses = ledger.levels.up(ledger.get("landmarks", Landmarks).null)
        hessian = energy.hessian(ledger.get("parent", Field).x)
        self._null, _ = find_nullspace(energy, hessian, guesses, self._band)
        noise = [energy.soft_noise(i) for i in range(COUNT + GUARDS - 1)]
        self._modes = stack([saddle.mode, self._null, *noise], energy.space.size)[: COUNT + GUARDS]
        self._growth = saddle.mode

    def at(self, x: Array, arc: float) -> dict[str, Any]:
        energy, space = self._energy, self._energy.space
        hessian = energy.hessian(x)
        # The sound waves of the state before are all but converged here, and would satisfy the
        # eigensolver. The growth mode, which crosses them, has to be followed on its own.
        growth = Lobpcg(energy, hessian, [self._growth, energy.at(x).gradient], self._null, count=1)
        growth.converge(lambda values: 0.1 * np.abs(values), GROWTH_STEPS, self._monitor.pulse)
        start = stack([self._modes, growth.vectors, energy.translations(x)], space.size)
        del growth
        solver = Lobpcg(energy, hessian, start, count=COUNT + GUARDS)

        def tolerances(values: Array) -> Array:
            needed = np.maximum(0.02 * np.abs(values), 0.1 * self._band)
            return np.where(np.arange(len(values)) < COUNT, needed, 10 * needed + self._band)

        if not solver.converge(tolerances, self._budget, self._monitor.pulse):
            raise Failure(
                "not_converged",
                "An eigensolve along the path did not converge. Raise certificate.max_iterations.",
            )
        self._modes = solver.vectors.copy()
        angles = [
            float(angles_between(space, mode[None], self._null)[0])
            if len(self._null)
            else np.pi / 2
            for mode in self._modes[:COUNT]
        ]
        values = solver.values[:COUNT].tolist()
        # The inflection point is where Stage I would end: the least curvature orthogonal to the
        # parent's nullspace turns negative.
        start = space.orthonormal(stack([self._null, self._modes], space.size), 0.1)
        across = Lobpcg(energy, hessian, start[len(self._null) :], self._null, count=1)
        across.converge(tolerances, self._budget, self._monitor.pulse)
        return {
            "arc_length": arc,
            "energy": energy.value(x),
            "eigenvalues": values,
            "residuals": solver.residuals[:COUNT].tolist(),
            "angles": angles,
            "softest": float(across.values[0]),
        }


def analyse(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    trace, path = ledger.get("backward", Trace), ledger.results["path"]
    states = [ledger.get("saddle", Saddle).x, *trace.frames, ledger.get("parent", Field).x]
    arcs = [
        0.0,
        *(-trace.arcs[step] for step in trace.frame_steps),
        ledger.notes["curve"]["arc_length"][0],
    ]
    rows, analysis = path.setdefault("spectrum", []), Analysis(case, ledger, monitor)

    def add(x: Array, arc: float) -> None:
        row = analysis.at(x, arc)
        rows.append(row)
        monitor.record("path spectrum", curvature=row["softest"], residual=max(row["residuals"]))

    def bracket() -> tuple[dict[str, Any], dict[str, Any]]:
        """The last state from the parent's side with no negative curvature, and the next."""
        ordered = sorted(rows, key=lambda row: row["arc_length"])
        first = max(1, next(i for i, row in enumerate(ordered) if row["softest"] < 0))
        return ordered[first - 1], ordered[first]

    for x, arc in list(zip(states, arcs, strict=True))[len(rows) :]:
        add(x, arc)
    while len(rows) < len(states) + BISECTIONS:
        middle = sum(row["arc_length"] for row in bracket()) / 2
        above = max(i for i, arc in enumerate(arcs) if arc > middle)
        start = states[above] if above else states[0] + 0.1 * (states[1] - states[0])
        piece = Trace(
            start.copy(), arc=ledger.levels.fine.space.norm(start - states[above]) - arcs[above]
        )

        def arrived(_: Point, piece: Trace = piece, middle: float = middle) -> bool:
            monitor.pulse()
            return piece.arc >= -middle

        descend(ledger.levels.fine, piece, 0, case.path.max_iterations, arrived)
        add(piece.x, -piece.arc)
    rows.sort(key=lambda row: row["arc_length"])
    before, after = bracket()
    share = before["softest"] / (before["softest"] - after["softest"])
    path["inflection"] = {
        k: before[k] + share * (after[k] - before[k]) for k in ("arc_length", "energy")
    }
    monitor.say(
        f"Inflection point at arc length {path['inflection']['arc_length']:.5g} from the saddle"
    )
