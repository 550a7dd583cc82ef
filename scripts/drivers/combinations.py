"""Small 2D cases in which every two features meet, checked against what must not change an answer.

Each is run as it is drawn, and its saddle, path and names are checked by independent code. It is
run again with all of these at once: another spelling, other units and order of the fields, shifted
and mirrored inputs, a finer grid, another folder's name, a stop and a restart, and for one in
four, more ranks. Last, it is run in its finished folder with one input changed. This resumes.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import sys
import time
import traceback
from collections import Counter
from multiprocessing.connection import wait
from pathlib import Path

os.environ["MPI4PY_RC_INITIALIZE"] = "0"  # this process is no rank, and starts launchers
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from combinations.checking import VARIATIONS, TooSlow, examine
from combinations.drawing import Draw, draws, unmet_pairs
from combinations.posing import walltime
from common import CORES, Json, read, table

#: A case whose commands have not all ended after this many wall times hangs.
HANG = 8
#: One case in this many is run on several ranks too.
ON_RANKS = 4
BAD = ("wrong", "traceback", "hang")


def check(draw: Draw, number: int, folder: Path, variations: list[str], core: int) -> None:
    """Write the verdict beside the folder, which is kept only if something is amiss."""
    if folder.with_suffix(".json").exists():
        return
    os.sched_setaffinity(0, {core})  # ranks that share cores with other cases wait for each other
    started, row = time.monotonic(), {"status": "", "notes": []}
    chosen = [name for name in variations if name != "ranks" or number % ON_RANKS == 0]
    shutil.rmtree(folder, ignore_errors=True)
    try:
        found = examine(draw, folder, chosen)
        verdict = "wrong" if found.faults else "announced" if found.excused else "sound"
        row |= {"status": found.answer.labels["status"], "notes": found.faults + found.excused}
    except TooSlow as slow:
        verdict, row["notes"] = "slow", [str(slow)]
    except Exception:
        verdict, row["notes"] = "traceback", [traceback.format_exc()]
    row |= {"verdict": verdict, "seconds": round(time.monotonic() - started)}
    folder.with_suffix(".json").write_text(json.dumps(row))
    if verdict == "sound":
        shutil.rmtree(folder)


def verdict_of(process: multiprocessing.Process, file: Path) -> Json:
    """That of a process which has ended, or is now ended since it hangs."""
    if file.exists():
        return read(file)
    verdict = "hang" if process.is_alive() else "traceback"
    process.kill()
    return {"verdict": verdict, "status": "", "notes": []}


def check_all(cases: dict[int, Draw], out: Path, jobs: int, variations: list[str]) -> list[Json]:
    """Each in a process of its own, on a core of its own."""
    waiting, free, running, rows = list(cases), sorted(os.sched_getaffinity(0))[:jobs], {}, []
    while waiting or running:
        while waiting and free:
            number, core = waiting.pop(0), free.pop()
            arguments = cases[number], number, out / f"{number:03d}", variations, core
            process = multiprocessing.get_context("fork").Process(target=check, args=arguments)
            process.start()
            running[process] = number, core, time.monotonic()
        wait([process.sentinel for process in running], timeout=1)
        for process, (number, core, started) in list(running.items()):
            seconds = round(time.monotonic() - started)
            if process.is_alive() and seconds < HANG * walltime(cases[number]):
                continue
            del running[process]
            free.append(core)
            rows.append(row := verdict_of(process, out / f"{number:03d}.json"))
            line = f"{number:03d} {cases[number]}: {row['status']}, {row['verdict']}"
            print(
                f"{line}, {row.get('seconds', seconds)} s", *row["notes"], sep="\n    ", flush=True
            )
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/combinations", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="just these cases")
    parser.add_argument(
        "--vary", nargs="+", choices=VARIATIONS, default=VARIATIONS, help="to find a cause"
    )
    parser.add_argument("--jobs", type=int, default=CORES)
    parser.add_argument("--out", type=Path, help="default runs/combinations-SEED")
    arguments = parser.parse_args()
    out = (arguments.out or Path(f"runs/combinations-{arguments.seed}")).absolute()
    out.mkdir(parents=True, exist_ok=True)
    drawn = draws(arguments.seed, arguments.count)
    cases = {number: drawn[number] for number in arguments.only or range(len(drawn))}
    rows = check_all(cases, out, arguments.jobs, arguments.vary)
    verdicts, statuses = (Counter(row[key] for row in rows) for key in ("verdict", "status"))
    figures = [
        ("cases", len(rows)),
        ("pairs of features that did not meet", len(unmet_pairs(cases.values()))),
        *((f"status {status}", n) for status, n in statuses.most_common() if status),
        *((verdict, verdicts[verdict]) for verdict in ("sound", "announced", "slow", *BAD)),
    ]
    (out / "report.md").write_text(text := table(["", f"seed {arguments.seed}"], figures))
    print(text)
    return int(any(verdicts[verdict] for verdict in BAD))


if __name__ == "__main__":
    sys.exit(main())
