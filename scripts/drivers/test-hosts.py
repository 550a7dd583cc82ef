"""Run a transition on two hosts that this makes, with a kill, a cut link and a slow link."""

import argparse
import os
import shutil
import signal
import time
from pathlib import Path

import psutil
from common import read, settings
from hosts import Hosts, two_hosts
from simulation import REST, Network, simulate

CASE, BARRIER = "hex-bcc-small", 2.779913
SETTINGS = {"run.until": "certificate", "run.report": False}
SLOW_LINK = 1e7  # bytes per second
PATIENCE = 600  # seconds


def start(hosts: Hosts, folder: Path, ranks_each: int):
    return hosts.start(
        ranks_each,
        "run",
        CASE,
        "--out",
        folder,
        *settings(SETTINGS),
        log=folder.with_suffix(".log"),
    )


def finish(hosts: Hosts, folder: Path, ranks_each: int) -> float:
    """The seconds that the run's stages took."""
    assert start(hosts, folder, ranks_each).wait(PATIENCE) == 0, f"see {folder}.log"
    summary = read(folder / "summary.json")
    assert (summary["ranks"], summary["saddle"]["index"]) == (2 * ranks_each, 1)
    assert abs(summary["saddle"]["barrier"] - BARRIER) < 2e-6
    return sum(cost["seconds"] for cost in summary["cost"].values())


def await_stage(folder: Path, stage: str) -> None:
    history, deadline = folder / "history.csv", time.monotonic() + PATIENCE
    while not (history.exists() and f",{stage}," in history.read_text()):
        assert time.monotonic() < deadline, f"the {stage} stage never began"
        time.sleep(0.05)


def await_end(hosts: Hosts, job) -> float:
    began = time.monotonic()
    assert job.wait(120) != 0
    while hosts.processes(0) + hosts.processes(1):
        assert time.monotonic() < began + 120, "ranks are left behind"
        time.sleep(0.2)
    return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/test-hosts", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/hosts"))
    out = parser.parse_args().out.absolute()
    plain, faults, slow = (out / name for name in ("plain", "faults", "slow"))
    for folder in (plain, faults, slow):
        shutil.rmtree(folder, ignore_errors=True)
    out.mkdir(parents=True, exist_ok=True)
    with two_hosts() as hosts:
        print(f"One rank a host: the right barrier in {finish(hosts, plain, 1):.0f} s", flush=True)

        job = start(hosts, faults, 2)
        await_stage(faults, "saddle")
        ranks = [pid for pid in hosts.processes(1) if "npss_mpi" in psutil.Process(pid).cmdline()]
        os.kill(ranks[-1], signal.SIGKILL)
        print(f"A rank is killed: the job ends in {await_end(hosts, job):.0f} s", flush=True)
        job = start(hosts, faults, 1)
        await_stage(faults, "certificate")
        hosts.set_link("down")
        print(f"The link is cut: the job ends in {await_end(hosts, job):.0f} s", flush=True)
        hosts.set_link("up")
        finish(hosts, faults, 2)
        assert faults.with_suffix(".log").read_text().count("Resuming") >= 2
        print("Two ranks a host: it resumes to the right barrier", flush=True)

        hosts.throttle(SLOW_LINK)
        result = simulate(CASE, SETTINGS, 2, Network(bandwidth=SLOW_LINK), out)
        predicted, measured = result["whole"] - result["seconds"][REST], finish(hosts, slow, 1)
        print(
            f"At {SLOW_LINK / 1e6:.0f} MB/s: {predicted:.0f} s predicted, {measured:.0f} s measured"
        )
        assert abs(predicted / measured - 1) < 0.25


if __name__ == "__main__":
    main()
