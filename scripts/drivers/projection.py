"""Project the time per solver iteration to many ranks, from counted bytes and messages.

This is a model, not a measurement. Its only measured input is a one-rank `npss bench` file.
"""

import argparse
import math

from common import read, table

from npss_mpi.spectral.process_grid import choose_grid, largest_share

#: Per iteration, for the sound-wave preconditioner, which the benchmark runs without.
PHONON_REDUCTIONS = 1.25


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/projection", description=__doc__)
    parser.add_argument("bench", help="JSON from `npss bench` on one rank")
    parser.add_argument("--size", type=int, default=1024, help="grid points per axis")
    parser.add_argument("--latency", type=float, default=2e-6, help="seconds per message")
    parser.add_argument("--bandwidth", type=float, default=2e8, help="bytes per second and rank")
    arguments = parser.parse_args()
    bench, shape = read(arguments.bench), (arguments.size,) * 3
    work, measured, points = bench["per_iteration"], math.prod(bench["shape"]), math.prod(shape)
    fft = work["fft"] * math.log(points) / math.log(measured)
    per_point = (fft + work["exchange"] + work["arithmetic"]) / measured
    rows = []
    for ranks in (64, 256, 1024, 4096):
        grid = choose_grid(shape, ranks)
        mine = points * largest_share(shape, grid)
        sent = work["transforms"] * sum(8 * mine * (1 - 1 / p) for p in grid)
        messages = work["transforms"] * sum(p - 1 for p in grid)
        hops = 2 * math.log2(ranks)
        times = [
            per_point * mine,
            sent / arguments.bandwidth + messages * arguments.latency,
            (work["reduction_calls"] + PHONON_REDUCTIONS) * hops * arguments.latency,
        ]
        layout = "×".join(map(str, grid))
        rows.append(
            [
                ranks,
                layout,
                f"{sent / 1e6:.1f}",
                f"{messages:.0f}",
                *(f"{1e3 * t:.3g}" if t < 1 else f"{1e3 * t:.0f}" for t in (*times, sum(times))),
            ]
        )
    header = ["ranks", "process grid", "MB sent per rank", "messages per rank"]
    print(table([*header, "local, ms", "exchange, ms", "reductions, ms", "iteration, ms"], rows))


if __name__ == "__main__":
    main()
