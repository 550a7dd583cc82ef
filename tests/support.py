"""Small cases, and starting the program on real ranks."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import npss_mpi
from npss_mpi.case.writing import to_toml
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.space import Space

TESTS = Path(__file__).parent
ROOT = TESTS.parent
TINY = TESTS / "data" / "tiny.toml"
#: The environment of a Slurm step.
STEP = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


def tiny(**settings):
    """Stripes to hexagons in a second. `search__method="hisd"` sets search.method."""
    return npss_mpi.load_case(TINY, {k.replace("__", "."): v for k, v in settings.items()})


def lb(parent, target, tau, gamma, lengths=None, points=None, dim=2, **settings):
    """A Landau-Brazovskii case with no trace and no report; with no lengths, in infinite space."""
    tables = {
        "model": {"name": "lb", "tau": tau, "gamma": gamma},
        "domain": {"dim": dim, "L": lengths, "N": points},
        "transition": {"from": parent, "to": target},
        "path": {"trace": False},
        "run": {"report": False},
    }
    return npss_mpi.load_case(tables, {k.replace("__", "."): v for k, v in settings.items()})


def run_on(ranks, case, folder, *options, status=0):
    """The summary of the case, run by the program."""
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "case.toml").write_text(to_toml(case))
    npss("run", Path(folder, "case.toml"), "--out", folder, *options, ranks=ranks, status=status)
    return summary_of(folder)


def make_space(shape, lengths=None, **options):
    edges = np.diag(np.resize(1.0 if lengths is None else lengths, len(shape)))
    return Space(Box.from_edges(edges, shape), **options)


def environment(**extra):
    kept = {k: v for k, v in os.environ.items() if k != "MPI4PY_RC_INITIALIZE"}
    if os.geteuid() == 0:
        kept |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    return kept | {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_orte_execute_quiet": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        **extra,
    }


def start(*arguments, ranks=1, cwd=None, **variables):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        env=environment(**variables),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.terminate()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*arguments, status=0, timeout=300, **options):
    done = finish(start(*arguments, **options), timeout)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def npss(*arguments, **options):
    return python("-m", "npss_mpi", *arguments, **options)


def refusal(done):
    """The one message of a run that was refused."""
    assert "Traceback" not in done.stderr
    (message,) = [line for line in done.stderr.splitlines() if line.startswith("npss: ")]
    return message


def summary_of(folder, name="summary"):
    return json.loads(Path(folder, f"{name}.json").read_text())


def wait_for(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def slow(*values):
    """Parameters that only `scripts/test --all` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def warnings_of(run):
    """Their messages, by kind."""
    return {warning["kind"]: warning["message"] for warning in run.summary["warnings"]}


def small(**settings):
    """The same in a box of four periods, for tests that need many runs."""
    box = {"domain__L": [4, "2*sqrt(3)"], "domain__N": [36, 32], "path__trace": False}
    return tiny(**box | settings)


def melt(**settings):
    """Hexagons from their melt, in an open box, in under a second."""
    return lb("dis", "hex", 0.15, 1.3, 8, 60, **{"model__ensemble": "open"} | settings)


def polynomial(symbol, local, parent, target, lengths=None, points=None, dim=2, **settings):
    model = {"name": "polynomial", "symbol": symbol, "local": local, "tau": None, "gamma": None}
    keys = {f"model__{key}": value for key, value in model.items()}
    return lb(parent, target, 0, 0, lengths, points, dim, **keys | settings)


def scripted(case):
    """The same, for a model that is passed to `run`."""
    return npss_mpi.load_case(
        case, {"model.name": "python", "model.tau": None, "model.gamma": None}
    )


def log_of(case, folder, **options):
    """A run, and its log as one text."""
    events = []
    result = npss_mpi.run(case, folder, callback=events.append, **options)
    return result, "\n".join(event.message for event in events if event.message)


def formula(
    symbol, local, parent, target, lengths=None, points=None, dim=2, fields=None, **settings
):
    """An open case of these formulas. Settings with no table, as `tau=0.1`, are its parameters."""
    model = {"name": "formula", "symbol": symbol, "local": local, "fields": fields}
    model |= {"ensemble": "open", "tau": None, "gamma": None}
    model |= {"parameters": {key: settings.pop(key) for key in [*settings] if "__" not in key}}
    keys = {f"model__{key}": value for key, value in model.items()}
    return lb(parent, target, 0, 0, lengths, points, dim, **keys | settings)


def close(found, expected, precision):
    assert np.abs(found - expected).max() < 50 * np.finfo(precision).eps * np.abs(expected).max()


def chains(f, chi_n, parent, target, edges=None, points=None, dim=2, **settings):
    """A diblock melt in self-consistent field theory. Its box has these `edges`, in Rg."""
    model = {"name": "scft", "f": f, "chiN": chi_n, "tau": None, "gamma": None}
    keys = {f"model__{key}": value for key, value in model.items()} | {"domain__edges": edges}
    return lb(parent, target, 0, 0, None, points, dim, **keys | settings)
