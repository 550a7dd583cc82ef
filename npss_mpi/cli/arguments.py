"""The command line's grammar."""

import argparse
from pathlib import Path
from typing import NoReturn

from npss_mpi.errors import InputError
from npss_mpi.version import __version__

STATUSES = """exit status: 0 reached; 1 internal or I/O error; 2 bad input or launch;
3 not reached, see summary.json; 75 stopped with a checkpoint, run the same command again"""
RANGE = "KEY=FIRST:LAST:COUNT, or KEY=V1,V2,..."


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 10**7:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def names(text: str) -> list[str]:
    return [name.strip().lower() for name in text.split(",")]


def _add_case(parser: argparse.ArgumentParser, default: str | None = None, also: str = "") -> None:
    parser.add_argument(
        "case", metavar="SOURCE" if also else "CASE", nargs="?" if default else None,
        default=default,
        help=f"a built-in name or a TOML file{also}" + (f" (default {default})" if default else ""),
    )  # fmt: skip
    parser.add_argument(
        "--set", action="append", default=[], metavar="TABLE.KEY=VALUE", dest="settings",
        help="change one key of the case; may be repeated",
    )  # fmt: skip


def _add_job(parser: argparse.ArgumentParser, also: str = "") -> None:
    _add_case(parser, also=also)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder (default under runs/)")
    parser.add_argument(
        "--walltime",
        metavar="DURATION",
        help="stop with a checkpoint by then: 90s, 30m, 1-12:00:00",
    )
    parser.add_argument(
        "--status-file",
        type=Path,
        metavar="FILE",
        help="write the exit status here before any rank exits, for a job script to read",
    )
    parser.add_argument(
        "--fresh", action="store_true", help="move what DIR holds aside and start over"
    )


def build_parser() -> Parser:
    parser = Parser(
        prog="npss",
        description="Critical nuclei, barriers and paths between ordered phases. "
        "Under mpirun or srun, start it once per rank.",
        epilog=STATUSES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"npss-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, meaning: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=meaning, description=meaning, allow_abbrev=False)

    run = command("run", "find a case's nucleus, barrier and path, or resume doing so")
    _add_job(run)
    run.add_argument(
        "--dry-run", action="store_true", help="print the process grid, memory and disk needed"
    )
    run.add_argument("--ranks", type=count, metavar="N", help="with --dry-run: for this many ranks")

    cases = command("cases", "list the built-in cases, or print one as a file to edit")
    cases.add_argument("name", metavar="NAME", nargs="?")

    plot = command("plot", "draw the pictures of a run or a study")
    plot.add_argument("--format", choices=("png", "pdf"), default="png")
    plot.add_argument("--movie", action="store_true", help="also write the path as path.gif")
    export = command("export", "write files that ParaView or PSCF opens")
    export.add_argument("--format", choices=("paraview", "pscf"), default="paraview")
    for sub, default in ((plot, "plots"), (export, "FORMAT")):
        sub.add_argument("folder", metavar="DIR", type=Path)
        sub.add_argument(
            "--out", type=Path, metavar="DIR", help=f"where to write (default DIR/{default})"
        )

    spectrum = command("spectrum", "the lowest eigenvalues and the index of a stored state")
    spectrum.add_argument("folder", metavar="DIR", type=Path)
    spectrum.add_argument(
        "--state", default="parent", help="parent (default), saddle, product or a dataset"
    )
    spectrum.add_argument("--count", type=count, default=7, help="how many at least (default 7)")
    spectrum.add_argument("--out", type=Path, metavar="FILE", help="also write them as JSON")

    sweep = command("sweep", "follow a saddle through a range of a model parameter or domain.L")
    _add_job(sweep)
    sweep.add_argument("--over", action="append", required=True, metavar="RANGE", help=RANGE)
    sweep.add_argument(
        "--groups", type=count, default=1, help="groups of ranks that take different points"
    )

    sweep.add_argument(
        "--tension", type=Path, metavar="DIR", help="add the classical barrier from this tension"
    )

    evolve = command("evolve", "integrate the dynamics of [rate] in time, with noise if kT is set")
    _add_job(evolve, ", for its parent; a run's folder, for its nucleus; or FILE.h5:DATASET")
    evolve.add_argument("--time", type=float, metavar="T", help="when to stop")
    evolve.add_argument(
        "--until", choices=("nucleation",), help="stop soon after that, with the frames around it"
    )
    evolve.add_argument(
        "--frames", type=int, help="fields stored (default 20, or at their earlier spacing)"
    )

    escapes = command("escapes", "count how soon noisy trials leave the parent")
    _add_job(escapes, "; a run's folder, for its parent and its rate; or FILE.h5:DATASET")
    escapes.add_argument("--trials", type=count, default=100, help="how many (default 100)")
    escapes.add_argument(
        "--time", type=float, metavar="T", help="the longest trial (default 100,000 steps)"
    )
    escapes.add_argument(
        "--groups", type=count, help="groups of ranks that take different trials; default by size"
    )
    for sub in (evolve, escapes):
        sub.add_argument("--dt", type=float, help="a fixed time step; default as long as is safe")

    tension = command("tension", "the tension of flat faces at coexistence, and the Wulff shape")
    _add_job(tension)
    tension.add_argument(
        "--over", required=True, metavar="KEY=FIRST:LAST", help="where to look for coexistence"
    )

    phases = command("phases", "the phase diagram, with each phase's metastable range")
    _add_job(phases)
    phases.add_argument(
        "--over", action="append", default=[], metavar="RANGE", help=f"{RANGE}; up to two"
    )
    phases.add_argument(
        "--cell-points", type=count, metavar="N", help="grid points along a cell's edge"
    )
    phases.add_argument("--fixed-cell", action="store_true", help="do not optimise the cells' size")

    phases.add_argument(
        "--quick", action="store_true", help="energies alone: no stability, forces or boundaries"
    )
    landscape = command("landscape", "the graph of minima and saddles around the case's parent")
    _add_job(landscape)
    landscape.add_argument(
        "--budget", type=count, default=12, help="the number of searches (default 12)"
    )
    for sub in (phases, landscape):
        sub.add_argument("--phases", type=names, metavar="A,B,...", help="the phases to consider")

    command("doctor", "check MPI, FFTW, HDF5, the launcher and threads")

    bench = command(
        "bench", "kernel timings, and a fixed amount of solver work for scaling studies"
    )
    _add_case(bench, "hex-bcc-small")
    bench.add_argument("--whole", action="store_true", help="also time a whole run, stage by stage")
    bench.add_argument("--iterations", type=count, default=20, help="default 20")
    bench.add_argument(
        "--out", type=Path, metavar="FILE", help="write the JSON here rather than print it"
    )
    return parser
