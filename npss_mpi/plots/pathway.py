"""Panels of a multi-step nucleation, of a route, and of a series of boxes."""

from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from npss_mpi.plots import titles
from npss_mpi.plots.fields import View
from npss_mpi.plots.kinetics import plot_rate

#: The most saddles of a path whose nuclei are shown.
MOST_SHOWN = 8


def draw_steps(figure: SubFigure, view: View) -> None:
    """Draw the height along the path, and beside it the nucleus at each saddle."""
    run = view.run
    steps = view.run.summary["pathway"]["steps"]
    places = run.array("/pathway/step_place")
    saddles = sorted(
        sorted(range(0, len(steps), 2), key=lambda i: -steps[i]["height"])[:MOST_SHOWN]
    )
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    axes = left.subplots()
    axes.axhline(0, color="0.8", lw=0.8)
    # Between two images a straight segment bulges, which is no peak of the path.
    profile = zip(run.array("/pathway/place"), run.array("/pathway/height"), strict=True)
    points = {place: height for place, height in profile if place.is_integer()}
    points |= {place: step["height"] for place, step in zip(places, steps, strict=True)}
    axes.plot(*np.transpose(sorted(points.items())), color="#2471a3")
    for number, (place, step) in enumerate(zip(places, steps, strict=True)):
        colour = "#c0392b" if step["certified"] else "k"
        axes.plot(
            place, step["height"], "^" if step["kind"] == "saddle" else "o", color=colour, ms=5
        )
        if number in saddles:
            axes.annotate(
                str(number // 2 + 1), (place, step["height"]), (0, 5), textcoords="offset points"
            )
    axes.margins(y=0.2)
    axes.set(
        xlabel="image",
        ylabel="above the parent",
        title="The transition path; in red the certified top",
    )
    rows = 2 if len(saddles) > 3 else 1
    panels = right.subplots(rows, -(-len(saddles) // rows), squeeze=False).ravel()
    reach = 2.5 * run.summary["saddle"]["nucleus"]["semi_axes"][0]
    for panel in panels:
        panel.set_axis_off()
    for panel, number in zip(panels, saddles, strict=False):
        image = view.show(panel, f"/pathway/steps/{number:04d}", cmap="RdBu_r")
        limit = np.abs(image.get_array()).max() or 1.0
        image.set_clim(-limit, limit)
        panel.set(
            xlim=np.clip(panel.get_xlim(), -reach, reach),
            ylim=np.clip(panel.get_ylim(), -reach, reach),
        )
        panel.set_title(f"{number // 2 + 1}: {steps[number]['height']:.4g}", fontsize=9)


def draw_limit(summary: dict[str, Any]) -> Figure:
    limit = summary.get("limit", {"boxes": []})
    others = []
    if has_route_to_draw(summary):
        others.append(partial(plot_route, summary=summary))
    if "rate" in summary:
        others.append(partial(plot_rate, rate=summary["rate"]))
    figure = Figure((7 + 5 * len(others), 4.2), layout="constrained")
    axes, *beside = figure.subplots(1, 1 + len(others), squeeze=False)[0]
    for panel, plot in zip(beside, others, strict=True):
        plot(panel)
    for used, label, face in ((True, "boxes", "#2471a3"), (False, "too small to be used", "white")):
        boxes = [box for box in limit["boxes"] if box["used"] == used]
        if boxes:
            sides = [np.prod(box["L"]) ** (1 / len(box["L"])) for box in boxes]
            axes.plot(
                sides,
                [box["barrier"] for box in boxes],
                "o",
                color="#2471a3",
                mfc=face,
                label=label,
            )
    if limit.get("barrier") is not None:
        axes.axhline(limit["barrier"], color="#c0392b", label="infinite system")
        error = limit["error"]
        if error:
            axes.axhspan(
                limit["barrier"] - error,
                limit["barrier"] + error,
                color="#c0392b",
                alpha=0.15,
                lw=0,
            )
        axes.legend(frameon=False)
    axes.set(xlabel="L, the geometric mean of the sides", ylabel="barrier")
    axes.ticklabel_format(axis="y", useOffset=False)
    figure.suptitle(titles.with_warnings(summary), parse_math=False, wrap=True, fontsize=10)
    return figure


def plot_route(axes: Any, summary: dict[str, Any]) -> None:
    """Plot the phases as steps down, with each leg's barrier above the phase that it leaves."""
    route = summary["route"]
    rivals = summary.get("rivals", [])
    legs = route["legs"]
    drop = 0.35 * route["barrier"]
    names = [f"{legs[0]['from']}, the parent", *(leg["product"] for leg in legs)]
    for number, name in enumerate(names):
        axes.plot([number - 0.15, number + 0.15], [-number * drop] * 2, color="k", lw=3)
        _label(axes, fill(name, 16), (number, -number * drop), below=True)
    t = np.linspace(0, 1, 30)
    rise = (1 - np.cos(np.pi * t)) / 2
    for number, leg in enumerate(legs):
        floor = -number * drop
        top = leg["barrier"] - number * drop
        heights = np.append(floor + leg["barrier"] * rise, top - (leg["barrier"] + drop) * rise)
        colour = "#c0392b" if leg["barrier"] == route["barrier"] else "#2471a3"
        axes.plot(number + 0.15 + 0.35 * np.append(t, 1 + t), heights, color=colour)
        _label(axes, f"{leg['barrier']:.5g}", (number + 0.5, top))
    others = [r for r in rivals if r["phase"] != legs[0]["to"] and r["certified"]]
    for rival in (rival for rival in others if rival["barrier"] < 3 * route["barrier"]):
        label = f"toward {rival['phase']}: {rival['barrier']:.4g}"
        axes.plot(-0.15 - 0.35 * t, rival["barrier"] * rise, ls="--", lw=1, label=label)
        axes.legend(loc="lower left", frameon=False, fontsize=8)
    axes.margins(x=0.12, y=0.22)
    axes.set_axis_off()
    ending = "" if route["reached"] else "; the target is not reached"
    axes.set_title(f"The route: barriers to scale, drops not{ending}")


def _label(axes: Any, text: str, place: tuple[float, float], below: bool = False) -> None:
    where = {"ha": "center", "va": "top" if below else "bottom", "textcoords": "offset points"}
    axes.annotate(text, place, (0, -5 if below else 3), parse_math=False, **where)


def has_route_to_draw(summary: dict[str, Any]) -> bool:
    legs = summary.get("route", {}).get("legs", [])
    return bool(legs) and len(legs) + sum(r["certified"] for r in summary.get("rivals", [])) > 2


def draw_route(figure: SubFigure, view: View) -> None:
    plot_route(figure.subplots(), view.run.summary)
