"""Run `npss bench` over rank counts, and tabulate and plot speed-up and efficiency.

With --simulate it takes more ranks than there are cores, and reports the critical path of the whole
`npss run` by stage: its time with a core for each rank, on the network that is given.
"""

import argparse
import json
import math
import shlex
import subprocess
import sys
from pathlib import Path

from common import Json, launch, read, records, settings, table
from matplotlib.figure import Figure
from simulation import Network, simulate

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


def _efficiencies(counts: list[int], speedups: list[float]) -> list[float]:
    return [speedup * counts[0] / n for speedup, n in zip(speedups, counts, strict=True)]


def measured(arguments: argparse.Namespace, cases: dict[int, Json]) -> tuple[str, list[float]]:
    """The table and the speed-ups of `npss bench`. `cases` has the settings for each rank count."""
    results = []
    for ranks, values in cases.items():
        prefix, environment = launch(ranks)
        if arguments.launcher:
            prefix, environment = [*shlex.split(arguments.launcher), str(ranks)], None
        file = arguments.out / f"bench-{ranks}.json"
        options = settings(values)
        options += ["--iterations", arguments.iterations, "--out", str(file)]
        options += ["--whole"] * arguments.whole
        command = [*prefix, sys.executable, "-m", "npss_mpi", "bench", arguments.case, *options]
        subprocess.run(command, env=environment, check=True)
        results.append(read(file))

    rates = [math.prod(r["shape"]) / r["seconds_per_iteration"] for r in results]
    speedups = [rate / rates[0] for rate in rates]
    efficiencies = _efficiencies(list(cases), speedups)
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
    return text, speedups


def simulated(arguments: argparse.Namespace, cases: dict[int, Json]) -> tuple[str, list[float]]:
    """The same of the whole command's critical path."""
    network, rows, rates = Network(arguments.latency, arguments.bandwidth, arguments.disk), [], []
    for ranks, values in cases.items():
        result = simulate(arguments.case, values, ranks, network, arguments.out)
        (arguments.out / f"simulated-{ranks}.json").write_text(json.dumps(result))
        domain = npss_mpi.load_case(arguments.case, values).domain
        rates.append(math.prod(domain.N or [1]) / result["whole"])
        rows.append(
            {
                "ranks": ranks,
                "grid": "×".join(map(str, domain.N or ["no box"])),
                **{stage: f"{seconds:.1f}" for stage, seconds in result["seconds"].items()},
                "whole": f"{result['whole']:.1f}",
                "speed-up": f"{rates[-1] / rates[0]:.1f}",
                "collectives": result["collectives"],
            }
        )
    heading = f"Simulated seconds, with a core for each rank: {network.in_words()}."
    return f"{heading}\n\n{records(rows)}", [rate / rates[0] for rate in rates]


def draw(counts: list[int], speedups: list[float], label: str, path: Path) -> None:
    efficiencies = _efficiencies(counts, speedups)
    figure = Figure((8, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(counts, [n / counts[0] for n in counts], ":", color="0.5", label="ideal")
    left.loglog(counts, speedups, "o-", base=2, label=label)
    left.set(xlabel="ranks", ylabel="speed-up in points per second")
    left.legend(frameon=False)
    right.semilogx(counts, efficiencies, "o-", base=2)
    right.set(xlabel="ranks", ylabel="efficiency", ylim=(0, max(1.1, *efficiencies)))
    for axes in (left, right):
        axes.set_xticks(counts, map(str, counts))
    figure.savefig(path, dpi=150)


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
    parser.add_argument("--simulate", action="store_true", help="take more ranks than cores")
    for name, default, meaning in (
        ("latency", Network.latency, "seconds per message"),
        ("bandwidth", Network.bandwidth, "bytes per second and rank"),
        ("disk", Network.disk, "bytes per second in all"),
    ):
        said = f"--simulate: {meaning}; by default it costs nothing"
        parser.add_argument(f"--{name}", type=float, default=default, help=said)
    arguments = parser.parse_args()
    network = Network(arguments.latency, arguments.bandwidth, arguments.disk)
    if network != Network() and not arguments.simulate:
        parser.error("--latency, --bandwidth and --disk need --simulate")
    if not (network.latency >= 0 and network.bandwidth > 0 and network.disk > 0):
        parser.error("--bandwidth and --disk must be positive, and --latency not negative")
    if arguments.simulate and arguments.launcher:
        parser.error("--simulate starts Open MPI's mpirun itself, and takes no --launcher")
    arguments.out.mkdir(parents=True, exist_ok=True)
    counts = [int(n) for n in arguments.ranks.split(",")]
    changes = dict(map(parse_setting, arguments.set))
    case = npss_mpi.load_case(arguments.case, changes)
    cases = {n: changes | (grown(case, n // counts[0]) if arguments.weak else {}) for n in counts}
    text, speedups = (simulated if arguments.simulate else measured)(arguments, cases)
    (arguments.out / "scaling.md").write_text(text)
    print(text)
    label = "simulated" if arguments.simulate else "measured"
    draw(list(cases), speedups, label, arguments.out / "scaling.png")


if __name__ == "__main__":
    main()
