"""Which pictures a folder allows, one by one or together as a report."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure, SubFigure

from npss_mpi.io.atomic import replacing
from npss_mpi.io.folder import Summary, read_json
from npss_mpi.io.stored import Run, has_box, runs_in
from npss_mpi.plots import curves, fields, kinetics, pathway, studies
from npss_mpi.plots.fields import View

CELL = 3.7  # inches
COLUMNS = 4
STUDIES: dict[str, Callable[[Summary, Path], Figure]] = {
    "sweep": lambda study, _: studies.draw_sweep(study),
    "phases": lambda study, _: studies.draw_phases(study),
    "landscape": lambda study, _: studies.draw_landscape(study),
    "evolve": kinetics.draw_evolution,
    "tension": kinetics.draw_tension,
}

Panel = tuple[Callable[[SubFigure, View], None], int]  # and its width in cells


def _panels(view: View) -> dict[str, Panel]:
    summary, states = view.run.summary, len(view.states())
    nucleus, traced = "/saddle/envelope" in view.names, "/path/frames/0000" in view.names
    offered: list[tuple[str, Panel, object]] = [
        ("states", (fields.draw_states, states), states),
        ("nucleus", (fields.draw_envelope, 1), nucleus),
        ("potential", (fields.draw_potential, 2), "/potential/linear" in view.names),
        ("slices", (fields.draw_slices, 3), nucleus and view.dim == 3),
        ("isosurface", (fields.draw_isosurface, 1), nucleus and view.dim == 3),
        ("diffraction", (fields.draw_diffraction, states), states),
        ("eigenvalues", (curves.draw_eigenvalues, 1), summary.get("saddle", {}).get("eigenvalues")),
        ("path", (curves.draw_path, 2), traced and "product" in summary),
        ("pathway", (pathway.draw_staircase, 4), "/pathway/steps/0000" in view.names),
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


def _chain(run: Run) -> Figure:
    figure = Figure((2 * CELL, CELL), layout="constrained")
    axes, end = figure.subplots(), 0.0
    for step in (Run(run.folder / s["folder"]) for s in run.summary["steps"] if "product" in s):
        if "/path/frames/0000" in step.fields():
            start = end - step.array("/path/arc_length")[0]
            end = start + curves.plot_path(axes, step, start)[-1]
            label = f"to {step.summary['product']['name']}: {step.barrier:.6g}"
            axes.annotate(
                label, (start, step.summary["saddle"]["energy"]), (0, 6), textcoords="offset points"
            )
    axes.margins(y=0.12)
    axes.set_title(run.summary["message"], parse_math=False, wrap=True)
    return figure


def draw_report(run: Run, path: Path) -> Path:
    if "steps" in run.summary:
        return _save(_chain(run), path)
    if not has_box(run):
        return _save(pathway.draw_limit(run.summary), path)
    view = View(run)
    rows: list[list[Panel]] = [[]]
    for panel in _panels(view).values():
        if sum(width for _, width in rows[-1]) + panel[1] > COLUMNS:
            rows.append([])
        rows[-1].append(panel)
    figure = Figure((CELL * COLUMNS, 0.92 * CELL * len(rows) + 0.5), layout="constrained")
    figure.suptitle(run.summary["message"], fontsize=13, parse_math=False, wrap=True)
    for strip, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
        parts = strip.subfigures(
            1, len(row), width_ratios=[width for _, width in row], squeeze=False
        )[0]
        for part, (draw, _) in zip(parts, row, strict=True):
            draw(part, view)
    return _save(figure, path, dpi=110)


def draw_study(folder: Path, kind: str, path: Path) -> list[Path]:
    study = read_json(folder / f"{kind}.json")
    complete = (
        study.keys() & {"minima", "frames"}
        or study.get("faces")
        or (
            study.get("points")
            and (kind == "sweep" or study["status"] in ("converged", "incomplete"))
        )
    )
    return [_save(STUDIES[kind](study, folder), path)] if complete else []


def draw_all(folder: Path, out: Path, suffix: str) -> list[Path]:
    """Every picture of what `folder` holds, each in a file of its own."""
    for kind in STUDIES:
        if (folder / f"{kind}.json").exists():
            return draw_study(folder, kind, out / f"{kind}.{suffix}")
    return [
        path
        for run in runs_in(folder)
        for path in _draw_panels(run, out / run.folder.relative_to(folder), suffix)
    ]


def _draw_panels(run: Run, out: Path, suffix: str) -> list[Path]:
    written = [draw_report(run, out / f"report.{suffix}")]
    if not has_box(run):
        return written
    view = View(run)
    for name, (draw, width) in _panels(view).items():
        figure = Figure((CELL * width + 0.8, CELL), layout="constrained")
        draw(figure.subfigures(squeeze=False)[0, 0], view)
        written.append(_save(figure, out / f"{name}.{suffix}"))
    return written
