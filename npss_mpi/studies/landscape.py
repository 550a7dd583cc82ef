"""The graph of minima and saddles around a state."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import networkx
import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case
from npss_mpi.errors import InputError
from npss_mpi.io.states import STATES, read_field
from npss_mpi.models.placement import signed_permutations
from npss_mpi.parallel.team import Team
from npss_mpi.spectral.space import Space
from npss_mpi.studies.common import Study, phases_to_consider
from npss_mpi.workflow.monitor import Control
from npss_mpi.workflow.preflight import check_files
from npss_mpi.workflow.single import open_levels

WAVES = 200
ALIKE = 0.02  # the relative distance between amplitudes


@dataclass
class Signature:
    """A state's energy and strongest Fourier amplitudes, which translations leave alone."""

    energy: float
    indices: Array
    amplitudes: Array

    @classmethod
    def of(cls, space: Space, x: Array, energy: float) -> "Signature":
        indices = space.strongest(np.abs(x.view(complex)) ** 2, WAVES)
        return cls(energy, indices, np.abs(space.coefficients(x, indices)))

    def matches(self, space: Space, x: Array, energy: float, resolution: float) -> bool:
        """Whether `x` is this state, up to a translation and a symmetry of the box."""
        if abs(energy - self.energy) > resolution:
            return False
        metric = space.box.basis.T @ space.box.basis
        turns = [
            t for t in signed_permutations(space.box.dim) if np.allclose(t.T @ metric @ t, metric)
        ]
        found = np.abs(space.coefficients(x, np.hstack([turn @ self.indices for turn in turns])))
        distance = np.linalg.norm(found.reshape(len(turns), -1) - self.amplitudes, axis=1).min()
        return bool(distance <= ALIKE * np.linalg.norm(self.amplitudes))


class Landscape:
    def __init__(self, space: Space, folder: Path) -> None:
        self._space, self._folder = space, folder
        self.states: dict[str, list[dict[str, Any]]] = {"minima": [], "saddles": []}
        self._signatures: dict[str, Signature] = {}

    def _add(self, kind: str, name: str, role: str, entry: dict[str, Any]) -> str:
        """The id of the `role` state of the run `name`, which is listed if it is new."""
        space, energy = self._space, entry["energy"]
        x = read_field(str(self._folder / name / STATES), f"/{role}/u", space)
        resolution = 1e-6 * abs(energy) + 1e-14
        for known in self.states[kind]:
            if self._signatures[known["id"]].matches(space, x, energy, resolution):
                return str(known["id"])
        label = f"{kind[0].upper()}{len(self.states[kind])}"
        self._signatures[label] = Signature.of(space, x, energy)
        self.states[kind].append({"id": label, **entry, "field": f"{name}/{STATES}:/{role}/u"})
        return label

    def take(self, name: str, summary: dict[str, Any], start: str | None) -> None:
        """List what a run from the minimum `start` found. A run checks only its own parent."""
        if start is None:
            parent = summary["parent"]
            entry = {
                "energy": parent["energy"],
                "phase": parent["phase"],
                "name": parent["phase"],
                "checked": True,
            }
            self._add("minima", name, "parent", entry)
            return
        state = next(m for m in self.states["minima"] if m["id"] == start)
        if "parent" in summary["stages"] or summary["status"] == "parent_unstable":
            state["checked"] = summary["status"] != "parent_unstable"
        if summary["status"] == "converged":
            product, saddle = summary["product"], summary["saddle"]
            entry = {key: product[key] for key in ("energy", "phase", "name")}
            end = self._add("minima", name, "product", {**entry, "checked": None})
            entry = {"energy": saddle["energy"], "index": saddle["index"], "ends": [start, end]}
            self._add("saddles", name, "saddle", {**entry, "barrier": saddle["barrier"]})

    def route(self, phase: str) -> dict[str, Any] | None:
        """The way to `phase` whose highest saddle is lowest. It lies on a spanning tree."""
        graph, (first, *others) = networkx.Graph(), self.states["minima"]
        graph.add_node(first["id"])
        for saddle in sorted(self.states["saddles"], key=lambda s: -s["energy"]):
            graph.add_edge(*saddle["ends"], weight=saddle["energy"], id=saddle["id"])
        tree, routes = networkx.minimum_spanning_tree(graph), []
        paths = networkx.shortest_path(tree, first["id"])
        for path in (paths[m["id"]] for m in others if m["name"] == phase and m["id"] in paths):
            edges, states = [tree.edges[pair] for pair in pairwise(path)], path[:1]
            for edge, minimum in zip(edges, path[1:], strict=True):
                states += [edge["id"], minimum]
            rise = max(edge["weight"] for edge in edges) - first["energy"]
            routes.append({"states": states, "barrier": rise * self._space.box.volume})
        return min(routes, key=lambda route: route["barrier"], default=None)


def _plan(minimum: dict[str, Any], names: list[str], turn: int) -> dict[str, Any]:
    """A minimum's searches: toward each other phase, then blind, by NPSS and HiSD in turn."""
    targets = [name for name in names if name != minimum["name"]]
    if turn < len(targets):
        return {"transition.to": targets[turn], "search.method": "npss", "search.index": None}
    number = turn - len(targets)
    method = ("npss", "hisd")[number % 2]
    return {
        "transition.to": None,
        "search.method": method,
        "search.index": None,
        "search.seed": number,
    }


def run_landscape(
    case: Case,
    folder: Path,
    team: Team,
    control: Control,
    fresh: bool,
    budget: int,
    names: list[str] | None,
) -> dict[str, Any]:
    """Run `budget` searches, each from the minimum that has had the fewest; the lowest first."""
    if case.transition.to[1:]:
        raise InputError("transition.to names the route's far end in a landscape. Give one phase.")
    names = list(dict.fromkeys([*case.transition.to, *phases_to_consider(case, names)]))
    for name in names:
        load_case(
            case, {"transition.from": "dis", "transition.to": name if name != "dis" else None}
        )
    common = {
        "run.report": False,
        "path.trace": False,
        "path.spectrum": False,
        "search.attempts": 2,
    }
    identity = {"case": case.tables(), "landscape": {"phases": names}}
    study = Study(folder / "landscape.json", team, control, identity)
    searches: list[dict[str, Any]] = []
    with open_levels(case, team) as levels:
        check_files(case, levels.fine.space)
        with study.claimed(fresh):
            found = Landscape(levels.fine.space, folder)
            summary = study.run(
                load_case(case, {**common, "run.until": "parent"}), "search-000", team
            )
            if summary["status"] != "converged":
                return study.save(summary["status"], summary["message"])
            found.take("search-000", summary, None)
            turns = {"M0": 0}
            while len(searches) < budget and summary["status"] != "interrupted":
                open_ = [m for m in found.states["minima"] if m["checked"] is not False]
                start = min(open_, key=lambda m: (turns.setdefault(m["id"], 0), m["energy"]))
                plan = _plan(start, names, turns[start["id"]])
                turns[start["id"]] += 1
                name = f"search-{len(searches) + 1:03d}"
                settings = {
                    **common,
                    **plan,
                    "run.until": "path",
                    "transition.from": str(folder / start["field"]),
                }
                summary = study.run(load_case(case, settings), name, team)
                if summary["status"] != "interrupted":
                    found.take(name, summary, start["id"])
                    searches.append(
                        {
                            "folder": name,
                            "from": start["id"],
                            "to": plan["transition.to"],
                            "method": plan["search.method"],
                            "status": summary["status"],
                        }
                    )
                    study.say(f"{name}, from {start['id']} ({start['name']}): {summary['message']}")
            goal = next(iter(case.transition.to), None)
            route = found.route(goal) if goal else None
            status = "interrupted" if summary["status"] == "interrupted" else "converged"
            counts = " and ".join(f"{len(states)} {kind}" for kind, states in found.states.items())
            message = f"{counts} from {len(searches)} searches"
            if route is not None:
                way = " - ".join(route["states"])
                message += f"; {way} leads to {goal} over a barrier of {route['barrier']:.7g}"
            elif goal and status == "converged":
                status, message = (
                    "no_route",
                    f"{message}, and no route to {goal}. Raise --budget to go on",
                )
            volume = levels.fine.space.box.volume
            return study.save(
                status, message + ".", **found.states, route=route, searches=searches, volume=volume
            )
