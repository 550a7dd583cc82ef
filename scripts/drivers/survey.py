"""Random transitions on small boxes, searched with defaults only and checked independently.

All cases are drawn, and written to cases.json, before any search is run. A draw counts if the
parent is a minimum in the box and the target exists below it. The same command resumes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, permutations
from pathlib import Path

import numpy as np
from common import CORES, Json, npss, read, table

import npss_mpi
from npss_mpi.case.physics import build_model
from npss_mpi.case.writing import to_toml
from npss_mpi.models.phases import CATALOGUE
from npss_mpi.parallel.team import Team
from npss_mpi.solvers.unit_cell import cell_space, lowest_curvature, relax_cell
from npss_mpi.spectral.space import Space

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from independent import Plain, stored

Pair = tuple[str, int, str, str]  # the model, the dimension, the parent and the target

FAMILIES = {
    ("lb", 2): ("dis", "lam", "hex"),
    ("lb", 3): ("dis", "lam", "hex", "bcc"),
    ("lp", 2): ("dis", "lam", "hex", "lq", "ddqc"),
}
PAIRS = [(*family, *pair) for family, names in FAMILIES.items() for pair in permutations(names, 2)]
DRAWS, BOX_DRAWS = 120, 5
TIMEOUT = 900


def draw(random: np.random.Generator, name: str, dim: int, parent: str, target: str) -> Json:
    """Phase boundaries lie near fixed values of τ/γ² or ε/α², so that ratio is what is drawn."""
    near_disorder = "dis" in (parent, target) or (name == "lp" and random.random() < 0.4)
    ratio = random.uniform(0, 0.13) if near_disorder else -np.exp(random.uniform(-4, 2.5))
    if name == "lb":
        cubic = random.uniform(0.15, min(0.9, np.sqrt(0.5 / abs(ratio))))
        model = {"name": name, "tau": round(ratio * cubic**2, 6), "gamma": round(cubic, 3)}
    else:
        ratio, cubic = ratio if ratio > 0 else ratio / 10, random.uniform(0.5, 1.1)
        model = {"name": name, "epsilon": round(-ratio * cubic**2, 6), "alpha": round(cubic, 3)}
    if dim == 3:
        cells = int(random.choice([4, 5]))
        domain = {"L": f"{cells}*sqrt(2)", "N": 10 * cells + int(random.choice([4, 8]))}
    else:
        length = int(random.choice([22, 30]))
        domain = {"L": length, "N": 2 * int(length * random.uniform(4.5, 5))}
    return {
        "model": model,
        "domain": {"dim": dim, **domain},
        "transition": {"from": parent, "to": target},
        "path": {"trace": False},
        "run": {"report": False},
    }


def promising(case: npss_mpi.Case, spaces: dict[str, Space]) -> bool:
    """A cheap look in the phases' own cells: is the parent stable, and the target lower?"""
    model, found = build_model(case.model), []
    for name in (case.transition.parent, *case.transition.to):
        if name == "dis":
            found.append((0.0, None))
            continue
        phase = next(p for p in CATALOGUE if p.name == name)
        if name not in spaces:
            spaces[name] = cell_space(phase, 1.0, Team(), 12)
        bulk = relax_cell(model, phase, spaces[name], resize=False)
        if abs(bulk.energy) < 1e-12:
            return False
        found.append((bulk.energy, bulk))
    (height, parent), (depth, _) = found
    if depth >= height or parent is None:
        return depth < height
    return lowest_curvature(model, spaces[case.transition.parent], parent, case.domain.dim) > -1e-3


def choose(job: tuple[int, int, Pair]) -> str | None:
    """A case inside the pair's metastable range, or None if the draws find no such range."""
    seed, number, pair = job
    random, spaces, tried = np.random.default_rng([seed, number]), {}, 0
    for _ in range(DRAWS):
        case = npss_mpi.load_case(draw(random, *pair))
        if promising(case, spaces):
            with tempfile.TemporaryDirectory() as folder:
                trial = npss_mpi.run(npss_mpi.load_case(case, {"run.until": "parent"}), folder)
            kinds = {warning["kind"] for warning in trial.summary["warnings"]}
            if trial.status == "converged" and not kinds & {"phase_missing", "target_above_parent"}:
                return to_toml(case)
            if (tried := tried + 1) == BOX_DRAWS:
                break
    return None


def choose_all(pool: ProcessPoolExecutor, seed: int, count: int) -> Json:
    found = list(pool.map(choose, [(seed, i, pair) for i, pair in enumerate(PAIRS)]))
    possible = [pair for pair, case in zip(PAIRS, found, strict=True) if case]
    cases, pairs, number = [case for case in found if case], cycle(possible), len(PAIRS)
    while missing := max(count - len(cases), 0):
        cases += filter(
            None, pool.map(choose, [(seed, number + i, next(pairs)) for i in range(missing)])
        )
        number += missing
    return {"cases": cases, "no_range": [pair for pair in PAIRS if pair not in possible]}


def search(job: tuple[Path, str]) -> Json:
    folder, text = job
    verdict, file = folder.with_suffix(".json"), folder.with_suffix(".toml")
    if verdict.exists():
        return read(verdict)
    file.write_text(text)
    try:
        npss("run", file, "--out", folder, log=f"{folder}.log", timeout=TIMEOUT)
        summary = read(folder / "summary.json")
    except (subprocess.TimeoutExpired, RuntimeError) as error:
        summary = {"status": "hung" if isinstance(error, subprocess.TimeoutExpired) else "crashed"}
        summary["message"] = str(error).splitlines()[-1]
    case, saddle = npss_mpi.load_case(file).tables(), summary.get("saddle", {})
    row = {
        "case": folder.name,
        "pair": "{model[name]} {domain[dim]}D {transition[from]}-{transition[to]}".format(**case),
        "status": summary["status"],
        "message": summary["message"],
        "barrier": saddle.get("barrier"),
        "product": summary.get("product", {}).get("name"),
        "reached_target": summary.get("product", {}).get("phase") == case["transition"]["to"],
        "recoveries": len(summary.get("search", {}).get("recoveries", [])),
        "transforms": summary.get("cost", {}).get("saddle", {}).get("transforms"),
        "confirmed": None,
    }
    if saddle.get("index") == 1:
        row["confirmed"] = Plain.of(case).has_index_one(
            *stored(folder, "/saddle/u", "/saddle/mode")
        )
    verdict.write_text(json.dumps(row))
    return row


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/survey", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--jobs", type=int, default=CORES)
    parser.add_argument("--out", type=Path, help="default runs/survey-SEED")
    arguments = parser.parse_args()
    out = arguments.out or Path(f"runs/survey-{arguments.seed}")
    out.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        if not (out / "cases.json").exists():
            (out / "cases.json").write_text(
                json.dumps(choose_all(pool, arguments.seed, arguments.count))
            )
        drawn, rows = read(out / "cases.json"), []
        for row in pool.map(
            search, [(out / f"{i:03d}", text) for i, text in enumerate(drawn["cases"])]
        ):
            print("{case} {pair} {status} {transforms} {message}".format(**row), flush=True)
            rows.append(row)
    good = [row for row in rows if row["status"] == "converged" and row["confirmed"]]
    figures = [
        ("cases", len(rows)),
        (
            "ordered pairs with a metastable range",
            f"{len(PAIRS) - len(drawn['no_range'])} of {len(PAIRS)}",
        ),
        ("certified index 1, one side descending to the parent", len(good)),
        ("of those, needing a recovery", sum(row["recoveries"] > 0 for row in good)),
        ("of those, descending to the target's phase", sum(row["reached_target"] for row in good)),
        ("median transforms of the search", int(np.median([row["transforms"] for row in good]))),
        (
            "indices that the independent check refutes",
            sum(row["confirmed"] is False for row in rows),
        ),
        *Counter(row["status"] for row in rows if row["status"] != "converged").items(),
    ]
    report = table(["", f"seed {arguments.seed}"], figures)
    report += (
        "\nNo range was found for: "
        + ", ".join("{} {}D {}-{}".format(*p) for p in drawn["no_range"])
        + "\n"
    )
    (out / "report.md").write_text(report)
    print(report)
    return int(len(good) < 0.95 * len(rows) or any(row["confirmed"] is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
