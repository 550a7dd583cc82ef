"""Random transitions in small boxes, searched with defaults only and checked independently.

All cases are drawn, and written to cases.json, before any search is run. A success is a route that
reaches the target, or a reason why none does that independent code bears out. Each leg must have a
certified top saddle, a path that such code has walked, and a rightly named end. With --exhaustive,
the quickest successes are searched again by every means, for a lower route. The command resumes.
"""

import argparse
import json
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np
from common import CORES, Json, npss, read, settings, table
from drawing import FAMILIES, in_a_box, transitions

import npss_mpi
from npss_mpi.case.writing import to_toml

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from independent import Plain, seeds_of, star_share, stored
from independent_fields import Coupled
from independent_verdicts import fault

#: Each stream of draws takes its families in turn.
STREAMS = (
    [("lb", 3), ("lb", 3), ("pfc", 3), ("lb", 3), ("ok", 3)],
    [("lb", 2), ("lp", 2), ("pfc", 2), ("lp", 2), ("ok", 2)],
)
#: Two more, with --two-fields.
STREAMS += ([("solute", 2)], [("solute", 2), ("solute", 3)])
OPTIONS = {"path.trace": False, "path.keep_images": True, "run.report": False}
WALLTIME = 900  # seconds


def draw(job: tuple[int, int, int]) -> list[str]:
    seed, stream, count = job
    cases = enumerate(transitions(2 * seed + stream, STREAMS[stream]))
    boxed = filter(None, (in_a_box(case, closed=number % 4 > 0) for number, case in cases))
    return [to_toml(npss_mpi.load_case(case, OPTIONS)) for case in islice(boxed, count)]


def cannot_grow(folder: Path, route: Json) -> bool | None:
    """Whether the target, relaxed by independent code at the last phase's μ, is no lower."""
    onward = next(
        search
        for search in route["searches"]
        if not search["barrier"] and search["folder"].count("/") >= len(route["legs"])
        if route["legs"][-1]["to"] in search["from"]
    )
    summary = read(folder / onward["folder"] / "summary.json")
    (parent,), case = stored(folder / onward["folder"], "/parent/u"), summary["case"]
    if "fields" in case["model"]:  # nothing independent bears this out, so it is no success
        return None
    closed = Plain.of(case)
    mu = np.mean(closed.f.deriv()(parent)) + closed.symbol.flat[0] * parent.mean()
    plain, lengths = Plain.of(case, mu), np.resize(case["domain"]["L"], parent.ndim)
    name = case["transition"]["to"]
    ends = [plain.descend(start, 600) for start in seeds_of(name, lengths, parent.shape)]
    own = [
        u for u in ends if name == "dis" or (u.std() > 1e-3 and star_share(u, lengths, name) > 0.8)
    ]
    return all(plain.energy(u) > plain.energy(parent) - 1e-9 for u in own)


def judge(folder: Path, summary: Json) -> tuple[str | None, bool]:
    """What is wrong with a run that reports success, and whether it has answered the question."""
    route = summary["route"]
    for leg in route["legs"]:
        run = read(folder / leg["folder"] / "summary.json")
        plain = Coupled(run) if "fields" in run["case"]["model"] else Plain.of_run(run)
        if wrong := fault(plain, folder / leg["folder"], run):
            return wrong, False
    if route["reached"]:
        right = route["legs"][-1]["to"] == summary["case"]["transition"]["to"]
        return None if right else "the route ends elsewhere", right
    if route["reason"] != "cannot_grow":
        return None, False
    verdict = cannot_grow(folder, route)
    return "the target can grow there" if verdict is False else None, bool(verdict)


def attempt(file: Path, folder: Path, *options: str) -> Json:
    try:
        limit = ["--walltime", WALLTIME]
        npss(
            "run",
            file,
            "--out",
            folder,
            *limit,
            *options,
            log=f"{folder}.log",
            timeout=2 * WALLTIME,
        )
        return read(folder / "summary.json")
    except (subprocess.TimeoutExpired, RuntimeError) as error:
        status = "hung" if isinstance(error, subprocess.TimeoutExpired) else "crashed"
        return {"status": status, "message": str(error).splitlines()[-1]}


def search(job: tuple[Path, str]) -> Json:
    folder, text = job
    verdict, file = folder.with_suffix(".json"), folder.with_suffix(".toml")
    if verdict.exists():
        return read(verdict)
    file.write_text(text)
    started, case = time.monotonic(), npss_mpi.load_case(file).tables()
    summary = attempt(file, folder)
    seconds, route = time.monotonic() - started, summary.get("route", {})
    wrong, success = judge(folder, summary) if summary["status"] == "converged" else (None, False)
    leads = read(folder / "leads.json")["leads"] if (folder / "leads.json").exists() else []
    row = {
        "case": folder.name,
        "pair": "{model[name]} {domain[dim]}D {transition[from]}-{transition[to]}".format(**case),
        "model": case["model"],
        "status": summary["status"],
        "message": summary["message"],
        "seconds": round(seconds),
        "wrong": wrong,
        "success": success,
        "route": route,
        "leads": leads,
    }
    verdict.write_text(json.dumps(row))
    if success:
        shutil.rmtree(folder)
    return row


def exhaust(job: tuple[Path, Json]) -> float:
    """The share by which the default route lies above the lowest that any means finds.

    Every phase of the family is a rival, with eight candidates, and then again by strings.
    """
    folder, row = job
    if not (verdict := folder.with_suffix(".exhaustive.json")).exists():
        case, barriers = npss_mpi.load_case(folder.with_suffix(".toml")), [row["route"]["barrier"]]
        every = {"transition.via": FAMILIES[case.model.name, case.domain.dim]}
        for name, more in (
            ("sites", {"search.candidates": 8}),
            ("strings", {"search.method": "string"}),
        ):
            out = Path(f"{folder}-{name}")
            route = attempt(folder.with_suffix(".toml"), out, *settings(every | more)).get(
                "route", {}
            )
            barriers += [route["barrier"]] if route.get("reached") else []
            shutil.rmtree(out, ignore_errors=True)
        verdict.write_text(json.dumps({"barriers": barriers}))
    barriers = read(verdict)["barriers"]
    return float(barriers[0] / min(barriers) - 1)


def report(rows: list[Json], excesses: list[float], seed: int) -> str:
    times = [row["seconds"] for row in rows]
    good = [row["route"] for row in rows if row["success"]]
    figures = [
        ("cases", len(rows)),
        ("ordered pairs among them", len({row["pair"] for row in rows})),
        ("closed boxes", sum(row["model"]["ensemble"] == "closed" for row in rows)),
        ("successes", len(good)),
        ("of those, reaching the target", sum(route["reached"] for route in good)),
        ("of those, over several legs", sum(len(route["legs"]) > 1 for route in good)),
        (
            "of those, not beginning with the direct search",
            sum("search" in r["legs"][0] for r in good),
        ),
        ("wrong with status 0", sum(bool(row["wrong"]) for row in rows)),
        ("seconds on one rank: median, longest", f"{np.median(times):.0f}, {max(times)}"),
        ("searched exhaustively", len(excesses)),
        ("of those, with a route over 2% lower", sum(excess > 0.02 for excess in excesses)),
    ]
    failures = (
        "- {case}, {pair}, {model}: {0}. {message}\n".format(row["wrong"] or row["status"], **row)
        for row in rows
        if not row["success"]
    )
    return table(["", f"seed {seed}"], figures) + "\n" + "".join(failures)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/survey", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--jobs", type=int, default=CORES)
    parser.add_argument("--two-fields", action="store_true", help="draw models with a solute")
    parser.add_argument("--exhaustive", type=int, default=0, metavar="COUNT")
    parser.add_argument("--out", type=Path, help="default runs/survey-SEED")
    arguments = parser.parse_args()
    out, half = arguments.out or Path(f"runs/survey-{arguments.seed}"), arguments.count // 2
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        if not (out / "cases.json").exists():
            counts = enumerate((half, arguments.count - half), 2 * arguments.two_fields)
            streams = pool.map(draw, [(arguments.seed, *stream) for stream in counts])
            (out / "cases.json").write_text(
                json.dumps({"cases": [case for cases in streams for case in cases]})
            )
        jobs, rows = enumerate(read(out / "cases.json")["cases"]), []
        for row in pool.map(search, [(out / f"{i:03d}", text) for i, text in jobs]):
            print(
                "{case} {pair} {seconds} s {status}: {message}".format(**row),
                row["wrong"] or "",
                flush=True,
            )
            rows.append(row)
        reached = [row for row in rows if row["success"] and row["route"]["reached"]]
        quickest = sorted(reached, key=lambda row: row["seconds"])[: arguments.exhaustive]
        excesses = list(pool.map(exhaust, [(out / row["case"], row) for row in quickest]))
    (out / "report.md").write_text(text := report(rows, excesses, arguments.seed))
    print(text)
    return int(
        sum(row["success"] for row in rows)
        < (17 / 20 if arguments.two_fields else 55 / 60) * len(rows)
        or any(row["wrong"] for row in rows)
    )


if __name__ == "__main__":
    sys.exit(main())
