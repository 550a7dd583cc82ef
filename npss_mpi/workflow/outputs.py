"""What goes into states.h5 and summary.json."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import Case
from npss_mpi.case.writing import to_toml
from npss_mpi.io.fields import collective
from npss_mpi.io.states import write_states
from npss_mpi.models.nucleus import envelope
from npss_mpi.parallel.meter import peak_memory
from npss_mpi.solvers.descent import Trace
from npss_mpi.spectral.space import Space
from npss_mpi.version import __version__
from npss_mpi.workflow import ends
from npss_mpi.workflow.ledger import Field, Ledger, Saddle

PEAKS = 1500


def _peaks(space: Space, x: Array) -> Array:
    """A row for each of the strongest waves: its wavevector and amplitude."""
    indices, values = space.peaks(x, PEAKS)
    return np.vstack([space.box.basis @ indices, np.abs(values)]).T


def store_states(folder: Path, case: Case, ledger: Ledger) -> None:
    energy, results = ledger.levels.fine, ledger.results
    space = energy.space
    states: dict[str, Array] = {
        name: ledger.get(name, Field).x for name in ("parent", "product") if name in results
    }
    fields: dict[str, Callable[[], Array]] = {}
    tables: dict[str, Any] = {}
    if "nucleus" in results.get("saddle", {}):
        saddle = ledger.get("saddle", Saddle)
        states["saddle"] = saddle.x
        fields["/saddle/mode"] = partial(space.to_grid, saddle.mode)
        fields["/saddle/envelope"] = lambda: envelope(
            space, ends.difference(space, saddle.x, states["parent"]), energy.model.wavenumber
        )
        tables["/saddle/centre"] = results["saddle"]["nucleus"]["centre"]
    for name, x in states.items():
        fields[f"/{name}/u"] = partial(space.to_grid, x)
        tables[f"/{name}/peaks"] = _peaks(space, x)
    links: dict[str, str] = {}
    if curve := ledger.notes.get("curve"):
        tables["/path/arc_length"], tables["/path/energy"] = curve["arc_length"], curve["energy"]
        tables["/path/frame_arc_length"] = [arc for arc, _, _ in curve["frames"]]
        for number, (_, source, i) in enumerate(curve["frames"]):
            name = f"/path/frames/{number:04d}"
            if source in states:
                links[name] = f"/{source}/u"
            else:
                fields[name] = partial(space.to_grid, ledger.get(source, Trace).frames[i])
    write_states(folder, space, to_toml(case), fields, tables, links, case.run.hdf5)


def describe_setup(case: Case, space: Space) -> dict[str, Any]:
    return {
        "version": __version__,
        "ranks": space.team.size,
        "process_grid": list(space.layout.grid),
        "fft": space.engine,
        "exchanges": [exchange.name for exchange in space.layout.exchanges],
        "hdf5": "mpi-io" if collective(space.team, case.run.hdf5) else "turns",
    }


def summarise(case: Case, ledger: Ledger, status: str, message: str) -> dict[str, Any]:
    space = ledger.levels.fine.space
    order = ("parent", "target", "saddle", "product", "path", "search", "warnings", "cost")
    return {
        "status": status,
        "message": message,
        "case": case.tables(),
        **describe_setup(case, space),
        "coarse": ledger.levels.describe(),
        "stages": list(ledger.notes["done"]),
        **{name: ledger.results[name] for name in order if name in ledger.results},
        "peak_memory": space.team.gather(peak_memory()),
    }


def conclusion(results: dict[str, Any]) -> str:
    if "saddle" not in results:
        return f"The parent is a minimum of energy {results['parent']['energy']:.10g}."
    saddle = results["saddle"]
    index = (
        "; the index is not certified"
        if saddle["index"] is None
        else f" at index {saddle['index']}"
    )
    route = (
        f", from {results['parent']['phase']} to {results['product']['name']}"
        if "product" in results
        else ""
    )
    return f"Barrier {saddle['barrier']:.7g}{index}{route}."
