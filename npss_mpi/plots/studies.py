"""Pictures of sweeps, phase diagrams and landscapes, from their JSON."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from npss_mpi.plots import titles

#: Each kind's label, marker and line.
BOUNDARIES: dict[str, tuple[str, str, Any]] = {
    "equal_energy": ("equal energies", "x", "-"),
    "nucleation": ("end of nucleation", "+", "--"),
    "spinodal": ("spinodal", ".", ":"),
}


def _boundaries(study: dict[str, Any], kind: str, phase: str | None = None) -> list[Any]:
    """Return the coordinates of the boundaries of this kind, along each axis."""
    found = [
        b
        for b in study.get("boundaries", [])
        if b["kind"] == kind and phase in (None, *b["phases"])
    ]
    return list(zip(*(b["at"].values() for b in found), strict=True))


def draw_sweep(study: dict[str, Any]) -> Figure:
    key = study["sweep"]["key"]
    labels = {"barrier": "barrier", "radius": "nucleus radius"}
    points = sorted(study["points"], key=lambda point: point[key])
    labels |= {"log_rate": "ln J"} if any(p.get("log_rate") is not None for p in points) else {}
    figure = Figure((4 * len(labels), 3.3), layout="constrained")
    x = np.array([p[key] for p in points])
    warnings = [(point.get("warnings") or "").split() for point in points]
    for axes, (name, label) in zip(figure.subplots(1, len(labels)), labels.items(), strict=True):
        y, errors, theory = (
            np.array([point.get(column) for point in points], float)
            for column in (name, f"{name}_error", f"classical_{name}")
        )
        axes.errorbar(x, y, errors, fmt="o-", color="#2471a3")
        if not np.isnan(theory).all():
            axes.plot(x, theory, ".--", color="0.4", label="classical theory")
            axes.legend(frameon=False)
        if np.isnan(y).any():
            failed = x[np.isnan(y)]
            axes.plot(
                failed,
                0 * failed + 0.04,
                "x",
                color="#c0392b",
                transform=axes.get_xaxis_transform(),
                label="no certified saddle",
            )
            axes.legend(frameon=False)
        if name == "barrier" and any(
            " -> " in p.get("route", "").partition(" -> ")[2] for p in points
        ):
            highest = np.array([point.get("route_barrier") for point in points], float)
            axes.plot(x, highest, "s--", color="#e08a4a", mfc="none", label="the whole route")
            axes.legend(frameon=False)
        for before, point in pairwise(point for point in points if point.get("first_phase")):
            if before["first_phase"] != point["first_phase"]:
                place = (before[key] + point[key]) / 2
                axes.axvline(place, color="0.6", ls=":")
                said = f"{before['first_phase']} first | {point['first_phase']} first"
                axes.text(place, 1.01, said, ha="center", transform=axes.get_xaxis_transform())
        is_doubted = np.array([bool(titles.of_kinds(kinds)) for kinds in warnings])
        axes.plot(x[is_doubted], y[is_doubted], "o", color="#b03a2e", mfc="none", ms=10)
        axes.set(xlabel=key, ylabel=label)
        axes.locator_params(axis="x", nbins=5)
    said = titles.of_kinds(kind for kinds in warnings for kind in kinds)
    if said:
        figure.suptitle(f"{said} (at the ringed points)", **titles.STYLE)
    return figure


def _draw_energies(study: dict[str, Any], names: list[str]) -> Figure:
    """Return a figure of each phase's energy along one parameter, filled where metastable."""
    figure = Figure((5, 3.6), layout="constrained")
    keys = study["diagram"]["keys"]
    axes = figure.subplots()
    for i, name in enumerate(names):
        rows = [point["phases"][i] for point in study["points"]]
        x = np.array([point["at"][keys[0]] if keys else 0 for point in study["points"]])
        y = np.array([row["energy"] for row in rows], float)
        stable = np.array([row["state"] == "metastable" for row in rows])
        (line,) = axes.plot(x, y, "o-", mfc="white", lw=1, label=name)
        axes.plot(x[stable], y[stable], "o", color=line.get_color())
    axes.set(
        xlabel=keys[0] if keys else "", ylabel="energy per volume", title="Filled: a local minimum"
    )
    mixed = [
        (p["at"][keys[0]] if keys else 0, p["coexistence"]["energy"])
        for p in study["points"]
        if p.get("coexistence")
    ]
    if mixed:
        axes.plot(*np.transpose(mixed), "k_", ms=10, label="two in coexistence")
    for kind, (label, _, dashes) in BOUNDARIES.items():
        places = [b["at"][keys[0]] for b in study.get("boundaries", []) if b["kind"] == kind]
        if places and len(keys) == 1:
            axes.vlines(
                places,
                0,
                1,
                colors="0.6",
                linestyles=dashes,
                label=label,
                lw=0.8,
                transform=axes.get_xaxis_transform(),
            )
    axes.legend(frameon=False, fontsize=8)
    return figure


def draw_phases(study: dict[str, Any]) -> Figure:
    """Return a figure of the lowest phase at each point, and a small map of each one's range."""
    keys = study["diagram"]["keys"]
    names = [row["phase"] for row in study["points"][0]["phases"]]
    values = [study["diagram"]["axes"][key] for key in keys]
    if len(keys) < 2 or min(map(len, values)) < 2:
        return _draw_energies(study, names)

    def table(key: str) -> Any:
        cells = [[row[key] for row in point["phases"]] for point in study["points"]]
        return np.array(cells).reshape(*map(len, values), len(names)).transpose(2, 1, 0)

    ground = table("ground")
    minimum = np.isin(table("state"), ("metastable", "exists"))
    hues = [i for i in (*range(0, 20, 2), *range(1, 20, 2)) if i // 2 != 7]  # grey is disorder's
    colours = [(0.6, 0.6, 0.6, 1.0), *colormaps["tab20"](np.resize(hues, len(names) - 1))]
    columns = -(-len(names) // 2)
    figure = Figure((4.6 + 1.9 * columns, 4.3), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(4.6, 1.9 * columns), squeeze=False)[0]
    axes = left.subplots()
    axes.pcolormesh(
        *values,
        ground.argmax(axis=0),
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(names) - 0.5,
    )
    axes.set(xlabel=keys[0], ylabel=keys[1], title="The phase of lowest energy")
    handles = [
        Patch(color=c, label=n) for c, n, g in zip(colours, names, ground, strict=True) if g.any()
    ]
    mixed = [list(point["at"].values()) for point in study["points"] if point.get("coexistence")]
    if mixed:
        handles += axes.plot(*np.transpose(mixed), "w.", mec="k", mew=0.3, label="two coexist")
    for kind in ("equal_energy", "nucleation"):
        places = _boundaries(study, kind)
        if places:
            label, marker, _ = BOUNDARIES[kind]
            handles += axes.plot(*places, marker, color="k", ms=3, mew=0.6, label=label)
    axes.legend(handles=handles, fontsize=7)
    title = "Where each is a local minimum; pale: metastable; dots: spinodal"
    right.suptitle("Where each exists" if study["diagram"].get("quick") else title, fontsize=10)
    panels = right.subplots(2, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for i, panel in enumerate(panels):
        if i >= len(names):
            panel.set_axis_off()
            continue
        shades = ListedColormap([(1, 1, 1, 1), (*colours[i][:3], 0.35), colours[i]])
        panel.pcolormesh(*values, minimum[i] * (1 + ground[i]), cmap=shades, vmin=-0.5, vmax=2.5)
        places = _boundaries(study, "spinodal", names[i])
        if places:
            panel.plot(*places, "k.", ms=3)
        panel.set_title(names[i], fontsize=9)
        panel.tick_params(labelsize=7)
    return figure


def draw_landscape(study: dict[str, Any]) -> Figure:
    """Return a figure of the minima side by side at their energies, joined over their saddles."""
    minima, volume = study["minima"], study["volume"]
    figure = Figure((max(5, 1.3 * len(minima)), 4.2), layout="constrained")
    axes = figure.subplots()
    route = (study["route"] or {}).get("states", [])
    order = sorted(minima, key=lambda m: route.index(m["id"]) if m["id"] in route else len(route))
    places = {
        m["id"]: (i, (m["energy"] - minima[0]["energy"]) * volume) for i, m in enumerate(order)
    }
    for number, saddle in enumerate(study["saddles"]):
        (x0, y0), (x1, y1) = (places[end] for end in saddle["ends"])
        x = (x0 + x1) / 2 + (0.22 if x0 == x1 else 0.12) * (1, -1)[number % 2]
        y = (saddle["energy"] - minima[0]["energy"]) * volume
        colour = "#c0392b" if saddle["id"] in route else "0.6"
        axes.plot(
            [x0, x, x1],
            [y0, y, y1],
            color=colour,
            marker="^",
            markevery=[1],
            lw=2 if saddle["id"] in route else 1,
        )
        axes.annotate(
            saddle["id"], (x, y), (0, 5), textcoords="offset points", ha="center", fontsize=8
        )
    axes.plot(*np.transpose(list(places.values())), "o", color="#2471a3", ms=8)
    axes.set_xticks(
        range(len(order)), [f"{m['id']}\n{m['name']}".replace(" with ", "\nwith ") for m in order]
    )
    axes.set(xlim=(-0.6, len(order) - 0.4), ylabel="total energy above the first state")
    axes.set_title("Minima and saddles" + ("; in red the lowest route" if route else ""))
    axes.margins(y=0.1)
    return figure
