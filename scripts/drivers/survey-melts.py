"""Random 2D transitions of diblock melts up to χN = 30, searched with defaults only.

All cases are drawn from the seed before any is run. A success is a route that reaches the target.
For each of its legs, contour steps that share no code with the package must find the parent, the
saddle and the product at rest, with the same barrier and a lower product. The command resumes.
"""

import argparse
import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import CORES, Json, read, table
from survey import attempt

import npss_mpi
from npss_mpi.case.building import build_model
from npss_mpi.case.writing import to_toml
from npss_mpi.studies.infinite.series import first_box

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from independent import star_share, stored
from independent_melt import Chains

PAIRS = (("dis", "hex"), ("lam", "hex"), ("hex", "lam"))
#: Roughly where lamellae and cylinders have equal energies: χN, and f.
BOUNDARY = ([12, 14, 16, 20, 30], [0.435, 0.402, 0.38, 0.356, 0.335])
#: What the contour steps may find wrong with a stationary state, and with a barrier.
AT_REST, SAME_BARRIER = 1e-4, 2e-3


def draw(random: np.random.Generator, parent: str, target: str) -> str:
    """A case in the first box that the infinite system would take."""

    def case(f: float, chi_n: float) -> npss_mpi.Case:
        model = {"name": "scft", "f": round(float(f), 4), "chiN": round(float(chi_n), 3)}
        transition = {"from": parent, "to": target}
        return npss_mpi.load_case({"model": model, "domain": {"dim": 2}, "transition": transition})

    if parent == "dis":
        f = random.uniform(0.175, 0.3)
        metastable = 17 * (0.5 - f) ** 4  # about the share of χN over which the melt is
        spinodal = build_model(case(f, 10)).spinodal
        drawn = case(f, spinodal * (1 - random.uniform(0.2, 0.5) * metastable))
    else:
        chi_n = random.uniform(13, 30)
        f = np.interp(chi_n, *BOUNDARY)
        beyond = random.uniform(0.15, 0.3) * (0.5 - f)
        drawn = case(f - beyond if target == "hex" else f + beyond, chi_n)
    box = first_box(drawn, 1).domain
    return to_toml(npss_mpi.load_case(drawn, {"domain.L": box.L, "domain.N": box.N}))


def fault(folder: Path) -> str | None:
    """What independent code finds wrong with the transition in this folder."""
    summary = read(folder / "summary.json")
    model, domain = summary["case"]["model"], summary["case"]["domain"]
    lengths, shape = np.resize(domain["L"], 2), np.resize(domain["N"], 2)
    blocks = [("A", model["f"]), ("B", 1 - model["f"])]
    melt, energies = Chains(blocks, model["chiN"], 2 * np.pi * lengths, shape, step=0.002), {}
    for state in ("parent", "saddle", "product"):
        fields = stored(folder, f"/{state}/fields/w", f"/{state}/fields/p")
        energies[state], *forces = melt.evaluate(*fields)
        if np.std(forces) > AT_REST:
            return f"the {state} is not at rest"
    barrier = melt.volume * (energies["saddle"] - energies["parent"])
    if abs(barrier / summary["saddle"]["barrier"] - 1) > SAME_BARRIER:
        return f"the barrier is {barrier:.6g}"
    if energies["product"] >= energies["parent"]:
        return "the product is no lower"
    product = summary["product"]
    is_named = product["kind"] == "phase" and product["phase"] != "dis"
    u, peaks = stored(folder, "/product/u", "/product/peaks")
    wavenumber = np.linalg.norm(peaks[0, :2]) if is_named else 1.0
    if is_named and star_share(u, wavenumber * lengths, product["phase"]) < 0.5:
        return f"the product is not {product['phase']}"
    return None


def search(job: tuple[Path, str]) -> Json:
    folder, text = job
    verdict, file = folder.with_suffix(".json"), folder.with_suffix(".toml")
    if not verdict.exists():
        file.write_text(text)
        started, summary = time.monotonic(), attempt(file, folder)
        row = {"case": folder.name, "seconds": round(time.monotonic() - started)}
        route = summary["route"] if summary["status"] == "converged" else {"legs": []}
        faults = [fault(folder / leg["folder"]) for leg in route["legs"]]
        row |= {"wrong": next(filter(None, faults), None), "message": summary["message"]}
        verdict.write_text(json.dumps(row | {"reached": route.get("reached", False)}))
    return read(verdict)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/survey-melts", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=CORES)
    parser.add_argument("--out", type=Path, help="default runs/survey-melts-SEED")
    arguments = parser.parse_args()
    out = arguments.out or Path(f"runs/survey-melts-{arguments.seed}")
    out.mkdir(parents=True, exist_ok=True)
    random, rows = np.random.default_rng(arguments.seed), []
    cases = [draw(random, *PAIRS[n % len(PAIRS)]) for n in range(arguments.count)]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for row in pool.map(search, [(out / f"{n:03d}", text) for n, text in enumerate(cases)]):
            print("{case}, {seconds} s: {message}".format(**row), row["wrong"] or "", flush=True)
            rows.append(row)
    wrong = sum(bool(row["wrong"]) for row in rows)
    successes = sum(row["reached"] and not row["wrong"] for row in rows)
    times = [row["seconds"] for row in rows]
    figures = [
        ("cases", len(rows)),
        ("successes", successes),
        ("wrong with status 0", wrong),
        ("seconds on one rank: median, longest", f"{np.median(times):.0f}, {max(times)}"),
    ]
    (out / "report.md").write_text(text := table(["", f"seed {arguments.seed}"], figures))
    print(text)
    return int(bool(wrong) or successes < 17 / 20 * len(rows))


if __name__ == "__main__":
    sys.exit(main())
