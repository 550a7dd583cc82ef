"""Measure the tables of docs/performance.md. Run it on an otherwise idle machine.

Times are from launch to exit unless a stage is named. The default is `job` and `cases`. With
--against, each part is measured for an earlier revision too, in turns: a machine's speed drifts.
"""

import compileall
import math
import os
import shutil
import subprocess
import sys
import time
import timeit
from contextlib import chdir
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean, median
from unittest import mock

from common import Json, npss, parts_parser, read, records, run, settings
from hosts import two_hosts
from simulation import Network, simulate, simulate_step

from npss_mpi.case.building import build_box, build_model
from npss_mpi.case.loading import builtin_cases, load_case
from npss_mpi.case.writing import to_toml
from npss_mpi.cli.main import reuse_memory
from npss_mpi.energies.scft.pressure import UniformMelt
from npss_mpi.spectral.space import Space
from npss_mpi.studies.bench import processor

SEARCH, CERTIFY = {"run.until": "saddle"}, {"run.until": "certificate"}
STAGES = ("parent", "saddle", "certificate", "path", "output")
SPLIT = ("fft", "exchange", "reductions", "arithmetic", "io")
#: HEX to BCC at one spacing: the cells along an edge, by the points.
CELLS = {104: 9, 144: 13, 224: 20, 448: 40}

LIBRARIES = "numpy, scipy.linalg, h5py, matplotlib.figure"
#: A nucleus that stops short, and then grows into a crystal that is slow to settle.
SLOW_PRODUCT = {
    "transition.from": "dis",
    "model.tau": 0.03,
    "domain.L": "6*sqrt(2)",
    "domain.N": 60,
}
#: The values of τ at which `hex-bcc` has ever larger nuclei.
TOWARD_COEXISTENCE = (-0.02, -0.03, -0.042, -0.05)
NO_BOX = {"domain.L": None, "domain.N": None}
RATE = {"rate.kT": 0.03, "rate.accuracy": 0.5}
MELTS = ("scft-lam-hex", "scft-hex-bcc", "scft-dislocation")
#: In Rg: ten points to the edge of a cell of spheres.
MELT_SPACING = 0.455
#: In bytes per second.
SLOW_LINK = 2e8
ROOT = Path(__file__).resolve().parents[2]


def round_trip(*shape: int) -> float:
    """In a process of its own, which starts no MPI."""
    code = f"from npss_mpi.studies.bench import round_trip; print(round_trip({shape}))"
    environment = os.environ | {"MPI4PY_RC_INITIALIZE": "0"}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def bench(out: Path, case: str, values: Json | None = None, ranks: int = 1) -> Json:
    file = out / "bench.json"
    npss("bench", case, *settings(values or {}), "--iterations=8", "--out", file, ranks=ranks)
    return read(file)


def fresh(out: Path, case: str, values: Json, ranks: int = 1, walltime: int | None = None) -> Json:
    """The summary of a run from nothing, with its time and the size of its folder.

    Only with a `walltime` may it fall short.
    """
    folder = out / "run"
    shutil.rmtree(folder, ignore_errors=True)
    started = time.monotonic()
    summary = run(case, folder, values, ranks, *[f"--walltime={walltime}"] * bool(walltime))
    summary["wall"] = time.monotonic() - started
    summary["bytes"] = sum(path.stat().st_size for path in folder.rglob("*"))
    name = Path(case).stem, summary["case"]["domain"]["N"], ranks, values.get("run.until", "whole")
    shutil.copy(folder / "summary.json", out / "{}-{}-{}-{}.json".format(*name))
    shutil.rmtree(folder)
    if summary["status"] != "converged" and walltime is None:
        raise RuntimeError(summary["message"])
    return summary


def seconds(summary: Json, stage: str = "saddle") -> float:
    return summary["cost"][stage]["seconds"]


def job(out: Path) -> str:
    """`hex-bcc` as a user types it, and its stages on one rank."""
    trips = [round_trip(224, 224, 224)]
    two = fresh(out, "hex-bcc", {}, 2)
    trips.append(round_trip(224, 224, 224))
    # Earlier revisions have no such key, and are always exact.
    exact = (
        fresh(out, "hex-bcc", {"path.exact": True}, 2) if "exact" in two["case"]["path"] else two
    )
    one = fresh(out, "hex-bcc", CERTIFY)
    trip = median([*trips, round_trip(224, 224, 224)])
    flat, flat_trip = seconds(fresh(out, "ddqc-lq", SEARCH)), round_trip(1024, 1024)
    times = [
        ("`hex-bcc`, the whole command on 2 ranks", two["wall"], trip),
        ("the same with `path.exact = true`", exact["wall"], trip),
        ("on 1 rank: both phases relaxed and checked", seconds(one, "parent"), trip),
        ("on 1 rank: parent to saddle", seconds(one), trip),
        ("on 1 rank: certificate", seconds(one, "certificate"), trip),
        ("`ddqc-lq` on 1 rank: parent to saddle", flat, flat_trip),
    ]
    rows = [
        {"": name, "seconds": f"{t:.3g}", "round trips": f"{t / unit:.0f}"}
        for name, t, unit in times
    ]
    profile = [
        {
            "stage, 2 ranks": stage,
            "transforms": cost["transforms"],
            **{f"{p}, s": f"{cost[p]:.1f}" for p in SPLIT},
        }
        for stage, cost in ((stage, two["cost"][stage]) for stage in STAGES)
    ]
    speedup, peak = seconds(one) / seconds(two), sum(two["peak_memory"]) / 1e9
    return (
        f"{processor()}: a round trip takes {1e3 * trip:.0f} ms at 224³, and "
        f"{1e3 * flat_trip:.1f} ms at 1024².\n\n{records(rows)}\n{records(profile)}\n"
        f"The second rank makes the search {speedup:.2f} times as fast. The run takes {peak:.1f} "
        f"GB of memory, and leaves {two['bytes'] / 1e9:.2f} GB.\n"
    )


def simulated(out: Path) -> str:
    """The simulated critical path of `hex-bcc`, with a free network."""
    rows = []
    for count in (8, 32):
        before = round_trip(224, 224, 224)
        result = simulate("hex-bcc", {}, count, Network(), out)
        trip = mean([before, round_trip(224, 224, 224)])
        rows.append(
            {
                "simulated ranks": count,
                **{stage: f"{time:.1f}" for stage, time in result["seconds"].items()},
                "whole, s": f"{result['whole']:.1f}",
                "round trips": f"{result['whole'] / trip:.0f}",
            }
        )
    return records(rows)


def nuclei(out: Path) -> str:
    """`hex-bcc` nearer to coexistence, on two ranks."""
    rows = []
    for tau in TOWARD_COEXISTENCE:
        before = round_trip(224, 224, 224)
        summary = fresh(out, "hex-bcc", {"model.tau": tau}, 2, walltime=900)
        trip, saddle = mean([before, round_trip(224, 224, 224)]), summary.get("saddle")
        is_found = summary["status"] == "converged"
        rows.append(
            {
                "τ": tau,
                "barrier": f"{saddle['barrier']:.6g}" if is_found else summary["status"],
                "radius": f"{saddle['nucleus']['radius']:.1f}" if is_found else "",
                "seconds": f"{summary['wall']:.0f}",
                "round trips": f"{summary['wall'] / trip:.0f}",
                "GB": f"{sum(summary['peak_memory']) / 1e9:.1f}",
            }
        )
        print(*rows[-1].values(), sep="; ", flush=True)
    return records(rows)


def rate(out: Path) -> str:
    """HEX to BCC with no box, up to its rate, on two ranks."""
    (file := out / "no-box.toml").write_text(to_toml(load_case("hex-bcc", NO_BOX | RATE)))
    file.write_text(file.read_text().replace("\nexact = false", ""))  # for earlier revisions
    summary = fresh(out, str(file), {}, 2)
    found = summary["rate"]
    return (
        f"ln J = {found['log_rate']:.2f} ± {found['error']:.2f} takes {summary['wall']:.0f} s, "
        f"of which the rate's own stage is {seconds(summary, 'rate'):.0f} s.\n"
    )


def evaluation(out: Path) -> str:
    """One evaluation of a melt of chains at 64³, and a step's simulated critical path at 96³."""
    code = f"from benchmark import _evaluation; _evaluation({64 * MELT_SPACING}, 64)"
    environment = os.environ | {
        "MPI4PY_RC_INITIALIZE": "0",
        "PYTHONPATH": str(Path(__file__).parent),
    }
    times = subprocess.check_output([sys.executable, "-c", code], env=environment).split()
    trip = round_trip(64, 64, 64)
    rows = [
        {"an evaluation at 64³": name, "seconds": f"{t:.3g}", "round trips": f"{t / trip:.0f}"}
        for name, t in zip(("exact", "rough"), map(float, times), strict=True)
    ]
    box = {"domain.edges": 96 * MELT_SPACING, "domain.N": 96}
    steps = {count: simulate_step("scft-hex-bcc", box, count, out) for count in (1, 32)}
    scaling = [
        {"simulated ranks": n, "a step at 96³, s": f"{t:.3g}", "speed-up": f"{steps[1] / t:.1f}"}
        for n, t in steps.items()
    ]
    said = f"{processor()}: a round trip takes {1e3 * trip:.2f} ms at 64³."
    return f"{said}\n\n{records(rows)}\n{records(scaling)}"


def _evaluation(edge: float, points: int) -> None:
    """Print the least seconds for both propagators and the densities: exactly, and roughly."""
    reuse_memory()  # as the command does
    case = load_case("scft-hex-bcc", {"domain.edges": edge, "domain.N": points})
    theory, space = build_model(case), Space(build_box(case.domain))
    melt, wave = UniformMelt(space, theory.chain), theory.system(space).soft_noise(0)
    wave /= space.norm(wave)
    for error in (0.0, 1e-3):
        task = partial(melt.propagators, wave, 0 * wave, error, keep=False)
        print(min(timeit.repeat(task, number=1, repeat=5)))


def copolymers(out: Path) -> str:
    """The built-in cases of self-consistent field theory, as a user types them, on two ranks."""
    rows = []
    for name in MELTS:
        summary = fresh(out, name, {}, 2)
        stages = {f"{stage}, s": f"{seconds(summary, stage):.0f}" for stage in STAGES[:4]}
        barrier = f"{summary['saddle']['barrier']:.6g}"
        rows.append({"": name, "barrier": barrier, **stages, "whole, s": f"{summary['wall']:.0f}"})
    return f"{processor()}\n\n{records(rows)}"


def kernels(out: Path) -> str:
    """A whole L-BFGS step and a Hessian product on one rank, with compiled code and without."""
    rows = []
    for case, is_compiled in product(("hex-bcc", "ddqc-lq"), (False, True)):
        with mock.patch.dict(os.environ, NPSS_COMPILE=str(int(is_compiled))):
            result = bench(out, case)
        rows.append(
            {
                "grid": "×".join(map(str, result["shape"])),
                "FFT": result["fft"],
                "solver step, ms": f"{1e3 * result['seconds_per_iteration']:.3g}",
                "Hessian product, ms": f"{1e3 * result['hessian_seconds']:.3g}",
            }
        )
    return records(rows)


def cases(out: Path) -> str:
    """The default command of every other built-in case, on two ranks."""
    rows = []
    for name in [name for name in builtin_cases() if name not in ("hex-bcc", *MELTS)]:
        summary = fresh(out, name, {}, 2)
        rows.append(
            {
                "case": f"`{name}`",
                "barrier": f"{summary['saddle']['barrier']:.7g}",
                "product": summary["product"]["name"],
                **{stage: f"{seconds(summary, stage):.1f}" for stage in STAGES},
                "whole, s": f"{summary['wall']:.0f}",
            }
        )
        print(*rows[-1].values(), sep="; ", flush=True)
    return records(rows)


def sizes(out: Path) -> str:
    """Up to the certificate on two ranks."""
    rows = []
    for n in CELLS:
        box = {"domain.L": f"{CELLS[n]}*sqrt(2)", "domain.N": n}
        summary = fresh(out, "hex-bcc", CERTIFY | box, 2)
        rows.append(
            {
                "grid": f"{n}³",
                "barrier": f"{summary['saddle']['barrier']:.7g}",
                "seconds": f"{summary['wall']:.0f}",
                "µs per point": f"{1e6 * summary['wall'] / n**3:.1f}",
                "GB": f"{sum(summary['peak_memory']) / 1e9:.1f}",
                "bytes per point": f"{sum(summary['peak_memory']) / n**3:.0f}",
            }
        )
        print(*rows[-1].values(), sep="; ", flush=True)
    return records(rows)


def network(out: Path) -> str:
    """What each of two hosts sends for `hex-bcc`, up to its saddle. It needs root."""
    folder = (out / "run").absolute()
    with two_hosts() as hosts:
        arguments = ("run", "hex-bcc", "--out", folder, "--fresh", *settings(SEARCH))
        if hosts.start(1, *arguments, log=out / "run.log").wait():
            raise RuntimeError(f"see {out / 'run.log'}")
        sent = max(hosts.sent())
    shutil.rmtree(folder)
    return f"Each host sends at most {sent / 1e9:.2f} GB.\n"


def link(out: Path) -> str:
    """The whole `hex-bcc` on two hosts, over a slow link. It needs root."""
    folder = out / "run"
    with two_hosts() as hosts:
        hosts.throttle(SLOW_LINK)
        started = time.monotonic()
        if hosts.start(1, "run", "hex-bcc", "--out", folder, log=out / "run.log").wait():
            raise RuntimeError(f"see {out / 'run.log'}")
        wall, sent = time.monotonic() - started, max(hosts.sent())
    shutil.copy(folder / "summary.json", out / "link.json")
    shutil.rmtree(folder)
    predicted = simulate("hex-bcc", {}, 2, Network(bandwidth=SLOW_LINK), out)["whole"]
    return (
        f"At {SLOW_LINK / 1e9} GB/s it takes {wall:.0f} s, and {predicted:.0f} s in the "
        f"simulation. Each host sends {sent / 1e9:.1f} GB.\n"
    )


def small(out: Path) -> str:
    """Short runs, in which starting and drawing count. Each time is the median of three."""

    def importing() -> float:
        started = time.monotonic()
        subprocess.check_call([sys.executable, "-c", f"import {LIBRARIES}"])
        return time.monotonic() - started

    rounds = [
        (
            importing(),
            fresh(out, "lam-hex-small", {}, 2)["wall"],
            fresh(out, "hex-bcc", SLOW_PRODUCT, 2)["wall"],
        )
        for _ in range(3)
    ]
    start, short, slow = map(median, zip(*rounds, strict=True))
    return (
        f"`lam-hex-small` takes {short:.1f} s, {short / start:.1f} times the {start:.2f} s "
        f"of importing {LIBRARIES}. The melt with a slow product takes {slow:.1f} s.\n"
    )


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


def formulas(out: Path) -> str:
    """LB as a formula beside `lb`, and a Hessian product of two fields beside one, on one rank."""
    local = "-0.008*u^2/2 - 0.7*u^3/6 + u^4/24"
    one = {"name": "formula", "symbol": "(1 - k2)^2", "local": local}
    two = one | {"fields": ["u", "c"], "symbol": [one["symbol"], "2*k2"]}
    two["local"] += " + c^2/4 - 0.05*c*u^2"
    files = []
    for number, model in enumerate((one, two)):
        files.append(str(file := out / f"fields-{number}.toml"))
        file.write_text(to_toml(load_case(load_case("hex-bcc-small").record() | {"model": model})))
    rounds = [
        [fresh(out, case, {})["wall"] for case in ("hex-bcc-small", files[0])]
        + [bench(out, file, {"domain.N": 128})["hessian_seconds"] for file in files]
        for _ in range(3)
    ]
    named, formula, single, double = map(min, zip(*rounds, strict=True))
    return (
        f"`hex-bcc-small` takes {named:.1f} s, and as a formula {formula:.1f} s. At 128³ a Hessian "
        f"product of two fields costs {double / single:.2f} times that of one.\n"
    )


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


def staircases(out: Path) -> str:
    """By the revision's own script."""
    command = [sys.executable, "scripts/drivers/staircases.py", "--out", out / "staircases"]
    started, lines = time.monotonic(), subprocess.check_output(command, text=True).splitlines()
    rows = "\n".join(line for line in lines if line.startswith("|"))
    return f"{rows}\n\nIn all {time.monotonic() - started:.0f} s.\n"


def checkout(revision: str, out: Path) -> Path:
    (folder := out / f"code-{revision}").mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", revision])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def main() -> None:
    every = (job, simulated, nuclei, rate, kernels, cases, small, staircases, sizes)
    every += (network, link, memory, formulas, steppers, evaluation, copolymers)
    parts = {part.__name__: part for part in every}
    parts |= {"targets": job, "large": sizes}  # their names in earlier releases
    parser = parts_parser("scripts/benchmark", __doc__, list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--against", metavar="REVISION")
    arguments = parser.parse_args()
    (out := arguments.out.absolute()).mkdir(parents=True, exist_ok=True)
    codes = {out: ROOT}
    if arguments.against:
        codes = {out / arguments.against: checkout(arguments.against, out)} | codes
    for name, (folder, code) in product(arguments.parts or ("job", "cases"), codes.items()):
        folder.mkdir(exist_ok=True)
        compileall.compile_dir(code / "npss_mpi", quiet=1)  # as an installed package is
        with chdir(code):  # where `python -m npss_mpi` looks first
            text = parts[name](folder)
        (folder / f"{name}.md").write_text(text)
        print(f"{name}, {'now' if code == ROOT else arguments.against}:\n{text}", flush=True)


if __name__ == "__main__":
    main()
