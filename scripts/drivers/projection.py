"""Project a whole job to a larger box, more ranks and another network.

It divides all work by the ranks, and so gives only a bound from below: `scripts/scaling --simulate`
shows what stays serial. Its input is the summary.json of a cubic 3D run on several ranks.
Given the JSON of `npss bench` instead, it projects one iteration of that.
"""

import argparse
import math
from dataclasses import dataclass

from common import Json, read, records

from npss_mpi.spectral.process_grid import choose_grid, largest_share

#: Fields' worth of bytes that a whole run writes, and reads back.
WRITTEN = 35


@dataclass(frozen=True)
class Machine:
    latency: float = 2e-6  # seconds per message
    bandwidth: float = 2e8  # bytes per second and rank
    disk: float | None = (
        5e9  # bytes per second for the whole job; None for that of the measured run
    )


def project(summary: Json, size: int, ranks: int, machine: Machine) -> dict[str, float]:
    """Seconds by part, for the same spacing on `size`³ points. Nothing overlaps.

    Work and bytes grow with the points, and the FFT with their logarithm too. The counts of steps
    stay, but for the path's: a front has further to go.
    """
    measured, shape = summary["case"]["domain"]["N"], (size,) * 3
    grid, parts = (
        choose_grid(shape, ranks),
        dict.fromkeys(("local", "exchange", "reductions", "disk"), 0.0),
    )
    share = (size / measured) ** 3 * largest_share(shape, grid) * summary["ranks"]

    def leaving(process_grid: list[int] | tuple[int, ...]) -> float:
        return sum(1 - 1 / p for p in process_grid)

    for stage, cost in summary["cost"].items():
        steps = size / measured if stage == "path" else 1.0
        local = cost["seconds"] + cost["fft"] * (math.log(size, measured) - 1)
        sent = cost["bytes_sent"] * share * leaving(grid) / leaving(summary["process_grid"])
        messages = cost["transforms"] * sum(p - 1 for p in grid)
        parts["local"] += steps * share * local
        parts["exchange"] += steps * (sent / machine.bandwidth + messages * machine.latency)
        parts["reductions"] += (
            steps * cost["reduction_calls"] * 2 * math.log2(ranks) * machine.latency
        )
    if machine.disk:
        parts["disk"] = 2 * WRITTEN * 8 * size**3 / machine.disk
    return parts


def as_summary(bench: Json) -> Json:
    """One iteration, as if on two ranks, of which each sends a quarter of a field per transform."""
    each, size, share = bench["per_iteration"], bench["shape"][0], bench["ranks"] / 2
    cost = each | {
        "seconds": share * bench["seconds_per_iteration"],
        "fft": share * each["fft"],
        "bytes_sent": each["transforms"] * 2 * size**3,
    }
    return {"ranks": 2, "process_grid": [2], "case": {"domain": {"N": size}}, "cost": {"": cost}}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/projection", description=__doc__)
    parser.add_argument("summary")
    parser.add_argument("--size", type=int, default=1024, help="grid points per axis")
    parser.add_argument(
        "--latency", type=float, default=Machine.latency, help="seconds per message"
    )
    parser.add_argument(
        "--bandwidth", type=float, default=Machine.bandwidth, help="bytes per second and rank"
    )
    parser.add_argument("--disk", type=float, default=Machine.disk, help="bytes per second in all")
    arguments = parser.parse_args()
    summary, rows = read(arguments.summary), []
    if "per_iteration" in summary:
        summary, arguments.disk = as_summary(summary), None
    if summary.get("ranks", 1) < 2 or "cost" not in summary:
        parser.error("give the summary.json of a run on two ranks or more")
    machine = Machine(arguments.latency, arguments.bandwidth, arguments.disk)
    for ranks in (64, 256, 1024, 4096):
        parts = project(summary, arguments.size, ranks, machine)
        grid = "×".join(map(str, choose_grid((arguments.size,) * 3, ranks)))
        times = {
            f"{part}, s": f"{seconds:.3g}" if seconds < 100 else f"{seconds:.0f}"
            for part, seconds in (parts | {"in all": sum(parts.values())}).items()
        }
        rows.append({"ranks": ranks, "process grid": grid, **times})
    print(records(rows))


if __name__ == "__main__":
    main()
