"""Compare the rates that `npss escapes` counts with those of the stage "rate". This resumes."""

import math
from pathlib import Path

from common import CORES, Json, npss, parts_parser, read, records

import npss_mpi
from npss_mpi.case.writing import to_toml

#: τ, γ, the parent, the target, L, N, the ensemble and kT.
CASES = {
    "round": (0.15, 1.3, "dis", "hex", 8, 60, "open", 0.028),
    "rotations": (0.08, 0.9, "dis", "hex", [8, "4*sqrt(3)"], [60, 54], "open", 0.032),
    "ordered": (-0.6, 0.5, "lam", "hex", [8, "4*sqrt(3)"], [60, 54], "open", 0.07),
    "conserved": (0.15, 1.3, "dis", "hex", 8, 60, "closed", 0.034),
}


def case_of(name: str) -> npss_mpi.Case:
    tau, gamma, parent, target, lengths, shape, ensemble, kT = CASES[name]
    tables = {
        "model": {"name": "lb", "tau": tau, "gamma": gamma, "ensemble": ensemble},
        "domain": {"dim": 2, "L": lengths, "N": shape},
        "transition": {"from": parent, "to": target, "via": []},
        "rate": {"kT": kT, "accuracy": 0.1},
        "run": {"report": False},
    }
    return npss_mpi.load_case(tables)


def compare(out: Path, name: str, trials: int, ranks: int) -> Json:
    case, folder = out / f"{name}.toml", out / f"{name}-escapes"
    case.write_text(to_toml(case_of(name)))
    npss("run", case, "--out", out / name)
    npss("escapes", out / name, f"--trials={trials}", "--out", folder, ranks=ranks)
    summary, counted = read(out / name / "summary.json"), read(folder / "escapes.json")
    rate = summary["rate"]
    ratio = math.exp(counted["log_rate"] - rate["log_rate"])
    return {
        "case": name,
        "barrier over kT": f"{summary['saddle']['barrier'] / rate['kT']:.1f}",
        "zero modes": ", ".join(mode["kind"] for mode in rate["zero_modes"]),
        "ln J": f"{rate['log_rate']:.2f} ± {rate['error']:.2f}",
        "counted": f"{counted['log_rate']:.2f} ± {counted['error']:.2f}",
        "counted over predicted": f"{ratio:.2f} ± {ratio * counted['error']:.2f}",
        "returns": counted["returns"],
        "warnings": " ".join(warning["kind"] for warning in summary["warnings"]),
    }


def main() -> None:
    parser = parts_parser("scripts/escapes", __doc__, list(CASES))
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--ranks", type=int, default=CORES)
    parser.add_argument("--out", type=Path, default=Path("runs/escapes"))
    arguments, rows = parser.parse_args(), []
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or CASES:
        rows.append(compare(arguments.out, name, arguments.trials, arguments.ranks))
        print(*rows[-1].values(), sep="; ", flush=True)
    print(records(rows))


if __name__ == "__main__":
    main()
