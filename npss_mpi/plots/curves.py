"""Panels of a run's energies, convergence and eigenvalues."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import SubFigure

from npss_mpi.io.stored import Stored
from npss_mpi.plots.fields import View

STAGE_COLOURS = {
    "parent": "#7f7f7f",
    "saddle": "#c0392b",
    "certificate": "#8e44ad",
    "path": "#2471a3",
    "rate": "#1e8449",
}
#: The step from a curve's end to the product is dotted if it is over this share of the whole fall.
LEAP = 0.05


def plot_path(axes: Any, run: Stored, start: float = 0.0, colour: str = "#2471a3") -> Any:
    """Plot the energy against the arc length, with the saddle at `start`, and return the arcs."""
    arcs, energies = run.array("/path/arc_length"), run.array("/path/energy")
    pinned = "pinned" in run.summary.get("pathway", {})
    leaps = pinned or energies[-2] - energies[-1] > LEAP * np.ptp(energies)
    traced = arcs < (arcs[-1] if leaps else np.inf)
    exact_until = run.summary.get("path", {}).get("exact_until", np.inf)
    steepest = traced & (arcs <= exact_until)
    rest = traced & (arcs >= exact_until)
    axes.plot(arcs[steepest] + start, energies[steepest], color=colour)
    has_rest = np.count_nonzero(rest) > 1
    if has_rest:
        axes.plot(
            arcs[rest] + start, energies[rest], "--", color=colour, label="not steepest descent"
        )
    if leaps:
        label = "steps, not followed" if pinned else "not traced"
        axes.plot(arcs[-2:] + start, energies[-2:], ":", color="0.5", label=label)
    if pinned:
        axes.plot(arcs[-2] + start, energies[-2], "s", color="k", mfc="w", ms=5, label="pinned")
    if leaps or has_rest:
        axes.legend(frameon=False, fontsize=8)
    axes.plot(
        np.array([arcs[0], 0, arcs[-1]]) + start,
        [energies[0], energies[np.abs(arcs).argmin()], energies[-1]],
        "o",
        color="k",
        ms=4,
    )
    axes.set(xlabel="arc length", ylabel="energy per volume")
    return arcs


def draw_path(figure: SubFigure, view: View) -> None:
    """Draw the whole path, and beside it the barrier, which is tiny beside the drop after it."""
    run = view.run
    (near, whole) = figure.subplots(1, 2)
    arcs = plot_path(whole, run)
    summary = run.summary
    whole.set_title("Minimum energy path")
    base = summary["parent"]["energy"]
    barrier = summary["saddle"]["barrier"]
    scale = barrier / (summary["saddle"]["energy"] - base)
    rise = (run.array("/path/energy") - base) * scale
    shown = rise > -0.6 * barrier
    shown[-1] &= "pinned" not in summary.get("pathway", {})
    near.axhline(0, color="0.8", lw=0.8)
    near.plot(arcs[shown], rise[shown], color="#2471a3")
    near.plot(0, barrier, "o", color="#c0392b", label=f"saddle, {barrier:.6g}")
    point = summary["path"].get("inflection")
    if point:
        near.plot(
            point["arc_length"],
            (point["energy"] - base) * scale,
            "s",
            color="#e08a4a",
            label="inflection point",
        )
    near.set(xlabel="arc length", ylabel="total energy above the parent", title="The barrier")
    near.legend(loc="lower center", frameon=False)


def draw_convergence(figure: SubFigure, view: View) -> None:
    axes = figure.subplots()
    rows = [
        row
        for row in view.run.history()
        if row["residual"] and row["task"] not in ("probe", "stability")
    ]
    labelled = set()
    for (stage, task), group in groupby(rows, lambda row: (row["stage"], row["task"])):
        x, y = np.transpose([(max(row["transforms"], 1), row["residual"]) for row in group])
        marker = (
            {"stage I": "^", "stage II": "o", "polish": "s"}.get(task) if len(x) < 100 else None
        )
        label = task if task in ("stage I", "stage II", "polish") else stage
        axes.plot(
            x,
            y,
            color=STAGE_COLOURS[stage],
            lw=1,
            marker=marker,
            ms=3.5,
            label=None if label in labelled else label,
        )
        labelled.add(label)
    axes.set(xlabel="transforms", ylabel="residual", yscale="log", title="Convergence")
    if rows:
        axes.set_xscale("log" if rows[-1]["transforms"] > 3000 else "linear")
        axes.legend(fontsize=7, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _symmetric_log(axes: Any, band: float) -> None:
    axes.set_yscale("symlog", linthresh=band, linscale=0.5)
    axes.axhspan(-band, band, color="0.9", label="zero band", zorder=0)
    axes.set_ylabel("eigenvalue")


def draw_eigenvalues(figure: SubFigure, view: View) -> None:
    axes = figure.subplots()
    saddle = view.run.summary["saddle"]
    values = np.array(saddle["eigenvalues"])
    _symmetric_log(axes, saddle["zero_band"])
    numbers = np.arange(1, len(values) + 1)
    axes.errorbar(
        numbers,
        values,
        saddle["eigenvalue_residuals"],
        fmt="o",
        color="#8e44ad",
        label="with its residual",
    )
    index = "not certified" if saddle["index"] is None else saddle["index"]
    reach = 3 * np.abs(values).max()
    axes.set(
        xlabel="mode",
        xticks=numbers,
        ylim=(-reach, reach),
        title=f"The saddle's spectrum: index {index}",
    )
    axes.legend(fontsize=7, loc="lower right")


def draw_path_spectrum(figure: SubFigure, view: View) -> None:
    (left, right) = figure.subplots(1, 2)
    summary = view.run.summary
    rows = summary["path"]["spectrum"]
    arcs = [row["arc_length"] for row in rows]
    _symmetric_log(left, summary["saddle"]["zero_band"] / 10)
    left.patches[0].remove()
    for axes, key in ((left, "eigenvalues"), (right, "angles")):
        for number, values in enumerate(np.transpose([row[key] for row in rows]), 1):
            axes.plot(arcs, values, ".-", lw=1, label=str(number))
        axes.axvline(
            summary["path"]["inflection"]["arc_length"], color="k", ls=":", label="inflection"
        )
        axes.set_xlabel("arc length from the saddle")
        axes.locator_params(axis="x", nbins=4)
    left.set_title("Lowest eigenvalues along the path")
    right.set(
        ylabel="radians", yscale="log", ylim=(1e-4, 2.5), title="Angles to the parent's nullspace"
    )
    right.legend(fontsize=7, ncols=2)
