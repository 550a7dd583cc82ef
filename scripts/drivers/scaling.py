"""Run `npss bench` over rank counts, and tabulate and plot speed-up and efficiency."""

import argparse
import math
import shlex
import subprocess
import sys
from pathlib import Path

from common import Json, launch, read, records, settings, table
from matplotlib.figure import Figure

import npss_mpi
from npss_mpi.case.text import parse_setting
from npss_mpi.spectral.engines import fast_size


def grown(case: npss_mpi.Case, factor: int) -> Json:
    """The box with about `factor` times the points: each axis in turn takes a prime factor."""
    stretch, prime = [1] * case.domain.dim, 2
    while factor > 1:
        if factor % prime:
            prime += 1
        else:
            stretch[stretch.index(min(stretch))] *= prime
            factor //= prime
    return {
        "domain.L": [s * length for s, length in zip(stretch, case.domain.L, strict=True)],
        "domain.N": [
            n if s == 1 else fast_size(s * n) for s, n in zip(stretch, case.domain.N, strict=True)
        ],
    }


def stage_table(results: list[Json]) -> str:
    """The seconds of each stage of a whole run, and the share of them in exchanges."""
    rows = [
        {
            "ranks": result["ranks"],
            "status": result["whole"]["status"],
            "whole, s": f"{result['whole']['seconds']:.3g}",
            **{
                stage: f"{cost['seconds']:.3g} ({cost['exchange'] / cost['seconds']:.0%})"
                for stage, cost in result["whole"]["stages"].items()
            },
        }
        for result in results
    ]
    return records(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/scaling", description=__doc__)
    parser.add_argument("--case", default="hex-bcc")
    parser.add_argument("--set", action="append", default=[], metavar="TABLE.KEY=VALUE")
    parser.add_argument("--ranks", default="1,2", help="counts, such as 1,2,4,8")
    parser.add_argument("--weak", action="store_true", help="grow the box with the ranks")
    parser.add_argument("--whole", action="store_true", help="time a whole run too, by stages")
    parser.add_argument("--iterations", default="20")
    parser.add_argument("--launcher", help="what precedes the rank count (default: mpirun -n)")
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    counts = [int(n) for n in arguments.ranks.split(",")]
    changes = dict(map(parse_setting, arguments.set))
    case, results = npss_mpi.load_case(arguments.case, changes), []
    for ranks in counts:
        prefix, environment = launch(ranks)
        if arguments.launcher:
            prefix, environment = [*shlex.split(arguments.launcher), str(ranks)], None
        file = arguments.out / f"bench-{ranks}.json"
        options = settings(changes | (grown(case, ranks // counts[0]) if arguments.weak else {}))
        options += ["--iterations", arguments.iterations, "--out", str(file)]
        options += ["--whole"] * arguments.whole
        command = [*prefix, sys.executable, "-m", "npss_mpi", "bench", arguments.case, *options]
        subprocess.run(command, env=environment, check=True)
        results.append(read(file))

    rates = [math.prod(r["shape"]) / r["seconds_per_iteration"] for r in results]
    speedups = [rate / rates[0] for rate in rates]
    efficiencies = [s * counts[0] / n for s, n in zip(speedups, counts, strict=True)]
    parts = ("fft", "exchange", "reductions", "arithmetic", "io")
    rows = [
        [
            r["ranks"],
            "×".join(map(str, r["shape"])),
            f"{r['seconds_per_iteration']:.4g}",
            f"{speedup:.2f}",
            f"{efficiency:.0%}",
            *(f"{r['time'][part] / r['time']['seconds']:.0%}" for part in parts),
            f"{(max(r['peak_memory']) - max(r['baseline_memory'])) / 1e6:.0f}",
        ]
        for r, speedup, efficiency in zip(results, speedups, efficiencies, strict=True)
    ]
    text = table(
        ["ranks", "grid", "s per iteration", "speed-up", "efficiency", *parts, "MB per rank"], rows
    )
    text += "\n" + stage_table(results) if arguments.whole else ""
    (arguments.out / "scaling.md").write_text(text)
    print(text)

    figure = Figure((8, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(counts, [n / counts[0] for n in counts], ":", color="0.5", label="ideal")
    left.loglog(counts, speedups, "o-", base=2, label="measured")
    left.set(xlabel="ranks", ylabel="speed-up in points per second")
    left.legend(frameon=False)
    right.semilogx(counts, efficiencies, "o-", base=2)
    right.set(xlabel="ranks", ylabel="efficiency", ylim=(0, max(1.1, *efficiencies)))
    for axes in (left, right):
        axes.set_xticks(counts, map(str, counts))
    figure.savefig(arguments.out / "scaling.png", dpi=150)


if __name__ == "__main__":
    main()
