"""Measure the tables of docs/performance.md. Run it on an otherwise idle machine.

Parts: targets (7 minutes), sizes (3), memory (2), steppers (1), large (3, and 7 GB).
"""

import argparse
import math
import shutil
import statistics
from pathlib import Path

from common import npss, read, run, settings, table

QUIET = {"run.report": False}


def bench(out, case, values=None, ranks=1):
    npss(
        "bench",
        case,
        *settings(values or {}),
        "--iterations",
        8,
        "--out",
        out / "bench.json",
        ranks=ranks,
    )
    return read(out / "bench.json")


def fresh(out, name, case, values, ranks=1):
    shutil.rmtree(out / name, ignore_errors=True)
    summary = run(case, out / name, QUIET | values, ranks)
    assert summary["status"] == "converged", summary["message"]
    return summary


def seconds(summary, stage):
    return summary["cost"][stage]["seconds"]


def fields(summary):
    domain = summary["case"]["domain"]
    return sum(summary["peak_memory"]) / (8 * domain["N"] ** domain["dim"])


def targets(out):
    search = {"run.until": "saddle"}
    kernels = [bench(out, "hex-bcc")]
    tries = [[fresh(out, f"hex-bcc-{n}", "hex-bcc", search, n) for n in (1, 2)] for _ in range(2)]
    one, two = (min(runs, key=lambda s: seconds(s, "saddle")) for runs in zip(*tries, strict=True))
    certified = run("hex-bcc", out / "hex-bcc-1", QUIET | {"run.until": "certificate"})
    kernels.append(bench(out, "hex-bcc"))
    shutil.copy(out / "bench.json", out / "bench-224.json")
    trip, hessian = (
        min(k[key] for k in kernels) for key in ("round_trip_seconds", "hessian_seconds")
    )
    flat, trips = {1: [], 2: []}, []
    for _ in range(3):
        trips.append(bench(out, "ddqc-lq")["round_trip_seconds"])
        for ranks, times in flat.items():
            times.append(seconds(fresh(out, "ddqc-lq", "ddqc-lq", search, ranks), "saddle"))

    def in_trips(time, unit):
        return f"{time / unit:.3g} ({time:.3g} s)"

    def speedup(alone, together):
        return f"{alone / together:.2f}× ({together:.3g} s)"

    rows = [
        ["round trip at 224³ and 1024²", "", f"{1e3 * trip:.0f} ms and {1e3 * min(trips):.1f} ms"],
        ["one Hessian product at 224³", "≤ 1.5", in_trips(hessian, trip)],
        [
            "`hex-bcc`, both phases relaxed and checked",
            "≤ 150",
            in_trips(seconds(one, "parent"), trip),
        ],
        ["`hex-bcc`, parent to saddle, best of 2", "≤ 400", in_trips(seconds(one, "saddle"), trip)],
        ["`hex-bcc`, certificate", "≤ 1,000", in_trips(seconds(certified, "certificate"), trip)],
        ["`ddqc-lq`, parent to saddle, best of 3", "≤ 600", in_trips(min(flat[1]), min(trips))],
        [
            "`hex-bcc` search, 2 ranks against 1, best of 2",
            "≥ 1.6×",
            speedup(seconds(one, "saddle"), seconds(two, "saddle")),
        ],
        [
            "`ddqc-lq` search, 2 ranks against 1, best of 3",
            "≥ 1.4×",
            speedup(min(flat[1]), min(flat[2])),
        ],
        [
            "fields at 224³ in the search, on 1 and 2 ranks",
            "≤ 30",
            f"{fields(one):.1f} and {fields(two):.1f}",
        ],
        [
            "fields at 224³ in the certificate",
            "≤ 50",
            f"{fields(certified):.1f}",
        ],
    ]
    parts = ("fft", "exchange", "reductions", "arithmetic")
    split = [
        [
            s["ranks"],
            cost["transforms"],
            cost["reduction_calls"],
            *(f"{cost[p]:.1f}" for p in parts),
            f"{sum(c['seconds'] for c in s['cost'].values()):.0f}",
        ]
        for s in (one, two)
        for cost in [s["cost"]["saddle"]]
    ]
    header = [
        "ranks",
        "transforms",
        "reductions",
        *(f"{p}, s" for p in parts),
        "whole run with output, s",
    ]
    return (
        table([kernels[0]["processor"], "target", "measured"], rows) + "\n" + table(header, split)
    )


def sizes(out):
    rows = []
    for cells, n in ((9, 104), (13, 144), (16, 180), (20, 224)):
        box = {"domain.L": f"{cells}*sqrt(2)", "domain.N": n}
        kernel, search = (
            bench(out, "hex-bcc", box),
            fresh(out, "size", "hex-bcc", box | {"run.until": "saddle"}),
        )
        memory = search["peak_memory"][0] - kernel["baseline_memory"][0]
        per_point = [kernel["seconds_per_iteration"] * 1e9, seconds(search, "saddle") * 1e6, memory]
        rows.append(
            [
                f"{n}³",
                *(f"{value / n**3:.3g}" for value in per_point),
                search["cost"]["saddle"]["transforms"],
            ]
        )
    return table(
        [
            "grid",
            "iteration, ns per point",
            "search, µs per point",
            "search, bytes per point",
            "transforms",
        ],
        rows,
    )


def memory(out):
    rows = []
    for ranks in (1, 2, 4):
        result = bench(out, "hex-bcc", ranks=ranks)
        used = statistics.mean(result["peak_memory"]) - statistics.mean(result["baseline_memory"])
        rows.append(
            [
                ranks,
                f"{max(result['peak_memory']) / 1e6:.0f}",
                f"{used / 1e6:.0f}",
                f"{used * ranks / (8 * math.prod(result['shape'])):.1f}",
            ]
        )
    return table(
        ["ranks", "peak MB per rank", "less Python's own", "that in fields, all ranks"], rows
    )


def steppers(out):
    rows = []
    for stepper in ("quasi-newton", "semi-implicit"):
        summary = fresh(
            out, stepper, "hex-bcc-small", {"search.stepper": stepper, "run.until": "saddle"}
        )
        cost = summary["cost"]["saddle"]
        rows.append(
            [
                stepper,
                summary["search"]["iterations"],
                cost["transforms"],
                f"{cost['seconds']:.1f}",
                f"{summary['saddle']['barrier']:.6f}",
            ]
        )
    return table(
        ["stepper on `hex-bcc-small`", "iterations", "transforms", "seconds", "barrier"], rows
    )


def large(out):
    summary = fresh(
        out, "320", "hex-bcc", {"domain.L": "29*sqrt(2)", "domain.N": 320, "run.until": "saddle"}, 2
    )
    saddle, memory = summary["saddle"], sum(summary["peak_memory"]) / 1e9
    row = [
        f"{saddle['barrier']:.6f}",
        f"{saddle['residual']:.1e}",
        f"{seconds(summary, 'saddle'):.0f}",
        summary["cost"]["saddle"]["transforms"],
        f"{memory:.1f}",
    ]
    return table(
        ["320³ on 2 ranks: barrier", "residual", "search, s", "transforms", "GB, both ranks"], [row]
    )


def main():
    parts = {part.__name__: part for part in (targets, sizes, memory, steppers, large)}
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or parts:
        text = parts[name](arguments.out)
        (arguments.out / f"{name}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
