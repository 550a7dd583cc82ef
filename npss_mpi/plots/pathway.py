"""Panels of a staircase of saddles, and of a series of boxes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from npss_mpi.plots.fields import View

#: The most states that are shown under a staircase.
MOST_SHOWN = 8


def draw_staircase(figure: SubFigure, view: View) -> None:
    """The height along the way, and beside it the nucleus at each saddle."""
    run, steps = view.run, view.run.summary["pathway"]["steps"]
    places = run.array("/pathway/step_place")
    saddles = sorted(
        sorted(range(0, len(steps), 2), key=lambda i: -steps[i]["height"])[:MOST_SHOWN]
    )
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    axes = left.subplots()
    axes.axhline(0, color="0.8", lw=0.8)
    axes.plot(run.array("/pathway/place"), run.array("/pathway/height"), color="#2471a3")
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
        xlabel="image", ylabel="above the parent", title="The whole way; in red the certified top"
    )
    rows = 1 + (len(saddles) > 3)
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
    figure, limit = Figure((7, 4.2), layout="constrained"), summary.get("limit", {"boxes": []})
    axes = figure.subplots()
    for used, label, face in ((True, "boxes", "#2471a3"), (False, "too small to be used", "white")):
        if boxes := [box for box in limit["boxes"] if box["used"] == used]:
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
        if error := limit["error"]:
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
    axes.set_title(summary["message"], parse_math=False, wrap=True, fontsize=10)
    return figure
