"""Redo the tables and figures of Cui, Jiang and Zhou. The same command resumes.

Each part leaves NAME.md, and its pictures, in the output folder.
"""

import shutil
from itertools import product
from pathlib import Path

import numpy as np
from common import Json, npss, parts_parser, read, records, run, table
from matplotlib.figure import Figure

from npss_mpi.case.loading import builtin_cases
from npss_mpi.energies.example import Example
from npss_mpi.studies.example import run_example

SMALL_QUASICRYSTAL = {"domain.L": 30, "domain.N": 280}
QUICK = {
    "hex-bcc": {"domain.L": "5*sqrt(2)", "domain.N": 54},
    "bcc-hex": {"domain.L": "4*sqrt(2)", "domain.N": 44},
    "lam-hex": {"domain.L": 15, "domain.N": 128},
    "dis-hex": {"domain.L": 30, "domain.N": 216},
    **dict.fromkeys(("dis-ddqc", "ddqc-lq", "lq-hex", "hex-lq", "lq-ddqc"), SMALL_QUASICRYSTAL),
}
NOT_IN_PAPER = {"pfhub-8", "hex-a15", "sigma-dis", "scft-hex-bcc", "scft-lam-hex"}
NOT_IN_PAPER |= {"binary-pfc", "diblock-field", "two-mode-squares", "two-rings"}
NOT_IN_PAPER |= {"dis-icosahedral", "scft-dislocation"}


class Paper:
    def __init__(self, out: Path, quick: bool, ranks: int, trace: bool) -> None:
        self.out, self.quick, self.ranks, self.trace = out, quick, ranks, trace

    def run(self, case: str, name: str, values: Json) -> Json:
        box = QUICK.get(case, {}) if self.quick else {}
        return run(case, self.out / name, box | values, self.ranks)

    def cases(self) -> str:
        """Section 5: its built-in cases, to both ends."""
        rows, failures = [], []
        for name in sorted(builtin_cases().keys() - NOT_IN_PAPER):
            summary = self.run(name, name, {"path.trace": self.trace})
            saddle, end = summary.get("saddle"), summary.get("product")
            if summary["status"] != "converged":
                failures.append(f"\n`{name}`: {summary['message']}\n")
                continue
            rows.append(
                {
                    "case": f"`{name}`",
                    "parent": f"{summary['parent']['energy']:.12f}",
                    "saddle": f"{saddle['energy']:.12f}",
                    "barrier": f"{saddle['barrier']:.7g}",
                    "lowest eigenvalue": f"{saddle['eigenvalues'][0]:.4g}",
                    "index": saddle["index"],
                    "far end": end["name"],
                    "transforms": summary["cost"]["saddle"]["transforms"],
                }
            )
        return (records(rows) if rows else "") + "".join(failures)

    def eigenvalues(self) -> str:
        """Table 1."""
        rows = []
        for phase in ("hex", "lq", "ddqc"):
            self.run(
                "ddqc-lq",
                f"bulk-{phase}",
                {"transition.from": phase, "transition.to": [], "run.until": "parent"},
            )
            file = self.out / f"bulk-{phase}.json"
            if not file.exists():
                npss("spectrum", self.out / f"bulk-{phase}", "--out", file, ranks=self.ranks)
            found = read(file)
            zeros = len(found["soft_modes"])
            rows.append(
                [
                    phase,
                    zeros,
                    f"{np.abs(found['soft_modes']).max():.0e}",
                    ", ".join(f"{v:.3e}" for v in found["eigenvalues"][zeros:7]),
                ]
            )
        return table(["phase", "zero modes", "largest of them", "the next eigenvalues"], rows)

    def example(self) -> str:
        """Section 4.3."""
        search, track = run_example()
        axis = np.linspace(-1.3, 0.3, 120), np.linspace(-0.4, 1.1, 120)
        heights = [[Example().at(np.array([x, y])).energy for x in axis[0]] for y in axis[1]]
        figure = Figure((5, 4), layout="constrained")
        axes = figure.subplots()
        axes.contour(*axis, heights, 25, colors="0.75", linewidths=0.6)
        for stage, name in ((1, "Stage I"), (2, "Stage II")):
            axes.plot(*track[track[:, 2] == stage, :2].T, ".", ms=4, label=name)
        renewals = [segment.iteration for segment in search.state.segments[1:]]
        axes.plot(*track[renewals, :2].T, "o", color="#c0392b", label="nullspace renewed")
        axes.plot(*track[[0, -1], :2].T, "k*", ms=10, label="minimum and saddle")
        axes.set(xlabel="$x$", ylabel="$y$")
        axes.legend(loc="upper left")
        figure.savefig(self.out / "example.png", dpi=110)
        points = ["({:.8f}, {:.8f})".format(*track[i]) for i in (0, -1)]
        return table(
            ["minimum", "saddle", "iterations", "renewals"],
            [[*points, search.state.iteration, len(renewals)]],
        )

    def chains(self) -> str:
        """The two-stage transitions between crystal and quasicrystal."""
        rows = []
        for case, route in (("ddqc-lq", ["lq", "hex"]), ("hex-lq", ["lq", "ddqc"])):
            name = f"chain-{case}-{route[1]}"
            values = {"transition.to": route, "path.trace": self.trace}
            rows.append([self.run(case, name, values)["message"]])
            shutil.copy(self.out / name / "report.png", self.out / f"{name}.png")
        return table(["chain"], rows)

    def methods(self) -> str:
        """Table 3."""
        rows = []
        for stepper, case, method in product(
            ("quasi-newton", "semi-implicit"), ("ddqc-lq", "lq-hex"), ("npss", "hisd")
        ):
            values = {"search.method": method, "search.stepper": stepper, "search.attempts": 2}
            values |= {"run.until": "certificate", "run.report": False}
            if (stepper, case) == ("semi-implicit", "lq-hex"):
                values |= SMALL_QUASICRYSTAL
            summary = self.run(case, f"{method}-{stepper}-{case}", values)
            cost, saddle = summary["cost"]["saddle"], summary.get("saddle", {})
            legs = [leg for leg in summary["search"]["legs"] if "index" in leg]
            events = ["k = {k}: index {index}".format(**leg) for leg in legs]
            events = summary["search"].get("recoveries", []) + events
            reached = summary["status"] == "converged"
            rows.append(
                {
                    "from": summary["parent"]["phase"],
                    "stepper": stepper,
                    "L": f"{summary['case']['domain']['L']:g}",
                    "method": method,
                    "iterations": summary["search"]["iterations"],
                    "transforms": cost["transforms"],
                    "seconds": f"{cost['seconds']:.0f}",
                    "on the way": " → ".join(events),
                    "index": saddle.get("index"),
                    "barrier": f"{saddle['barrier']:.6f}" if reached else summary["status"],
                }
            )
        return records(rows)

    def inflection(self) -> str:
        """Section 6."""
        summary = self.run("hex-lq", "inflection", {"path.spectrum": True, "path.frames": 12})
        npss("plot", self.out / "inflection")
        for picture in ("path", "path-spectrum"):
            shutil.copy(
                self.out / f"inflection/plots/{picture}.png", self.out / f"hex-lq-{picture}.png"
            )
        path, base = summary["path"], summary["parent"]["energy"]
        rows = []
        for row in path["spectrum"]:
            nearest = np.argsort(row["angles"])[:2]
            height = (row["energy"] - base) / (summary["saddle"]["energy"] - base)
            values, angles = (
                np.abs(np.array(row[key])[nearest]).max() for key in ("eigenvalues", "angles")
            )
            rows.append(
                [
                    f"{row['arc_length']:.5f}",
                    f"{height:.3f}",
                    f"{row['softest']:.2e}",
                    f"{values:.1e}",
                    f"{angles:.1e}",
                ]
            )
        header = [
            "arc length",
            "share of the barrier",
            "least curvature off the nullspace",
            "the two modes nearest it: larger eigenvalue",
            "larger angle",
        ]
        return (
            table(header, rows)
            + f"\nThe inflection point is at arc length {path['inflection']['arc_length']:.5f}.\n"
        )

    def diagrams(self) -> str:
        """Figures 1 and 2."""
        n = 5 if self.quick else 13
        for name, case, axes in (
            ("lb", "hex-bcc", [f"model.gamma=0:1:{n}", f"model.tau=-0.4:0.2:{n}"]),
            ("lp", "ddqc-lq", [f"model.alpha=0.1:1.2:{n}", f"model.epsilon=-0.1:0.1:{n}"]),
        ):
            folder = self.out / f"diagram-{name}"
            npss(
                "phases",
                case,
                *(f"--over={axis}" for axis in axes),
                "--out",
                folder,
                ranks=self.ranks,
            )
            shutil.copy(folder / "phases.png", f"{folder}.png")
        return "See diagram-lb.png and diagram-lp.png.\n"


PARTS = ("example", "eigenvalues", "cases", "chains", "methods", "inflection", "diagrams")


def main() -> None:
    parser = parts_parser("scripts/reproduce", __doc__, PARTS)
    parser.add_argument("--quick", action="store_true", help="small boxes: minutes, not hours")
    parser.add_argument("--no-trace", action="store_true", help="find the paths' ends only")
    parser.add_argument("-n", "--ranks", type=int, default=1)
    parser.add_argument("--out", type=Path, help="default runs/paper, or runs/paper-quick")
    arguments = parser.parse_args()
    out = arguments.out or Path("runs/paper-quick" if arguments.quick else "runs/paper")
    out.mkdir(parents=True, exist_ok=True)
    paper = Paper(out, arguments.quick, arguments.ranks, not arguments.no_trace)
    for name in arguments.parts or PARTS:
        part = getattr(paper, name)
        text = part()
        (out / f"{name}.md").write_text(text)
        print(part.__doc__, text, sep="\n\n", flush=True)


if __name__ == "__main__":
    main()
