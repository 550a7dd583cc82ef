"""Hard Landau-Brazovskii transitions, most of several steps, by the direct way alone."""

import argparse
import time
from collections.abc import Iterable
from pathlib import Path

from common import records, run

#: Parent, target, τ, γ, dimension, L and N.
CASES = [
    ("dis", "bcc", 0.135, 1, 3, "8*sqrt(2)", 90),
    ("dis", "hex", 0.135, 1, 2, [24, "14*sqrt(3)"], 192),
    ("dis", "bcc", 0.038, 0.6, 3, "10*sqrt(2)", 108),
    ("hex", "bcc", -0.028, 0.7, 3, "10*sqrt(2)", 108),
    ("hex", "lam", -0.32, 0.28, 3, "8*sqrt(2)", 90),
    ("gyroid", "hex", -0.15, 0.35, 3, "4*sqrt(6)", 80),
    ("lam", "gyroid", -0.27, 0.32, 3, "4*sqrt(6)", 80),
    ("gyroid", "lam", -0.5, 0.3, 3, "4*sqrt(6)", 80),
    ("hex", "gyroid", -0.32, 0.35, 3, "4*sqrt(6)", 80),
    ("bcc", "hex", -0.0797, 0.875, 3, "5*sqrt(2)", 54),
]
KEYS = (
    "transition.from",
    "transition.to",
    "model.tau",
    "model.gamma",
    "domain.dim",
    "domain.L",
    "domain.N",
)


def staircase_table(out: Path, numbers: Iterable[int], ranks: int) -> str:
    rows = []
    for number in numbers:
        case, started = CASES[number - 1], time.monotonic()
        settings = dict(zip(KEYS, case, strict=True)) | {"transition.via": []}
        summary = run("hex-bcc", out / str(number), settings, ranks, "--fresh")
        seconds, done = time.monotonic() - started, summary["status"] == "converged"
        rows.append(
            {
                "transition": "{} → {}".format(*case),
                "τ, γ": "{2}, {3}".format(*case),
                "grid": f"{case[6]}{'²³'[case[4] - 2]}",
                "barrier": f"{summary['saddle']['barrier']:.6g}" if done else summary["status"],
                "bound": f"{summary['pathway']['bound']:.6g}" if done else "",
                "saddles": sum(s["converged"] for s in summary["pathway"]["steps"][::2])
                if done
                else "",
                "product": summary["product"]["name"] if done else "",
                "seconds": f"{seconds:.0f}",
            }
        )
        print(*rows[-1].values(), sep="; ", flush=True)
    return records(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/staircases", description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, help="counted from 1; default all")
    parser.add_argument("-n", "--ranks", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/staircases"))
    arguments = parser.parse_args()
    print(
        staircase_table(arguments.out, arguments.rows or range(1, len(CASES) + 1), arguments.ranks)
    )


if __name__ == "__main__":
    main()
