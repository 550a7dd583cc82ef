"""Find a large HEX to BCC nucleus, and confirm it by code that shares nothing with the package.

That code takes the saddle's gradient and barrier, walks the straight segments of its path, and
counts its unstable modes by Lanczos' method. The command resumes.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from common import CORES, run
from scipy import fft

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from independent import Plain

LANCZOS_STEPS = 250


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/large-nucleus", description=__doc__)
    parser.add_argument("--tau", type=float, default=-0.042)
    parser.add_argument("-n", "--ranks", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/large-nucleus"))
    arguments = parser.parse_args()
    values = {"model.tau": arguments.tau, "path.keep_images": True}
    summary = run("hex-bcc", arguments.out, values, arguments.ranks)
    print(summary["message"], flush=True)
    if summary["status"] != "converged":
        return 1
    plain, claimed = Plain.of_run(summary), summary["saddle"]["barrier"]
    parent, saddle, mode = (
        plain.load(arguments.out, name) for name in ("/parent/u", "/saddle/u", "/saddle/mode")
    )
    with fft.set_workers(CORES):
        barrier = (plain.energy(saddle) - plain.energy(parent)) * plain.volume
        gradient = np.sqrt(np.mean(plain.gradient(saddle) ** 2))
        print(f"The barrier is {barrier:.7g}, at a gradient of {gradient:.1e}.", flush=True)
        top, end = plain.walk(plain.images(arguments.out))
        print(f"The path rises to {top:.7g}, and ends at {end:.4g}.", flush=True)
        is_index_one = plain.has_index_one(saddle, mode, steps=LANCZOS_STEPS)
        print(
            f"{LANCZOS_STEPS} Lanczos steps find {'' if is_index_one else 'not '}one unstable mode."
        )
    is_saddle = gradient < 1.01 * summary["case"]["search"]["tolerance"] and is_index_one
    is_whole = top < 1.02 * barrier and end < -barrier / 4
    return int(not (is_saddle and is_whole and abs(barrier / claimed - 1) < 1e-6))


if __name__ == "__main__":
    sys.exit(main())
