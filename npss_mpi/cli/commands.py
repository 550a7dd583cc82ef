"""Each command, from its parsed arguments to its exit status."""

import json
import sys
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.api import draw_study, execute, make_control
from npss_mpi.case.checks import suggestion
from npss_mpi.case.expression import number, whole
from npss_mpi.case.loading import builtin_cases, load_case
from npss_mpi.case.schema import Case
from npss_mpi.case.text import parse_setting
from npss_mpi.case.writing import optional_keys
from npss_mpi.cli.arguments import RANGE
from npss_mpi.cli.display import display
from npss_mpi.cli.doctor import doctor
from npss_mpi.driver.launch import Job
from npss_mpi.driver.monitor import Control
from npss_mpi.driver.preflight import estimate
from npss_mpi.errors import InputError
from npss_mpi.io import paraview, pscf
from npss_mpi.io.conclusion import closing_lines
from npss_mpi.io.folder import SUMMARY, Summary, write_json
from npss_mpi.io.states import STATES
from npss_mpi.io.stored import has_box, runs_in
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.launch import abort_on_error, world
from npss_mpi.parallel.launcher import speaks
from npss_mpi.results import Run
from npss_mpi.studies.bench import run_bench
from npss_mpi.studies.diagrams.diagram import run_diagram
from npss_mpi.studies.dynamics.clock import Patience
from npss_mpi.studies.dynamics.escapes import run_escapes
from npss_mpi.studies.dynamics.evolve import run_evolution, schedule_of
from npss_mpi.studies.dynamics.sources import read_source
from npss_mpi.studies.family import Range, axes_of, require_few, sweep_range
from npss_mpi.studies.infinite.series import first_box
from npss_mpi.studies.routes.landscape import run_landscape
from npss_mpi.studies.spectrum import stored_spectrum
from npss_mpi.studies.sweep import run_sweep
from npss_mpi.studies.tension import run_tension


def parse_range(text: str) -> Range:
    key, _, values = (part.strip() for part in text.partition("="))
    try:
        if ":" not in values:
            return key, [number(value) for value in values.split(",")]
        start, end, size = values.split(":")
        first = number(start)
        last = number(end)
        count = whole(size)
    except ValueError:
        count = 0
    if count < 1:
        raise InputError(f"--over {text[:80]!r}: write {RANGE}, as in model.tau=-0.25:-0.15:11.")
    require_few(key, count)
    return key, [float(f"{value:.14g}") for value in np.linspace(first, last, count)]


def parse_ends(text: str) -> tuple[str, tuple[float, float]]:
    key, _, values = (part.strip() for part in text.partition("="))
    try:
        first, last = map(number, values.split(":")[:2])
    except ValueError:
        raise InputError(
            f"--over {text[:80]!r}: write KEY=FIRST:LAST, as model.tau=0:0.05."
        ) from None
    return key, (first, last)


def _case(arguments: Namespace, comm: Communicator) -> Case:
    settings = dict(map(parse_setting, arguments.settings))
    if arguments.command not in ("evolve", "escapes"):
        return comm.decide(lambda: load_case(arguments.case, settings))
    case, arguments.source = comm.decide(lambda: read_source(arguments.case, settings))
    return case


def _status(summary: dict[str, Any]) -> int:
    return {"converged": 0, "interrupted": 75}.get(summary["status"], 3)


def _cases(arguments: Namespace) -> None:
    cases = builtin_cases()
    if arguments.name is None:
        for name, text in cases.items():
            domain = load_case(name).domain
            print(f"{name:<18}{f'{domain.N[0]}^{domain.dim}':<8}{text.splitlines()[0][2:]}")
        return
    name = arguments.name.lower()
    if name in cases:
        print(cases[name] + optional_keys(), end="")
    else:
        raise InputError(f"{arguments.name!r} is no built-in case. {suggestion(name, list(cases))}")


def _plot(arguments: Namespace) -> None:
    from npss_mpi.plots.report import draw_all

    out = arguments.out or arguments.folder / "plots"
    if arguments.movie:
        print(Run(arguments.folder).movie(out / "path.gif"))
    print(*draw_all(arguments.folder, out, arguments.format), sep="\n")


def _export(arguments: Namespace) -> None:
    folder = arguments.folder
    out = arguments.out or arguments.folder / arguments.format
    export = pscf.export if arguments.format == "pscf" else paraview.export
    has_run = (folder / SUMMARY).exists() or not (folder / STATES).exists()
    boxes = [run.folder for run in runs_in(folder) if has_box(run)] if has_run else []
    for part in boxes or [folder]:
        print(*export(part, out / part.relative_to(folder)), sep="\n")


def _dry_run(case: Case, ranks: int) -> None:
    if case.infinite:
        case = first_box(case, ranks)
        sides = " x ".join(f"{side:.6g}" for side in case.domain.L)
        print(f"first box        L = {sides}; larger ones follow")
    needs = estimate(case, ranks, len(case.model.fields or ["u"]))
    layout = "slabs" if len(needs.process_grid) == 1 else "pencils"
    print(f"grid             {' x '.join(map(str, case.domain.N))}")
    print(f"ranks            {ranks}")
    print(f"process grid     {' x '.join(map(str, needs.process_grid))} ({layout})")
    print(f"memory per rank  {needs.memory_per_rank / 1e9:.2f} GB")
    if needs.string_memory:
        print(f"with a string    {needs.string_memory / 1e9:.2f} GB, for multi-step nucleation")
    print(f"disk             {needs.disk * max(1, len(case.transition.to)) / 1e9:.2f} GB")


def _work(arguments: Namespace, case: Case, job: Job) -> Summary:
    if arguments.command == "run":
        return execute(case, job)
    if arguments.command == "evolve":
        schedule = schedule_of(arguments.time, arguments.frames, arguments.dt, arguments.until)
        summary = run_evolution(case, job, arguments.source, schedule)
    elif arguments.command == "escapes":
        patience = Patience(arguments.time, dt=arguments.dt)
        summary = run_escapes(
            case, job, arguments.source, arguments.trials, patience, arguments.groups
        )
    elif arguments.command == "tension":
        summary = run_tension(case, job, *parse_ends(arguments.over))
    elif arguments.command == "sweep":
        key, values = sweep_range([*map(parse_range, arguments.over)])
        summary = run_sweep(case, job, key, values, arguments.groups, tension=arguments.tension)
    elif arguments.command == "phases":
        ranges = [*map(parse_range, arguments.over)]
        options = arguments.phases, arguments.cell_points, not arguments.fixed_cell, arguments.quick
        summary = run_diagram(case, job, axes_of(ranges), *options)
    else:
        summary = run_landscape(case, job, arguments.budget, arguments.phases)
    return draw_study(arguments.command, summary, case, job)


def _job(arguments: Namespace, comm: Communicator, control: Control) -> int:
    case = _case(arguments, comm)
    running = arguments.command == "run"
    if running and arguments.dry_run:
        comm.decide(lambda: _dry_run(case, arguments.ranks or comm.size))
        return 0
    if running and arguments.ranks:
        raise InputError(
            "--ranks goes with --dry-run. To run on N ranks, use mpirun -n N npss run ..."
        )
    _require_writable(arguments.status_file, comm, "--status-file")
    suffix = "" if running else f"-{arguments.command}"
    folder = arguments.out or Path("runs", Path(arguments.case.partition(".h5:")[0]).stem + suffix)
    with (
        display(arguments.command not in ("run", "evolve"))
        if comm.rank == 0
        else nullcontext() as control.callback
    ):
        summary = _work(arguments, case, Job(folder, comm, control, arguments.fresh))
    if comm.rank == 0:
        print(f"Results are in {folder}", flush=True)
        for line in closing_lines(summary):
            print(line, flush=True)
        # The answer comes last, where a job script looks for it.
        failed = "" if summary["status"] == "converged" else f"npss: {summary['status']}: "
        print(failed + summary["message"], file=sys.stderr if failed else sys.stdout, flush=True)
    # No rank passes this before the first has spoken: its exit may get the others killed.
    file = arguments.status_file
    status = _status(summary)
    comm.decide(lambda: file and file.write_text(f"{status}\n"))
    return status


def _require_writable(file: Path | None, comm: Communicator, flag: str = "--out") -> None:
    if file is not None and comm.decide(lambda: file.is_dir() or not file.parent.is_dir()):
        raise InputError(f"{flag} {file} must name a file in a folder that exists.")


def _spectrum(arguments: Namespace, comm: Communicator) -> int:
    _require_writable(arguments.out, comm)
    found = stored_spectrum(arguments.folder, arguments.state, arguments.count, comm)
    if comm.rank == 0:
        print(f"energy {found['energy']:.12g}, gradient {found['residual']:.1e}")
        print(" eigenvalue  residual")
        for value, residual in zip(
            found["eigenvalues"], found["eigenvalue_residuals"], strict=True
        ):
            remark = "  zero" if abs(value) <= found["zero_band"] else ""
            print(f"{value:11.3e}  {residual:8.1e}{remark}")
        verdict = f"Index {found['index']}, with {len(found['soft_modes'])} zero modes."
        print("The spectrum did not converge: no index." if found["index"] is None else verdict)
        if arguments.out:
            write_json(arguments.out, found)
    return _status(found)


def _bench(arguments: Namespace, comm: Communicator) -> int:
    _require_writable(arguments.out, comm)
    folder = arguments.out.parent if arguments.out else Path()
    result = run_bench(_case(arguments, comm), comm, arguments.iterations, folder, arguments.whole)
    if comm.rank == 0 and arguments.out:
        write_json(arguments.out, result)
        print(f"{result['seconds_per_iteration']:.4g} s per iteration; see {arguments.out}")
    elif comm.rank == 0:
        print(json.dumps(result, indent=2))
    return 0


def dispatch(arguments: Namespace, started: float, signals: list[int]) -> int:
    serial = {"cases": _cases, "plot": _plot, "export": _export}.get(arguments.command)
    if serial:
        if speaks():
            serial(arguments)
        return 0
    comm = world()
    with abort_on_error(comm):
        if arguments.command == "doctor":
            return doctor(comm)
        tool = {"spectrum": _spectrum, "bench": _bench}.get(arguments.command)
        if tool:
            return tool(arguments, comm)
        control = make_control(None, arguments.walltime, started)
        control.signals = signals
        return _job(arguments, comm, control)
