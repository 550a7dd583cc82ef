"""The last stage: descend from the saddle both ways, and name the far end."""

from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.physics import known_phases
from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.models.energy import Point
from npss_mpi.solvers.descent import Trace, descend
from npss_mpi.workflow import advice, ends
from npss_mpi.workflow.inflection import analyse
from npss_mpi.workflow.landmarks import prepare_preconditioner
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger, Saddle
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.relaxing import relax
from npss_mpi.workflow.saddle import SaddleStage, reopen_search

SIDES = {"backward": 1, "forward": -1}


def _leave_saddle(case: Case, ledger: Ledger, monitor: Monitor, side: str) -> Array:
    """The state from which a minimiser may take over: the end of the trace, if one is wanted."""
    energy, saddle = ledger.levels.fine, ledger.get("saddle", Saddle)
    if side not in ledger:
        step = SIDES[side] * ends.step_off(
            energy.space, saddle.x, saddle.mode, ledger.get("parent", Field).x
        )
        if not case.path.trace:
            return np.asarray(saddle.x + 5 * step)
        length = energy.space.norm(step)
        ledger.hold(side, Trace(saddle.x + step, arc=length, spacing=length))
    trace = ledger.get(side, Trace)
    descend(
        energy,
        trace,
        case.path.frames,
        case.path.max_iterations,
        lambda p: monitor.record(f"trace {side}", p),
    )
    if not trace.finished:
        raise Failure(
            "not_converged",
            f"The path was still descending after {len(trace.arcs)} steps. Raise "
            "path.max_iterations to go on.",
        )
    return trace.x


def _find_end(case: Case, ledger: Ledger, monitor: Monitor, side: str) -> Point:
    levels, marks = ledger.levels, ledger.get("landmarks", Landmarks)
    saddle, parent = ledger.get("saddle", Saddle).x, ledger.get("parent", Field).x
    tolerance, budget = case.search.tolerance, case.path.max_iterations
    if "descent" not in ledger:
        ledger.hold(
            "descent", Field(levels.down(_leave_saddle(case, ledger, monitor, side))), "coarse"
        )
    if ledger.level("descent") == "coarse":
        state, near = ledger.get("descent", Field), levels.down(saddle)
        energy, space = levels.coarse, levels.coarse.space
        home = ends.is_parent(space, marks.parent, marks.energy, near, energy.at(near).energy)
        stride = ends.careful_stride(space, state, near, marks.parent)
        end = relax(
            energy,
            state,
            monitor,
            f"descend {side}",
            tolerance,
            budget=budget,
            stride=stride,
            enough=home,
        )
        x = levels.up(end.x - marks.parent) + parent if home(end) else levels.up(end.x)
        ledger.hold("descent", Field(x))
    results = ledger.results
    home = ends.is_parent(
        levels.fine.space, parent, results["parent"]["energy"], saddle, results["saddle"]["energy"]
    )
    state = ledger.get("descent", Field)
    goal = home if side == "backward" else lambda _: False
    if side == "backward":  # the tolerance alone could stop short of a tiny barrier's foot
        tolerance = max(tolerance / 1000, 1e-14)
    end = relax(
        levels.fine, state, monitor, f"descend {side}", tolerance, budget=budget, enough=goal
    )
    ledger.results.setdefault("path", {})[f"{side}_is_parent"] = home(end)
    ledger.drop("descent")
    return end


def _curve(ledger: Ledger) -> dict[str, Any]:
    """Energies and frames by arc length from the saddle, which is negative toward the parent."""
    space, results = ledger.levels.fine.space, ledger.results
    arcs, energies, frames = [0.0], [results["saddle"]["energy"]], [(0.0, "saddle", 0)]
    for side, end in (("backward", "parent"), ("forward", "product")):
        trace, sign = ledger.get(side, Trace), -SIDES[side]
        last = trace.arc + space.norm(ends.difference(space, trace.x, ledger.get(end, Field).x))
        arcs += [sign * arc for arc in (*trace.arcs, last)]
        energies += [*trace.energies, results[end]["energy"]]
        frames += [(sign * trace.arcs[step], side, i) for i, step in enumerate(trace.frame_steps)]
        frames.append((sign * last, end, 0))
    points = sorted(zip(arcs, energies, strict=True))
    return {
        "arc_length": [a for a, _ in points],
        "energy": [e for _, e in points],
        "frames": sorted(frames),
    }


def _go_back(case: Case, ledger: Ledger, monitor: Monitor, end: Point) -> None:
    """The search's quick descent found the parent, but on a rough landscape this one did not."""
    if ledger.notes["search"]["attempt"] + 1 >= case.search.attempts:
        energy, parent = ledger.levels.fine, ledger.get("parent", Field).x
        reached = ends.name_end(energy, end.x, parent, known_phases(case, energy.model.wavenumber))
        raise Failure(
            "not_connected",
            f"The saddle does not descend to the parent, but to {reached['name']} of energy "
            f"{end.energy:.10g}. Raise search.attempts to go on.",
        )
    reopen_search(ledger)
    search = SaddleStage(case, ledger, monitor)
    search.go_back(search.blocked_by(Field(ledger.levels.down(end.x))))


def run_path(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    results, energy = ledger.results, ledger.levels.fine
    phases = known_phases(case, energy.model.wavenumber)
    parent = ledger.get("parent", Field).x
    if not results.get("path", {}).get("backward_is_parent"):
        prepare_preconditioner(ledger, ledger.get("landmarks", Landmarks).parent)
        end = _find_end(case, ledger, monitor, "backward")
        if not results["path"]["backward_is_parent"]:
            _go_back(case, ledger, monitor, end)
            return
        monitor.say("One side descends to the parent")
    if "product" not in ledger:
        ledger.levels.precondition_with(ledger.notes["scale"])
        end = _find_end(case, ledger, monitor, "forward")
        name = ends.name_end(energy, end.x, parent, phases)
        ledger.hold("product", Field(end.x))
        results["product"] = {"energy": end.energy, "residual": end.residual, **name}
        monitor.say(f"The other descends to {name['name']}: energy {end.energy:.12g}")
        advice.warn_of_product(monitor, name, case.transition.to)
    if results["product"]["residual"] > case.search.tolerance:
        raise Failure(
            "not_converged", "Round-off stopped the product's descent above search.tolerance."
        )
    if case.path.trace:
        ledger.notes["curve"] = _curve(ledger)
        arcs = ledger.notes["curve"]["arc_length"]
        results["path"].update(length=arcs[-1] - arcs[0], points=len(arcs))
    if case.path.spectrum:
        prepare_preconditioner(ledger)
        analyse(case, ledger, monitor)
