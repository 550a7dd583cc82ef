"""Measure the tables of docs/performance.md. Run it on an otherwise idle machine.

Runs that are compared take turns, so that a slow spell of the machine falls on all of them.
Parts: targets (15 minutes), sizes (8), memory (2), steppers (1), large (4, and 7 GB).
"""

import math
import shutil
from pathlib import Path
from statistics import mean, median

from common import Json, npss, parts_parser, read, records, run, settings

SEARCH = {"run.until": "saddle"}
SPLIT = ("fft", "exchange", "reductions", "arithmetic")


def bench(out: Path, case: str, values: Json | None = None, ranks: int = 1) -> Json:
    file = out / "bench.json"
    npss("bench", case, *settings(values or {}), "--iterations=8", "--out", file, ranks=ranks)
    return read(file)


def fresh(out: Path, case: str, values: Json, ranks: int = 1) -> Json:
    """The summary of a run from nothing. Its fields are not kept."""
    summary = run(case, out / "run", {"run.report": False} | values, ranks, "--fresh")
    shutil.rmtree(out / "run")
    if summary["status"] != "converged":
        raise RuntimeError(summary["message"])
    return summary


def seconds(summary: Json, stage: str = "saddle") -> float:
    return summary["cost"][stage]["seconds"]


def fields(summary: Json) -> float:
    domain = summary["case"]["domain"]
    return sum(summary["peak_memory"]) / (8 * domain["N"] ** domain["dim"])


def turns(out: Path, case: str, count: int) -> tuple[list[Json], list[Json], list[Json]]:
    """Kernel timings, searches on one rank and searches on two."""
    rounds = [
        (bench(out, case), fresh(out, case, SEARCH), fresh(out, case, SEARCH, 2))
        for _ in range(count)
    ]
    kernels, one, two = map(list, zip(*rounds, strict=True))
    return kernels, one, two


def profile(summary: Json) -> Json:
    cost = summary["cost"]["saddle"]
    return {
        "ranks": summary["ranks"],
        "transforms": cost["transforms"],
        "reductions": cost["reduction_calls"],
        **{f"{part}, s": f"{cost[part]:.1f}" for part in SPLIT},
        "whole run with output, s": f"{sum(c['seconds'] for c in summary['cost'].values()):.0f}",
    }


def targets(out: Path) -> str:
    kernels, one, two = turns(out, "hex-bcc", 4)
    certified = [fresh(out, "hex-bcc", {"run.until": "certificate"}) for _ in range(2)]
    kernels.append(bench(out, "hex-bcc"))
    shutil.copy(out / "bench.json", out / "bench-224.json")
    flat_kernels, flat_one, flat_two = turns(out, "ddqc-lq", 4)
    trip, flat_trip = ([k["round_trip_seconds"] for k in ks] for ks in (kernels, flat_kernels))

    def cost(times: list[float], unit: list[float]) -> list[str]:
        return [f"{pick(times) / pick(unit):.3g} ({pick(times):.3g} s)" for pick in (min, median)]

    def stage(runs: list[Json], name: str = "saddle") -> list[float]:
        return [seconds(summary, name) for summary in runs]

    def speedup(alone: list[Json], together: list[Json]) -> list[str]:
        pairs = [(pick(stage(alone)), pick(stage(together))) for pick in (min, median)]
        return [f"{slow / fast:.2f}× ({fast:.3g} s)" for slow, fast in pairs]

    def peak(runs: list[Json]) -> list[str]:
        return [f"{pick(map(fields, runs)):.1f}" for pick in (min, median)]

    alone, hessian = one + certified, [k["hessian_seconds"] for k in kernels]
    rows = [
        ("round trip at 224³", "", *(f"{1e3 * pick(trip):.0f} ms" for pick in (min, median))),
        ("round trip at 1024²", "", *(f"{1e3 * pick(flat_trip):.1f} ms" for pick in (min, median))),
        ("one Hessian product at 224³", "≤ 1.5", *cost(hessian, trip)),
        ("`hex-bcc`, phases relaxed and checked", "≤ 150", *cost(stage(alone, "parent"), trip)),
        ("`hex-bcc`, parent to saddle", "≤ 400", *cost(stage(alone), trip)),
        ("`hex-bcc`, certificate", "≤ 1,000", *cost(stage(certified, "certificate"), trip)),
        ("`ddqc-lq`, parent to saddle", "≤ 600", *cost(stage(flat_one), flat_trip)),
        ("`hex-bcc` search, 2 ranks against 1", "≥ 1.6×", *speedup(alone, two)),
        ("`ddqc-lq` search, 2 ranks against 1", "≥ 1.4×", *speedup(flat_one, flat_two)),
        ("fields at 224³ in the search", "≤ 30", *peak(one)),
        ("the same on 2 ranks, together", "≤ 30", *peak(two)),
        ("fields at 224³ in the certificate", "≤ 50", *peak(certified)),
    ]
    header = (kernels[0]["processor"], "target", "best", "median")
    times = "; ".join(", ".join(f"{t:.1f}" for t in stage(runs)) for runs in (alone, two))
    return "\n".join(
        [
            records([dict(zip(header, row, strict=True)) for row in rows]),
            records([profile(min(runs, key=seconds)) for runs in (one, two)]),
            f"The `hex-bcc` searches took, on one rank and on two: {times} s.\n",
        ]
    )


def sizes(out: Path) -> str:
    cells = {104: 9, 144: 13, 180: 16, 224: 20}
    boxes = {n: {"domain.L": f"{count}*sqrt(2)", "domain.N": n} for n, count in cells.items()}
    rounds = [
        {
            n: (bench(out, "hex-bcc", box), fresh(out, "hex-bcc", box | SEARCH))
            for n, box in boxes.items()
        }
        for _ in range(2)
    ]
    rows = []
    for n in cells:
        kernels, searches = zip(*(measured[n] for measured in rounds), strict=True)
        search = min(searches, key=seconds)
        trip, step = (
            min(k[key] for k in kernels) for key in ("round_trip_seconds", "seconds_per_iteration")
        )
        memory = search["peak_memory"][0] - kernels[0]["baseline_memory"][0]
        rows.append(
            {
                "grid": f"{n}³",
                "round trip, ns": f"{1e9 * trip / n**3:.1f}",
                "iteration, ns": f"{1e9 * step / n**3:.1f}",
                "search, µs": f"{1e6 * seconds(search) / n**3:.2f}",
                "search, bytes": f"{memory / n**3:.0f}",
                "search's transforms": search["cost"]["saddle"]["transforms"],
            }
        )
    return records(rows)


def memory(out: Path) -> str:
    rows = []
    for ranks in (1, 2, 4):
        result = bench(out, "hex-bcc", ranks=ranks)
        used = mean(result["peak_memory"]) - mean(result["baseline_memory"])
        field = 8 * math.prod(result["shape"])
        rows.append(
            {
                "ranks": ranks,
                "peak MB per rank": f"{max(result['peak_memory']) / 1e6:.0f}",
                "less Python's own": f"{used / 1e6:.0f}",
                "that in fields, all ranks": f"{used * ranks / field:.1f}",
            }
        )
    return records(rows)


def steppers(out: Path) -> str:
    rows = []
    for stepper in ("quasi-newton", "semi-implicit"):
        summary = fresh(out, "hex-bcc-small", SEARCH | {"search.stepper": stepper})
        rows.append(
            {
                "stepper on `hex-bcc-small`": stepper,
                "iterations": summary["search"]["iterations"],
                "transforms": summary["cost"]["saddle"]["transforms"],
                "seconds": f"{seconds(summary):.1f}",
                "barrier": f"{summary['saddle']['barrier']:.6f}",
            }
        )
    return records(rows)


def large(out: Path) -> str:
    summary = fresh(out, "hex-bcc", SEARCH | {"domain.L": "29*sqrt(2)", "domain.N": 320}, 2)
    row = {
        "320³ on 2 ranks: barrier": f"{summary['saddle']['barrier']:.6f}",
        "residual": f"{summary['saddle']['residual']:.1e}",
        "search, s": f"{seconds(summary):.0f}",
        "transforms": summary["cost"]["saddle"]["transforms"],
        "GB, both ranks": f"{sum(summary['peak_memory']) / 1e9:.1f}",
    }
    return records([row])


def main() -> None:
    parts = {part.__name__: part for part in (targets, sizes, memory, steppers, large)}
    parser = parts_parser("scripts/benchmark", __doc__, list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or parts:
        text = parts[name](arguments.out)
        (arguments.out / f"{name}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
