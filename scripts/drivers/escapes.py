"""Count escapes under `npss evolve`, and compare their rate with that of the stage "rate".

A trial starts from the parent, and ends once its energy has fallen well below the level at which
the noise holds it. Its first part is left out, since a nucleus needs that long to grow.
"""

import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import CORES, Json, parts_parser, records

import npss_mpi

#: τ, γ, the parent, the target, L, N, the ensemble, kT, and a nucleus' time to grow.
CASES = {
    "round": (0.15, 1.3, "dis", "hex", 8, 60, "open", 0.028, 120),
    "rotations": (0.08, 0.9, "dis", "hex", [8, "4*sqrt(3)"], [60, 54], "open", 0.032, 250),
    "ordered": (-0.6, 0.5, "lam", "hex", [8, "4*sqrt(3)"], [60, 54], "open", 0.07, 150),
    "conserved": (0.15, 1.3, "dis", "hex", 8, 60, "closed", 0.034, 200),
}
#: A trial has escaped once its mean energy is this many thermal spreads below its first level.
FALLEN = 2.5
#: Steps in which the noise builds up, and over which each mean is taken.
WARM_UP = 60
#: A trial that has not escaped by this many predicted lifetimes is counted as such.
PATIENCE = 3


def case_of(name: str) -> npss_mpi.Case:
    tau, gamma, parent, target, lengths, shape, ensemble, kT, _ = CASES[name]
    tables = {
        "model": {"name": "lb", "tau": tau, "gamma": gamma, "ensemble": ensemble},
        "domain": {"dim": 2, "L": lengths, "N": shape},
        "transition": {"from": parent, "to": target, "via": []},
        "rate": {"kT": kT, "accuracy": 0.1},
        "run": {"report": False},
    }
    return npss_mpi.load_case(tables)


def volume_of(case: npss_mpi.Case) -> float:
    return float(np.prod(2 * np.pi * np.array(case.domain.L)))


def trial(job: tuple[Path, str, int, float]) -> tuple[float, bool]:
    """How long it lasted, and whether it escaped."""
    out, name, seed, longest = job
    case, folder, energies = case_of(name), out / f"{name}-{seed}", []
    fall = FALLEN * case.rate.kT * np.sqrt(np.prod(case.domain.N) / 2) / volume_of(case)

    def has_escaped(event: npss_mpi.Event) -> bool:
        if event.task == "time step":
            energies.append(event.energy)
        if len(energies) < 2 * WARM_UP or len(energies) % 5:
            return False
        return bool(np.mean(energies[-WARM_UP:]) < np.mean(energies[WARM_UP : 2 * WARM_UP]) - fall)

    options = {"settings": {"search.seed": seed}, "frames": 0, "fresh": True}
    found = npss_mpi.evolve(case, folder, longest, callback=has_escaped, **options)
    shutil.rmtree(folder)
    return found["time"], found["status"] == "interrupted"


def compare(out: Path, name: str, trials: int, pool: ProcessPoolExecutor) -> Json:
    case, delay = case_of(name), CASES[name][-1]
    result = npss_mpi.run(case, out / name, fresh=True)
    rate = result.summary["rate"]
    predicted = np.exp(rate["log_rate"]) * volume_of(case)
    jobs = [(out, name, seed, delay + PATIENCE / predicted) for seed in range(trials)]
    times, escaped = map(np.array, zip(*pool.map(trial, jobs), strict=True))
    count, waited = np.sum(escaped & (times > delay)), np.maximum(times - delay, 0).sum()
    ratio = count / waited / predicted
    return {
        "case": name,
        "barrier over kT": f"{result.barrier / case.rate.kT:.1f}",
        "zero modes": ", ".join(mode["kind"] for mode in rate["zero_modes"]),
        "ln J": f"{rate['log_rate']:.2f} ± {rate['error']:.2f}",
        "escapes": count,
        "counted over predicted": f"{ratio:.2f} ± {ratio / np.sqrt(max(count, 1)):.2f}",
        "warnings": " ".join(warning["kind"] for warning in result.summary["warnings"]),
    }


def main() -> None:
    parser = parts_parser("scripts/escapes", __doc__, list(CASES))
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--jobs", type=int, default=CORES)
    parser.add_argument("--out", type=Path, default=Path("runs/escapes"))
    arguments, rows = parser.parse_args(), []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for name in arguments.parts or CASES:
            rows.append(compare(arguments.out, name, arguments.trials, pool))
            print(*rows[-1].values(), sep="; ", flush=True)
    print(records(rows))


if __name__ == "__main__":
    main()
