"""The distinct minima and saddles that runs have found, and routes between them."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import networkx

from npss_mpi.io.given_fields import read_field
from npss_mpi.io.states import STATES
from npss_mpi.physics.scales import Scales
from npss_mpi.spectral.space import Space
from npss_mpi.structure.sameness import Signature


class Landscape:
    def __init__(self, space: Space, folder: Path, scales: Scales) -> None:
        self._round_off = 1e-14 * scales.energy
        self._space, self._folder, self.volume = space, folder, space.box.volume
        self.states: dict[str, list[dict[str, Any]]] = {"minima": [], "saddles": []}
        self._signatures: dict[str, Signature] = {}

    def _add(self, kind: str, name: str, role: str, entry: dict[str, Any]) -> str:
        """The id of the `role` state of the run `name`, which is listed if it is new."""
        space, energy = self._space, entry["energy"]
        x = read_field(str(self._folder / name / STATES), f"/{role}/u", space)
        resolution = 1e-6 * abs(energy) + self._round_off
        for known in self.states[kind]:
            level = abs(energy - known["energy"]) <= resolution
            if level and self._signatures[known["id"]].matches(space, x):
                return str(known["id"])
        label = f"{kind[0].upper()}{len(self.states[kind])}"
        self._signatures[label] = Signature(space, x)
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
            routes.append({"states": states, "barrier": rise * self.volume})
        return min(routes, key=lambda route: route["barrier"], default=None)
