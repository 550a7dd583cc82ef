"""Pictures of a rate, an evolution, counted escapes and a tension."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure
from scipy.spatial import ConvexHull

from npss_mpi.io.folder import read_table
from npss_mpi.io.frames import SERIES, STATE
from npss_mpi.io.states import open_states
from npss_mpi.plots.fields import View

#: The frames that are shown under an evolution's curves.
SHOWN = 4


def plot_rate(axes: Any, rate: dict[str, Any]) -> None:
    """Plot the terms of ln J, each from where the one before ends."""
    parts = {name: value for name, value in rate["parts"].items() if abs(value) >= 0.05}
    values = np.array([*parts.values(), rate["log_rate"]])
    starts = np.append(np.cumsum(values[:-1]) - values[:-1], 0)
    colours = [*("#2471a3" if value > 0 else "#c0392b" for value in values[:-1]), "0.3"]
    labels = [f"{name.replace('_', ' ')}: {value:+.1f}" for name, value in parts.items()]
    axes.barh([*labels, "ln J"], values, left=starts, color=colours)
    axes.axvline(0, color="0.8", lw=0.8)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.05)
    axes.set_title(f"ln J = {rate['log_rate']:.2f} ± {rate['error']:.2f} at kT = {rate['kT']:.3g}")


def draw_rate(figure: SubFigure, view: View) -> None:
    plot_rate(figure.subplots(), view.run.summary["rate"])


def draw_evolution(study: dict[str, Any], folder: Path) -> Figure:
    rows = read_table(folder / SERIES)
    names = study["frames"]
    series = {name: [row[name] for row in rows] for name in rows[0]}
    names = (
        [names[i] for i in np.unique(np.linspace(0, len(names) - 1, SHOWN, dtype=int))]
        if names
        else []
    )
    figure = Figure((11, 6.0 if names else 3.2), layout="constrained")
    top, *bottom = figure.subfigures(2 if names else 1, squeeze=False)[:, 0]
    left, right = top.subplots(1, 2)
    left.plot(series["time"], series["energy"], color="#2471a3")
    left.set(xlabel="time", ylabel="energy per volume")
    for name in (name for name in series if name.startswith("std_")):
        right.plot(series["time"], series[name], label=name.removeprefix("std_"))
    right.set(xlabel="time", ylabel="standard deviation")
    right.legend(frameon=False)
    for strip in bottom:
        row = strip.subplots(1, len(names), squeeze=False)[0]
        images = []
        for axes, name in zip(row, names, strict=True):
            with open_states(folder / name) as file:
                field = file[STATE]
                edges = np.linalg.norm(file.attrs["edges"], axis=1)
                centre = np.rint(file["centre"][()] * field.shape).astype(int) % field.shape
                plane = field[(slice(None), slice(None), *centre[2:])]
                axes.set_title(f"t = {file['time'][()]:.4g}")
            plane = np.roll(plane, np.array(plane.shape) // 2 - centre[:2], (0, 1))
            images.append(
                axes.imshow(
                    plane.T, origin="lower", cmap="RdBu_r", extent=(0, edges[0], 0, edges[1])
                )
            )
        limit = max(np.abs(image.get_array()).max() for image in images) or 1.0
        for image in images:
            image.set_clim(-limit, limit)
        strip.colorbar(images[-1], ax=row, label="$u$", shrink=0.8)
    return figure


def draw_escapes(study: dict[str, Any], _: Path) -> Figure:
    """Draw the share of the trials that are left against time, by Kaplan and Meier's estimate."""
    runs = sorted(study["runs"][: study["trials"]], key=lambda run: run["time"])
    times = np.array([0.0, *(run["time"] for run in runs)])
    hazards = [run["escaped"] / (len(runs) - number) for number, run in enumerate(runs)]
    left = np.cumprod([1.0, *(1 - np.array(hazards))])
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    axes.step(times, left, where="post", color="#2471a3", label=f"{len(runs)} trials")
    ends = np.array([study["delay"], times[-1]])
    start = left[np.searchsorted(times, study["delay"], "right") - 1] or 1.0
    for key, style, name in (("log_rate", "-", "counted"), ("predicted_log_rate", "--", "Langer")):
        if key in study:
            speed = np.exp(study[key] - study["log_rate"]) / study["lifetime"]
            shares = start * np.exp(-speed * (ends - ends[0]))
            axes.plot(ends, shares, style, color="0.3", label=f"{name}: ln J = {study[key]:.2f}")
    axes.set(xlabel="time", ylabel="share still in the parent", yscale="log")
    axes.set_ylim(0.8 * left[left > 0].min(), 1.1)
    axes.legend(frameon=False)
    return figure


def draw_tension(study: dict[str, Any], _: Path) -> Figure:
    figure = Figure((11, 3.5), layout="constrained")
    key = study["range"]["key"]
    faces, shape, theory = figure.subplots(1, 3)
    known = [face for face in study["faces"] if face["tension"]]
    labels = ["(" + ", ".join(f"{x:.2f}" for x in face["normal"]) + ")" for face in known]
    faces.errorbar([f["tension"] for f in known], labels, xerr=[f["error"] for f in known], fmt="o")
    faces.set(xlabel="tension", ylabel="normal", title=f"At {key} = {study['coexistence']:.6g}")
    faces.locator_params(axis="x", nbins=3)
    faces.margins(0.2)
    if "wulff" not in study:
        shape.set_axis_off()
        theory.set_axis_off()
        return figure
    corners = np.array(study["wulff"]["vertices"])[:, :2]
    shape.fill(*corners[ConvexHull(corners).vertices].T, color="#e08a4a")
    seen = ", seen along z" if study["case"]["domain"]["dim"] == 3 else ""
    shape.set(aspect=1, xlabel="x", ylabel="y", title=f"Wulff shape{seen}")
    shape.locator_params(nbins=3)
    rows = study["classical"]
    theory.semilogy([r[key] for r in rows], [r["classical_barrier"] for r in rows], "o-")
    theory.set(xlabel=key, ylabel="barrier", title="Classical theory")
    return figure
