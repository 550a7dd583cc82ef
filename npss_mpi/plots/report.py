"""Which pictures a folder allows, one by one or together as a report."""

import operator
from collections.abc import Callable
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import imsave
from matplotlib.layout_engine import ConstrainedLayoutEngine

from npss_mpi.arrays import Array
from npss_mpi.io.atomic import replacing
from npss_mpi.io.folder import Summary, read_json
from npss_mpi.io.stored import Stored, has_box, runs_in
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.plots import curves, domains, fields, kinetics, pathway, studies, titles
from npss_mpi.plots.fields import View

#: In inches: a cell's width, and the heights of a row and of the report's title.
CELL, ROW, TITLE = 3.7, 3.4, 0.9
HEADING: dict[str, Any] = {"fontsize": 13, "parse_math": False, "wrap": True}
COLUMNS = 4
REPORT_DPI = 110
STUDIES: dict[str, Callable[[Summary, Path], Figure]] = {
    "sweep": lambda study, _: studies.draw_sweep(study),
    "phases": lambda study, _: studies.draw_phases(study),
    "landscape": lambda study, _: studies.draw_landscape(study),
    "evolve": kinetics.draw_evolution,
    "escapes": kinetics.draw_escapes,
    "tension": kinetics.draw_tension,
}

Draw = Callable[[SubFigure, View], None]
Panel = tuple[Draw, int]  # and its width in cells


def _panels(view: View) -> dict[str, Panel]:
    summary = view.run.summary
    states = len(view.states())
    nucleus = "/saddle/envelope" in view.names
    traced = "/path/frames/0000" in view.names
    has_domains = nucleus and view.dim == 3 and len(view.run.array("/saddle/peaks"))
    offered: list[tuple[str, Panel, object]] = [
        ("states", (fields.draw_states, states), states),
        *(
            (f"field-{name}", (partial(fields.draw_states, field=name), states), states)
            for name in view.fields[1:]
        ),
        ("nucleus", (fields.draw_envelope, 1), nucleus),
        ("potential", (fields.draw_potential, len(view.potentials)), view.potentials),
        ("change", (fields.draw_change, 1), summary.get("saddle", {}).get("site")),
        ("slices", (fields.draw_slices, 3), nucleus and view.dim == 3),
        ("domains", (domains.draw_domains, 1), has_domains),
        ("isosurface", (fields.draw_isosurface, 1), nucleus and view.dim == 3),
        ("diffraction", (fields.draw_diffraction, states), states),
        ("eigenvalues", (curves.draw_eigenvalues, 1), summary.get("saddle", {}).get("eigenvalues")),
        ("path", (curves.draw_path, 2), traced and "product" in summary),
        ("pathway", (pathway.draw_steps, 4), "/pathway/steps/0000" in view.names),
        ("route", (pathway.draw_route, 2), pathway.has_route_to_draw(summary)),
        ("rate", (kinetics.draw_rate, 2), "rate" in summary),
        ("convergence", (curves.draw_convergence, 2), True),
        ("path-spectrum", (curves.draw_path_spectrum, 2), "inflection" in summary.get("path", {})),
    ]
    return {name: panel for name, panel, possible in offered if possible}


def _save(figure: Figure, path: Path, dpi: int = 200) -> Path:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=dpi, format=path.suffix[1:])
    return path


def _chain(run: Stored) -> Figure:
    figure = Figure((2 * CELL, CELL), layout="constrained")
    axes = figure.subplots()
    end = 0.0
    for step in (Stored(run.folder / s["folder"]) for s in run.summary["steps"] if "product" in s):
        if "/path/frames/0000" in step.fields():
            start = end - step.array("/path/arc_length")[0]
            end = start + curves.plot_path(axes, step, start)[-1]
            label = f"to {step.summary['product']['name']}: {step.barrier:.6g}"
            axes.annotate(
                label, (start, step.summary["saddle"]["energy"]), (0, 6), textcoords="offset points"
            )
    axes.margins(y=0.12)
    kinds = (w["kind"] for step in run.summary["steps"] for w in step.get("warnings", []))
    title = f"{run.summary['message']}\n{titles.of_kinds(kinds)}".rstrip()
    axes.set_title(title, parse_math=False, wrap=True, fontsize=10)
    return figure


def _rows(view: View) -> list[list[Panel]]:
    rows: list[list[Panel]] = [[]]
    panels = _panels(view)
    if "domains" in panels:
        panels["domains"] = partial(domains.draw_domains, points=domains.FEW_POINTS), 1
        del panels["isosurface"]  # since the domains show the nucleus' shape too
    for panel in panels.values():
        if sum(width for _, width in rows[-1]) + panel[1] > COLUMNS:
            rows.append([])
        rows[-1].append(panel)
    return rows


def _page(view: View) -> Figure:
    rows = _rows(view)
    figure = Figure((CELL * COLUMNS, ROW * len(rows) + TITLE), layout="constrained")
    figure.suptitle(titles.with_warnings(view.run.summary), **HEADING)
    for strip, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
        widths = [width for _, width in row]
        parts = strip.subfigures(1, len(row), width_ratios=widths, squeeze=False)[0]
        for part, (draw, _) in zip(parts, row, strict=True):
            draw(part, view)
    return figure


def _report(run: Stored) -> Figure:
    if "steps" in run.summary:
        return _chain(run)
    return _page(View(run)) if has_box(run) else pathway.draw_limit(run.summary)


def _draw_heading(figure: SubFigure, view: View) -> None:
    summary = view.run.summary
    figure.text(0.5, 0.62, summary["message"], ha="center", va="center", **HEADING)
    figure.text(0.5, 0.02, titles.of_run(summary), ha="center", va="bottom", **titles.STYLE)


def _tile(view: View, draw: Draw, width: float, height: float) -> Array:
    """Return the pixels of a panel, for a size in inches."""
    layout = ConstrainedLayoutEngine()
    figure = Figure((width, height), dpi=REPORT_DPI, layout=layout)
    draw(figure.subfigures(squeeze=False)[0, 0], view)
    if any(axes.get_aspect() != "auto" for axes in figure.axes):
        layout.execute(figure)  # axes of a fixed shape take a second pass, or their labels are cut
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def draw_report(run: Stored, path: Path, comm: Communicator) -> None:
    """Write a run's report. The ranks share a box's panels, and the first pastes them together."""
    if not has_box(run):
        comm.decide(lambda: _save(_report(run), path))
        return

    def draw() -> dict[tuple[int, int], Array]:
        view = View(run)
        full = CELL * COLUMNS
        tiles: list[tuple[tuple[int, int], Draw, float, float]] = [
            ((number, place), draw, full * width / sum(w for _, w in row), ROW)
            for number, row in enumerate(_rows(view), 1)
            for place, (draw, width) in enumerate(row)
        ]
        tiles.sort(key=lambda tile: -tile[2])  # so that each rank gets wide and narrow ones
        tiles.append(((0, 0), _draw_heading, full, TITLE))
        return {tile[0]: _tile(view, *tile[1:]) for tile in tiles[comm.rank :: comm.size]}

    def write() -> None:
        places = groupby(sorted(tiles), lambda place: place[0])
        rows = [np.hstack([tiles[place] for place in row]) for _, row in places]
        page = np.vstack([row[:, : min(row.shape[1] for row in rows)] for row in rows])
        with replacing(path) as draft:
            imsave(draft, page, format="png", dpi=REPORT_DPI, pil_kwargs={"compress_level": 2})

    tiles = comm.merge(comm.agree(draw), operator.or_)
    comm.decide(write)


def _alone(view: View, panel: Panel) -> Figure:
    figure = Figure((CELL * panel[1] + 0.8, CELL), layout="constrained")
    panel[0](figure.subfigures(squeeze=False)[0, 0], view)
    warnings = titles.of_run(view.run.summary, shows_rate=panel[0] is kinetics.draw_rate)
    if warnings:
        figure.suptitle(warnings, **titles.STYLE)
    return figure


def figures_of(run: Stored) -> dict[str, Callable[[], Figure]]:
    """Return a function for each picture of a run. The infinite system has its largest box's."""
    figures: dict[str, Callable[[], Figure]] = {"report": partial(_report, run)}
    if run.fields() and "steps" not in run.summary:
        view = View(run)
        figures |= {name: partial(_alone, view, panel) for name, panel in _panels(view).items()}
    return figures


def is_drawable(kind: str, study: Summary) -> bool:
    whole = kind == "sweep" or study["status"] in ("converged", "incomplete")
    has_rows = study.get("faces") or study.get("escapes") or (study.get("points") and whole)
    return bool(study.keys() & {"minima", "frames"} or has_rows)


def draw_study(folder: Path, kind: str, path: Path) -> list[Path]:
    study = read_json(folder / f"{kind}.json")
    return [_save(STUDIES[kind](study, folder), path)] if is_drawable(kind, study) else []


def draw_all(folder: Path, out: Path, suffix: str) -> list[Path]:
    """Write each picture of what `folder` holds to a file of its own, and return the paths."""
    for kind in STUDIES:
        if (folder / f"{kind}.json").exists():
            return draw_study(folder, kind, out / f"{kind}.{suffix}")
    written = []
    for run in runs_in(folder):
        for name, make in figures_of(run).items():
            path = out / run.folder.relative_to(folder) / f"{name}.{suffix}"
            is_page = name == "report" and has_box(run)
            written.append(_save(make(), path, REPORT_DPI) if is_page else _save(make(), path))
    return written
